//! Reads and acknowledges an error of PGRAPH, so that its channel can go on.
//!
//! Invariant: only the registers that this error has filled are read for its owner. The others
//! may still describe another guest's.

use std::fmt;
use std::vec::Vec;

use gxen_gf100::reg::graph;
use gxen_gf100::trap::{self, Unit};
use gxen_protocol::{Event, MAX_DETAILS};

use super::Device;
use crate::Platform;

/// An error, as the registers of a driver's handler show it.
#[derive(Clone, Debug, Default)]
pub struct EngineError {
    pub status: u32,
    pub method: u32,
    pub data: u32,
    /// An [`Event::Detail`] for each other register that is not zero.
    pub details: Vec<Event>,
}

impl fmt::Display for EngineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PGRAPH status {:#x}, method {:#x}", self.status, self.method)?;
        // Enough to lead to the first unit.
        self.details.iter().take(5).try_for_each(|detail| match detail {
            Event::Detail { register, value } => write!(f, ", {register:#x}={value:#x}"),
            _ => Ok(()),
        })
    }
}

struct Reader<'a, 'b, P> {
    dev: &'a mut Device<'b, P>,
    details: Vec<Event>,
    /// A status had a bit that nobody knows how to clear.
    unknown: bool,
}

impl<P: Platform> Device<'_, P> {
    /// Clears the units behind PGRAPH's `status`. None if the engine cannot go on.
    pub(super) fn read_error(&mut self, status: u32) -> Option<EngineError> {
        let known =
            graph::INTR_NOTIFY | graph::INTR_METHOD | graph::INTR_TRAP | graph::INTR_FIRMWARE;
        let mut reader = Reader { dev: self, details: Vec::new(), unknown: status & !known != 0 };
        let [mut method, mut data] = [0; 2];
        if status & graph::INTR_METHOD != 0 {
            [method, data] = [graph::METHOD, graph::DATA].map(|at| reader.dev.platform.read(at));
            reader.note(graph::CLASSES + 4 * (method >> 16 & 7));
        }
        if status & graph::INTR_DATA != 0 {
            reader.note(graph::DATA_ERROR);
        }
        if status & graph::INTR_FIRMWARE != 0 {
            reader.firmware();
        }
        if status & graph::INTR_TRAP != 0 {
            reader.traps();
        }
        (!reader.unknown).then_some(EngineError { status, method, data, details: reader.details })
    }
}

impl<P: Platform> Reader<'_, '_, P> {
    fn note(&mut self, register: u32) -> u32 {
        let value = self.dev.platform.read(register);
        if value != 0 && self.details.len() < MAX_DETAILS {
            self.details.push(Event::Detail { register, value });
        }
        value
    }

    /// The firmware goes on after a method that it does not know, and after no other error.
    fn firmware(&mut self) {
        let (status, code) = (self.note(graph::FIRMWARE_STATUS), self.note(graph::FIRMWARE_CODE));
        if (status, code) != (1, graph::FIRMWARE_BAD_METHOD) {
            self.unknown = true;
            return;
        }
        graph::FIRMWARE_METHOD.into_iter().for_each(|register| _ = self.note(register));
        self.dev.set(graph::FIRMWARE_CLEAR, status);
    }

    /// Takes the traps of the units that `status` names, and returns its other bits.
    fn units(&mut self, base: u32, units: &[Unit], status: u32) -> u32 {
        for unit in units.iter().filter(|unit| status & unit.bit != 0) {
            self.note(base + unit.status);
            unit.details.iter().for_each(|register| _ = self.note(base + register));
            self.dev.set(base + unit.status, trap::CLEAR);
        }
        units.iter().fold(status, |rest, unit| rest & !unit.bit)
    }

    fn traps(&mut self) {
        let board = self.dev.gpu.profile.board();
        let (tpcs, rops) = (board.tpcs, u32::from(board.rops));
        let status = self.note(trap::STATUS);
        self.unknown |= self.units(0, &trap::UNITS, status) & !(trap::IN_GPC | trap::IN_ROP) != 0;
        if status & trap::IN_GPC != 0 {
            let gpcs = self.note(trap::GPCS);
            for (gpc, tpcs) in (0..).zip(tpcs).filter(|(gpc, _)| gpcs >> gpc & 1 != 0) {
                self.gpc(gpc, tpcs.into());
            }
            self.dev.set(trap::GPCS, gpcs);
        }
        if status & trap::IN_ROP != 0 {
            for register in (0..rops).flat_map(|rop| trap::ROP_STATUS.map(|at| trap::rop(rop) + at))
            {
                self.note(register);
                self.dev.set(register, trap::CLEAR);
            }
        }
        self.dev.set(trap::STATUS, status);
    }

    fn gpc(&mut self, gpc: u32, tpcs: u32) {
        let status = self.note(trap::gpc(gpc) + trap::GPC_STATUS);
        let mut rest = self.units(trap::gpc(gpc), &trap::GPC_UNITS, status);
        for tpc in 0..tpcs {
            let bit = trap::FIRST_TPC.unbounded_shl(tpc);
            if rest & bit != 0 {
                self.tpc(trap::tpc(gpc, tpc));
                rest &= !bit;
            }
        }
        self.dev.set(trap::gpc(gpc) + trap::GPC_STATUS, status);
        self.unknown |= rest != 0;
    }

    fn tpc(&mut self, base: u32) {
        let status = self.note(base + trap::TPC_STATUS);
        self.unknown |= self.units(base, &trap::TPC_UNITS, status) & !trap::IN_MULTIPROCESSOR != 0;
        if status & trap::IN_MULTIPROCESSOR != 0 {
            self.note(base + trap::WARP_ERROR);
            let global = self.note(base + trap::GLOBAL_ERROR);
            self.dev.set(base + trap::WARP_ERROR, 0);
            self.dev.set(base + trap::GLOBAL_ERROR, global);
        }
    }
}
