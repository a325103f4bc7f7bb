//! The VRAM that no guest has: who may have it, and for what.
//!
//! Each guest takes its own VRAM and an arena. Arenas for the first few are held back from the
//! start, and after those always one for the next guest. So what is reported as free can be had.

use gxen_protocol::Options;
use gxen_protocol::layout::{Quotas, arenas_held};

use super::slice::FreeVram;
use super::{Arena, ArenaPlan, Slice};
use crate::gpu::layout::{MIB, VramAddr};
use crate::quota;

pub struct Store {
    free: FreeVram,
    plan: ArenaPlan,
    /// How many more guests have an arena held back for them, counting down past zero.
    held: i64,
}

impl Store {
    pub fn new(start: VramAddr, end: VramAddr, plan: ArenaPlan, options: &Options) -> Self {
        let held = arenas_held(options).into();
        Self { free: FreeVram::new(start, end), plan, held }
    }

    /// The most VRAM that one more guest can have. With `full`, there will be none.
    pub fn free_bytes(&self, full: bool) -> u64 {
        let arenas = self.held.max((!full).into()) as u64;
        self.free.bytes().saturating_sub(arenas * self.plan.bytes())
    }

    /// A guest's VRAM and its arena, if there is room for both.
    pub fn take(&mut self, vram_bytes: u64, quotas: Quotas) -> Option<(Slice, Arena)> {
        let spare = self.free_bytes(false).checked_sub(vram_bytes)?;
        let tables = (u64::from(quotas.pinned_pages) * 8).next_multiple_of(MIB);
        let extra = tables.saturating_sub(quota::SHADOW_BYTES / 2).min(spare);
        let arena = Arena::new(self.free.take(self.plan.bytes() + extra)?, self.plan);
        self.held -= 1;
        Some((self.free.take(vram_bytes)?, arena))
    }

    pub fn give(&mut self, vram: Slice, arena: Arena) {
        self.free.give(vram);
        self.free.give(arena.blocks);
        self.held += 1;
    }
}
