//! What PFIFO tells the driver: MMU faults, PBDMA errors and fences.

use crate::engine::{Engine, EngineId, Method};
use crate::memory::{Fault, Physical};
use crate::words::bit;
use crate::{Bus, Gpu};

const STATUS: u32 = 0x2100;
const ENABLE: u32 = 0x2140;
const FAULT_UNITS: u32 = 0x259c;
const PBDMA_UNITS: u32 = 0x25a0;
const FENCE_UNITS: u32 = 0x25a4;
const FENCES: u32 = 0x25a8;
const FENCES_END: u32 = FENCES + 4 * ENGINES;
const FAULT_RECORDS: u32 = 0x2800;
const FAULT_RECORDS_END: u32 = 0x2a00;
const PBDMAS: u32 = 0x4_0000;
const PBDMAS_END: u32 = PBDMAS + 3 * PBDMA_STRIDE;
const PBDMA_STRIDE: u32 = 0x2000;
const PBDMA_METHOD: u32 = 0xc0;
const PBDMA_DATA: u32 = 0xc4;
const PBDMA_STATUS: u32 = 0x108;
const PBDMA_ENABLE: u32 = 0x10c;
const PBDMA_CHANNEL: u32 = 0x120;
const ENGINES: u32 = 6;
/// In a fault record: the client is the hub's, and no GPC's.
const FROM_HUB: u32 = 1 << 6;

/// A unit with a fault record, and its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultUnit {
    Graph = 0,
    Bar1 = 4,
    Bar3 = 5,
    Fifo = 7,
    Copy = 0x15,
}

impl FaultUnit {
    pub fn of(engine: EngineId) -> Self {
        match engine {
            EngineId::Graph => Self::Graph,
            EngineId::Copy => Self::Copy,
        }
    }

    /// The client of the memory hub that its faults name.
    fn client(self, write: bool) -> u32 {
        match self {
            Self::Copy => 1,
            Self::Graph => 4,
            Self::Fifo => 6,
            Self::Bar1 | Self::Bar3 => 7 + u32::from(write),
        }
    }
}

/// Why a PBDMA calls the driver, with its bit in the status register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exception {
    PutPastRing = 14,
    BadEntry = 15,
    BadHeader = 18,
    IllegalMethod = 21,
    BadCrc = 22,
    SoftwareMethod = 23,
    BadSemaphore = 25,
    BadSignature = 31,
}

#[derive(Clone, Copy, Debug, Default)]
struct Pbdma {
    status: u32,
    enable: u32,
    channel: u8,
    method: Method,
}

#[derive(Debug)]
pub(super) struct Interrupts {
    enable: u32,
    fault_units: u32,
    fault_records: [[u32; 4]; 32],
    pbdmas: [Pbdma; 3],
    /// A bit for each engine.
    fences: u32,
}

impl Interrupts {
    pub fn new() -> Self {
        let pbdmas = [Pbdma { enable: u32::MAX, ..Pbdma::default() }; _];
        Self { enable: 0, fault_units: 0, fault_records: [[0; 4]; _], pbdmas, fences: 0 }
    }

    pub fn pending(&self) -> bool {
        self.status() & self.enable != 0
    }

    pub fn holds_fault(&self, unit: FaultUnit) -> bool {
        bit(self.fault_units, unit as u32)
    }

    pub fn holds_exception(&self, pbdma: usize) -> bool {
        self.pbdmas[pbdma].status != 0
    }

    pub fn raise_exception(&mut self, pbdma: usize, what: Exception, channel: u8, method: Method) {
        let pbdma = &mut self.pbdmas[pbdma];
        *pbdma = Pbdma { status: 1 << what as u32, channel, method, ..*pbdma };
    }

    pub fn raise_fence(&mut self, engine: EngineId) {
        self.fences |= 1 << engine as u32;
    }

    /// Every bit follows the unit behind it, and is cleared there.
    fn status(&self) -> u32 {
        u32::from(self.fault_units != 0) << 28
            | u32::from(self.pbdma_units() != 0) << 29
            | u32::from(self.fences != 0) << 31
    }

    fn pbdma_units(&self) -> u32 {
        let pending = |pbdma: &Pbdma| u32::from(pbdma.status & pbdma.enable != 0);
        self.pbdmas.iter().rev().fold(0, |units, pbdma| units << 1 | pending(pbdma))
    }

    /// Gives nothing for a register that is not one of these.
    pub fn read(&self, register: u32) -> Option<u32> {
        Some(match register {
            STATUS => self.status(),
            ENABLE => self.enable,
            FAULT_UNITS => self.fault_units,
            PBDMA_UNITS => self.pbdma_units(),
            FENCE_UNITS => self.fences,
            FENCES..FENCES_END => self.fences >> ((register - FENCES) / 4) & 1,
            FAULT_RECORDS..FAULT_RECORDS_END => {
                self.fault_records.as_flattened()[(register - FAULT_RECORDS) as usize / 4]
            }
            PBDMAS..PBDMAS_END => {
                let pbdma = &self.pbdmas[((register - PBDMAS) / PBDMA_STRIDE) as usize];
                match register % PBDMA_STRIDE {
                    PBDMA_METHOD => u32::from(pbdma.status != 0) << 31 | pbdma.method.location(),
                    PBDMA_DATA => pbdma.method.data,
                    PBDMA_STATUS => pbdma.status,
                    PBDMA_ENABLE => pbdma.enable,
                    PBDMA_CHANNEL => pbdma.channel.into(),
                    _ => return None,
                }
            }
            _ => return None,
        })
    }

    /// Returns whether the write had a meaning here.
    pub fn write(&mut self, register: u32, value: u32) -> bool {
        match register {
            ENABLE => self.enable = value,
            FAULT_UNITS => self.fault_units &= !value,
            FENCES..FENCES_END => self.fences &= !((value & 1) << ((register - FENCES) / 4)),
            PBDMAS..PBDMAS_END => {
                let pbdma = &mut self.pbdmas[((register - PBDMAS) / PBDMA_STRIDE) as usize];
                match register % PBDMA_STRIDE {
                    PBDMA_STATUS => pbdma.status &= !value,
                    PBDMA_ENABLE => pbdma.enable = value,
                    _ => return false,
                }
            }
            _ => return false,
        }
        true
    }
}

impl Gpu {
    /// Records an MMU fault, unless the unit's record still holds an earlier one.
    pub(crate) fn raise_fault(
        &mut self,
        bus: &mut dyn Bus,
        unit: FaultUnit,
        instance: Physical,
        fault: Fault,
    ) {
        let Fault { address, reason, write } = fault;
        self.memory.counters.faults += 1;
        bus.report(format_args!(
            "MMU fault: {unit:?} {} {address:#x}: {reason:?} (instance {:#x})",
            if write { "writes" } else { "reads" },
            instance.address,
        ));
        let interrupts = &mut self.fifo.interrupts;
        if !interrupts.holds_fault(unit) {
            // A shader's fault is laid at client 0 of the first GPC, the L1 cache of its first TPC.
            let in_gpc = unit == FaultUnit::Graph && self.graph.in_shader();
            let client = if in_gpc { 0 } else { unit.client(write) << 8 | FROM_HUB };
            let info = client | u32::from(write) << 7 | reason as u32;
            interrupts.fault_units |= 1 << unit as u32;
            interrupts.fault_records[unit as usize] =
                [instance.to_register(), address as u32 & !0xfff, (address >> 32) as u32, info];
        }
    }
}
