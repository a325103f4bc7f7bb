//! PMC, which resets units and gathers their interrupts into one MSI.

use crate::copy::CopyEngine;
use crate::fifo::Fifo;
use crate::graph::Graph;
use crate::words::bit;
use crate::{Activity, Bus, Gpu, Reset};

const INTERRUPT_STATUS: u32 = 0x100;
const SECOND_INTERRUPT_STATUS: u32 = 0x104;
const INTERRUPT_ENABLE: u32 = 0x140;
const INTERRUPT_MASK: u32 = 0x640;
pub(crate) const MSI_REARM: u32 = 0x8_8704;

/// Each unit's bit in the enable register.
pub(crate) const ENABLE_COPY: u32 = 6;
pub(crate) const ENABLE_FIFO: u32 = 8;
pub(crate) const ENABLE_GRAPH: u32 = 12;
const ENABLE_PMU: u32 = 13;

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
    pub(crate) fn read_master(&self, register: u32) -> u32 {
        match register {
            INTERRUPT_STATUS => self.interrupt_status(),
            SECOND_INTERRUPT_STATUS => 0,
            INTERRUPT_ENABLE => self.master.interrupt_enable,
            INTERRUPT_MASK => self.master.interrupt_mask,
            Master::ENABLE => self.master.enabled,
            _ => self.board.read(register),
        }
    }

    pub(crate) fn write_master(&mut self, register: u32, value: u32) {
        match register {
            INTERRUPT_ENABLE => self.master.interrupt_enable = value,
            INTERRUPT_MASK => self.master.interrupt_mask = value,
            Master::ENABLE => self.enable_units(value),
            MSI_REARM => self.master.msi_armed = true,
            _ => self.board.write(register, value),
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
