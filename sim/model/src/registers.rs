//! BAR0: which unit answers each register.

use crate::aperture::Window;
use crate::failure::unfinished;
use crate::master::{ENABLE_COPY, ENABLE_FIFO, ENABLE_GRAPH, MSI_REARM};
use crate::memory::{Physical, pieces};
use crate::words::{bit, bits};
use crate::{Access, Activity, Bus, Failure, Gpu, Origin, Target, Unit};

const PRAMIN_BASE: u32 = 0x1700;
const BAR1_BINDING: u32 = 0x1704;
const BAR3_BINDING: u32 = 0x1714;
const CONFIG_MIRROR: u32 = 0x8_8000;
const MMU_CONTROL: u32 = 0x10_0c80;
/// Free flush slots in bits 23:16, and "flush done" in bit 15.
const MMU_READY: u32 = 0x0020_8000;
const FLUSH_DIRECTORY: u32 = 0x10_0cb8;
const FLUSH_TRIGGER: u32 = 0x10_0cbc;
const PRAMIN: u32 = 0x70_0000;

/// A range of BAR0.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Region {
    Master,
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
            0..0x1000 | MSI_REARM => Self::Master,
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
            (Region::Master, _) => self.read_master(register),
            (Region::Fifo, _) => self.read_fifo(register),
            (Region::Timer, _) => self.timer.read(register, bus.now()),
            (Region::Copy, _) => self.copy.read(register),
            (Region::Graph, _) => self.graph.read(register),
            (Region::ConfigMirror, _) => {
                let mut bytes = [0; 4];
                self.config.read((register - CONFIG_MIRROR).into(), &mut bytes);
                u32::from_le_bytes(bytes)
            }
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
            (Region::Master, _) => self.write_master(register, value),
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
}
