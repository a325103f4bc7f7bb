//! The fixed facts of a Quadro 6000, and the units that a driver only probes.

mod config;
mod timer;
mod vbios;

pub(crate) use config::Config;
pub(crate) use timer::Timer;

use crate::words::{self, Store};

/// The size of VRAM.
pub const VRAM_BYTES: u64 = 6 << 30;
/// The size of configuration space.
pub const CONFIG_BYTES: u64 = 256;
/// The number of TPCs in each GPC.
pub(crate) const TPCS: [u32; 4] = [3, 4, 4, 3];
/// The number of memory partitions, and of ROPs.
pub(crate) const PARTITIONS: u32 = 6;

/// A base address register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bar {
    /// Registers.
    Bar0,
    /// The window for buffers and the poll area.
    Bar1,
    /// The window for instance memory.
    Bar3,
}

impl Bar {
    /// Every BAR.
    pub const ALL: [Self; 3] = [Self::Bar0, Self::Bar1, Self::Bar3];

    /// Its number in configuration space.
    pub const fn index(self) -> u32 {
        match self {
            Self::Bar0 => 0,
            Self::Bar1 => 1,
            Self::Bar3 => 3,
        }
    }

    /// Its size.
    pub const fn bytes(self) -> u64 {
        match self {
            Self::Bar0 => 32 << 20,
            Self::Bar1 => 128 << 20,
            Self::Bar3 => 64 << 20,
        }
    }
}

const CHIP_ID: u32 = 0x0;
const ENDIAN: u32 = 0x4;
const PBDMA_ENABLE: u32 = 0x204;
/// The fuse that grades the chip's speed.
const SPEEDO: u32 = 0x2_12cc;
const POSTED: u32 = 0x2_240c;
const PARTITION_COUNT: u32 = 0x2_2438;
const ENGINES_REMOVED: u32 = 0x2_2500;
const PARTITIONS_REMOVED: u32 = 0x2_2554;
const BAR_FLUSH: u32 = 0x7_0000;
const L2_INVALIDATE: u32 = 0x7_0004;
const L2_FLUSH: u32 = 0x7_0010;
const STRAPS: u32 = 0x10_1000;
const PMU: u32 = 0x10_a000;
const PMU_CONTROL: u32 = PMU + 0x100;
const PMU_DMA_CONTROL: u32 = PMU + 0x10c;
const PMU_SEND_RING: u32 = PMU + 0x4d0;
const PMU_RECEIVE_RING: u32 = PMU + 0x4dc;
/// The first partition's size; the others follow at steps of 0x1000.
const PARTITION_MIB: u32 = 0x11_020c;
const L2_SLICES: u32 = 0x17_e8dc;
const PROM: u32 = 0x30_0000;
const PROM_END: u32 = 0x31_ffff;

/// Every register that no other unit claims.
#[derive(Debug)]
pub(crate) struct Board {
    vbios: Vec<u8>,
    pmu_running: bool,
    pub registers: Store,
}

impl Board {
    pub fn new() -> Self {
        Self { vbios: vbios::image(), pmu_running: false, registers: Store::default() }
    }

    pub fn reset_pmu(&mut self) {
        self.pmu_running = false;
    }

    pub fn read(&self, register: u32) -> u32 {
        match register {
            CHIP_ID => 0x0c0c_00a3,
            ENDIAN | PARTITIONS_REMOVED | BAR_FLUSH | L2_INVALIDATE | L2_FLUSH => 0,
            PBDMA_ENABLE => self.registers.get(register) & 7,
            SPEEDO => 1600,
            POSTED => 1 << 1,
            PARTITION_COUNT => PARTITIONS,
            // No display, no video engines and no second copy engine.
            ENGINES_REMOVED => 0x207,
            // A 27 MHz crystal.
            STRAPS => 1 << 22,
            PMU_DMA_CONTROL => 0,
            // Size and address of each message ring.
            PMU_SEND_RING if self.pmu_running => 0x0080_0270,
            PMU_RECEIVE_RING if self.pmu_running => 0x0080_02f0,
            L2_SLICES => 2 << 28,
            PROM..=PROM_END => match (register - PROM) as usize {
                offset if offset < self.vbios.len() => words::get(&self.vbios, offset),
                _ => u32::MAX,
            },
            _ if register & !0xf000 == PARTITION_MIB && register >> 12 & 0xf < PARTITIONS => {
                (VRAM_BYTES >> 20) as u32 / PARTITIONS
            }
            _ => self.registers.get(register),
        }
    }

    pub fn write(&mut self, register: u32, value: u32) {
        match register {
            PMU_CONTROL => self.pmu_running |= words::bit(value, 1),
            _ => self.registers.set(register, value),
        }
    }
}
