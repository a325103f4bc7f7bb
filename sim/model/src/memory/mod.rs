//! Memory as the GPU's units reach it.
//!
//! Invariant: every access goes through a [`Port`], which translates, counts and shows it.

mod mmu;
mod port;
mod vram;

use std::ops::Range;

pub(crate) use mmu::{Fault, Reason, Space};
pub(crate) use port::Port;

use crate::{Bus, Counters, Origin};
use mmu::Tlb;
use vram::Vram;

pub(crate) const PAGE: u64 = 1 << 12;
pub(crate) const BIG_PAGE: u64 = 1 << 17;

/// An address in VRAM or on the bus.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Physical {
    pub address: u64,
    pub system: bool,
}

impl Physical {
    /// In every two-bit aperture field, 2 and 3 mean system memory.
    pub fn new(address: u64, aperture: u32) -> Self {
        Self { address, system: aperture & 2 != 0 }
    }

    /// Decodes a register with a page number in bits 27:0 and an aperture in 29:28.
    pub fn from_register(value: u32) -> Self {
        Self::new(u64::from(value & 0x0fff_ffff) << 12, value >> 28)
    }

    pub fn to_register(self) -> u32 {
        (self.address >> 12) as u32 | u32::from(self.system) << 29
    }

    pub fn plus(self, offset: u64) -> Self {
        Self { address: self.address.wrapping_add(offset), ..self }
    }
}

/// Cuts `len` bytes at `address` at each multiple of `size`, a power of two. Gives each
/// piece's address and its place among the bytes.
pub(crate) fn pieces(
    address: u64,
    len: usize,
    size: u64,
) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, at) = (done, address.wrapping_add(done as u64));
        done = len.min(start + (size - (at & (size - 1))) as usize);
        (start < len).then_some((at, start..done))
    })
}

/// VRAM, the TLBs, and what else all ports share.
#[derive(Debug)]
pub(crate) struct Memory {
    pub vram: Vram,
    bar_tlb: Tlb,
    engine_tlb: Tlb,
    pub counters: Counters,
    pub observed: bool,
    /// Follows the bit in configuration space.
    pub bus_master: bool,
    /// Follows PTIMER, for timestamps.
    pub time_offset: u64,
}

impl Memory {
    pub fn new() -> Self {
        Self {
            vram: Vram::new(),
            bar_tlb: Tlb::default(),
            engine_tlb: Tlb::default(),
            counters: Counters::default(),
            observed: false,
            bus_master: false,
            time_offset: 0,
        }
    }

    /// A port with no address space and no privilege.
    pub fn port<'a>(&'a mut self, bus: &'a mut dyn Bus, origin: impl Into<Origin>) -> Port<'a> {
        Port {
            memory: self,
            bus,
            origin: origin.into(),
            space: Space::default(),
            privileged: false,
        }
    }

    /// Forgets one directory's translations, or all.
    pub fn flush_tlb(&mut self, directory: Option<Physical>, bars_only: bool) {
        self.counters.tlb_flushes += 1;
        self.bar_tlb.flush(directory);
        if !bars_only {
            self.engine_tlb.flush(directory);
        }
    }
}
