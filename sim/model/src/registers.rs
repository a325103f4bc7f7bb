//! BAR0: which unit answers each register, and PMC, which resets units and gathers their
//! interrupts.

use crate::aperture::Window;
use crate::copy::CopyEngine;
use crate::failure::unfinished;
use crate::fifo::Fifo;
use crate::graph::Graph;
use crate::memory::{Physical, pieces};
use crate::words::{bit, bits};
use crate::{Access, Activity, Bus, Failure, Gpu, Origin, Reset, Target, Unit};

const INTERRUPT_STATUS: u32 = 0x100;
const SECOND_INTERRUPT_STATUS: u32 = 0x104;
const INTERRUPT_ENABLE: u32 = 0x140;
const INTERRUPT_MASK: u32 = 0x640;
const PRAMIN_BASE: u32 = 0x1700;
const BAR1_BINDING: u32 = 0x1704;
const BAR3_BINDING: u32 = 0x1714;
const CONFIG_MIRROR: u32 = 0x8_8000;
const MSI_REARM: u32 = 0x8_8704;
const MMU_CONTROL: u32 = 0x10_0c80;
/// Free flush slots in bits 23:16, and "flush done" in bit 15.
const MMU_READY: u32 = 0x0020_8000;
const FLUSH_DIRECTORY: u32 = 0x10_0cb8;
const FLUSH_TRIGGER: u32 = 0x10_0cbc;
const PRAMIN: u32 = 0x70_0000;

/// Each unit's bit in the enable register.
const ENABLE_COPY: u32 = 6;
pub(crate) const ENABLE_FIFO: u32 = 8;
const ENABLE_GRAPH: u32 = 12;
const ENABLE_PMU: u32 = 13;

/// A range of BAR0.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Region {
    Fifo,
    Timer,
    ConfigMirror,
    Copy,
    Graph,
    Pramin,
    Other,
}

impl Region {
    fn of(register: u32) -> Self {
        match register {
            0x2000..0x4000 | 0x4_0000..0x4_6000 => Self::Fifo,
            0x9000..0xa000 => Self::Timer,
            CONFIG_MIRROR..0x8_8100 => Self::ConfigMirror,
            0x10_4000..0x10_5000 => Self::Copy,
            0x40_0000..0x60_0000 => Self::Graph,
            PRAMIN..0x80_0000 => Self::Pramin,
            _ => Self::Other,
        }
    }
}

/// PMC's state.
#[derive(Debug)]
pub(crate) struct Master {
    enabled: u32,
    interrupt_mask: u32,
    interrupt_enable: u32,
    /// One MSI disarms it, and only the driver arms it again.
    msi_armed: bool,
}

impl Master {
    /// The register with an enable bit for each unit.
    pub const ENABLE: u32 = 0x200;

    pub fn new() -> Self {
        Self { enabled: u32::MAX, interrupt_mask: u32::MAX, interrupt_enable: 0, msi_armed: true }
    }

    pub fn enables(&self, unit: u32) -> bool {
        bit(self.enabled, unit)
    }
}

impl Gpu {
    /// Reads within one page of BAR0.
    pub(crate) fn read_bar0(&mut self, bus: &mut dyn Bus, offset: u32, data: &mut [u8]) {
        if Region::of(offset) == Region::Pramin {
            let at = self.pramin(offset);
            return self.memory.port(bus, Unit::Pramin).read_physical(at, data);
        }
        for (at, range) in pieces(offset.into(), data.len(), 4) {
            let register = at as u32 & !3;
            let mut value = self.read_register(bus, register);
            if self.fails(Failure::EndlessPolls) {
                value = unfinished(register, value);
            }
            self.show_register(bus, Unit::Host.into(), register, value, false);
            let bytes = &value.to_le_bytes()[at as usize % 4..][..range.len()];
            data[range].copy_from_slice(bytes);
        }
    }

    /// Writes within one page of BAR0. A write to part of a register keeps the rest.
    pub(crate) fn write_bar0(&mut self, bus: &mut dyn Bus, offset: u32, data: &[u8]) {
        if Region::of(offset) == Region::Pramin {
            let at = self.pramin(offset);
            return self.memory.port(bus, Unit::Pramin).write_physical(at, data);
        }
        for (at, range) in pieces(offset.into(), data.len(), 4) {
            let register = at as u32 & !3;
            let old = if range.len() < 4 { self.read_register(bus, register) } else { 0 };
            let mut bytes = old.to_le_bytes();
            bytes[at as usize % 4..][..range.len()].copy_from_slice(&data[range]);
            self.write_register(bus, Unit::Host.into(), register, u32::from_le_bytes(bytes));
        }
    }

    fn pramin(&self, offset: u32) -> Physical {
        let base = self.board.registers.get(PRAMIN_BASE);
        Physical::new(u64::from(bits(base, 23, 0)) << 16, base >> 24).plus((offset - PRAMIN).into())
    }

    fn read_register(&mut self, bus: &mut dyn Bus, register: u32) -> u32 {
        match (Region::of(register), register) {
            (Region::Fifo, _) => self.read_fifo(register),
            (Region::Timer, _) => self.timer.read(register, bus.now()),
            (Region::Copy, _) => self.copy.read(register),
            (Region::Graph, _) => self.graph.read(register),
            (Region::ConfigMirror, _) => {
                let mut bytes = [0; 4];
                self.config.read((register - CONFIG_MIRROR).into(), &mut bytes);
                u32::from_le_bytes(bytes)
            }
            (_, INTERRUPT_STATUS) => self.interrupt_status(),
            (_, SECOND_INTERRUPT_STATUS) => 0,
            (_, INTERRUPT_ENABLE) => self.master.interrupt_enable,
            (_, INTERRUPT_MASK) => self.master.interrupt_mask,
            (_, Master::ENABLE) => self.master.enabled,
            (_, BAR1_BINDING) => self.windows[0].binding,
            (_, BAR3_BINDING) => self.windows[1].binding,
            (_, MMU_CONTROL) => self.board.read(register) & !0x00ff_0000 | MMU_READY,
            _ => self.board.read(register),
        }
    }

    /// Writes a whole register, for the CPU or for an mmio list. A unit in reset ignores it.
    pub(crate) fn write_register(
        &mut self,
        bus: &mut dyn Bus,
        origin: Origin,
        register: u32,
        value: u32,
    ) {
        self.show_register(bus, origin, register, value, true);
        let region = Region::of(register);
        match (region, register) {
            (Region::Fifo, _) if !self.master.enables(ENABLE_FIFO) => {}
            (Region::Copy, _) if !self.master.enables(ENABLE_COPY) => {}
            (Region::Graph, _) if !self.master.enables(ENABLE_GRAPH) => {}
            (Region::Fifo, _) => self.write_fifo(bus, register, value),
            (Region::Copy, _) => self.copy.write(register, value),
            (Region::Graph, _) => self.write_graph(bus, register, value),
            (Region::Timer, _) => {
                self.timer.write(register, value, bus.now());
                self.memory.time_offset = self.timer.offset();
            }
            (Region::ConfigMirror, _) => {
                self.configure((register - CONFIG_MIRROR).into(), &value.to_le_bytes());
            }
            (Region::Pramin, _) => {
                let at = self.pramin(register);
                self.memory.port(bus, origin).write_physical(at, &value.to_le_bytes());
            }
            (_, INTERRUPT_ENABLE) => self.master.interrupt_enable = value,
            (_, INTERRUPT_MASK) => self.master.interrupt_mask = value,
            (_, Master::ENABLE) => self.enable_units(value),
            (_, MSI_REARM) => self.master.msi_armed = true,
            (_, BAR1_BINDING) => self.windows[0] = Window::bound(value),
            (_, BAR3_BINDING) => self.windows[1] = Window::bound(value),
            (_, FLUSH_TRIGGER) => self.flush_tlb(value),
            _ => self.board.write(register, value),
        }
        if matches!(region, Region::Fifo | Region::Copy | Region::Graph) {
            self.activity = Activity::Runnable;
        }
    }

    fn show_register(
        &self,
        bus: &mut dyn Bus,
        origin: Origin,
        offset: u32,
        value: u32,
        write: bool,
    ) {
        if self.memory.observed {
            let target = Target::Register { offset, value };
            bus.observe(&Access { origin, target, len: 4, write, refused: false });
        }
    }

    fn flush_tlb(&mut self, flags: u32) {
        let (trigger, all_directories, bars_only) = (bit(flags, 31), bit(flags, 1), bit(flags, 2));
        if trigger {
            let named = self.board.registers.get(FLUSH_DIRECTORY);
            let directory = Physical::new(u64::from(named & !0xf) << 8, named);
            self.memory.flush_tlb((!all_directories).then_some(directory), bars_only);
            self.windows.iter_mut().for_each(|window| window.space = None);
        }
    }

    /// Resets each unit whose bit goes from 1 to 0.
    fn enable_units(&mut self, enabled: u32) {
        let stopped = self.master.enabled & !enabled;
        self.master.enabled = enabled;
        self.activity = Activity::Runnable;
        if bit(stopped, ENABLE_COPY) {
            self.copy = CopyEngine::new();
        }
        if bit(stopped, ENABLE_FIFO) {
            self.fifo = Fifo::new();
            self.failure.take_if(|(_, until)| *until == Reset::Fifo);
            self.graph.seat.forget_channel();
            self.copy.seat.forget_channel();
        }
        if bit(stopped, ENABLE_GRAPH) {
            self.graph = Graph::new();
            self.failure.take_if(|(_, until)| *until == Reset::Graph);
            self.memory.counters.graph_resets += 1;
        }
        if bit(stopped, ENABLE_PMU) {
            self.board.reset_pmu();
        }
    }

    fn interrupt_status(&self) -> u32 {
        let pending = u32::from(self.copy.interrupting()) << 5
            | u32::from(self.fifo.interrupting()) << 8
            | u32::from(self.graph.interrupting()) << 12
            | u32::from(self.timer.interrupting()) << 20;
        pending & self.master.interrupt_mask
    }

    /// Sends an MSI if one is due.
    pub(crate) fn signal(&mut self, bus: &mut dyn Bus) {
        if self.master.msi_armed
            && bit(self.master.interrupt_enable, 0)
            && self.config.msi_enabled()
            && self.config.bus_master()
            && self.failure.is_none()
            && self.interrupt_status() != 0
        {
            self.master.msi_armed = false;
            self.memory.counters.interrupts += 1;
            bus.interrupt();
        }
    }
}
