//! Pages of registers that can be memory, because what a driver reads there never changes.
//!
//! They spare it both accesses of a BAR flush, and the two reads of a TLB flush.

use gxen_gf100::mmu::PAGE;
use gxen_gf100::reg::{bus, tlb};

/// The TLB's status: it has room for a flush, and has done the last.
pub const TLB_IDLE: u32 = tlb::ROOM | tlb::DONE;

/// One such page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterPage {
    /// Its offset in the register BAR.
    pub(crate) offset: u32,
    /// Whether writes must still trap. Otherwise they are dropped.
    pub traps_writes: bool,
    /// The words that are not zero, each with its index in the page.
    pub words: &'static [(usize, u32)],
}

impl RegisterPage {
    /// How many there are.
    pub const COUNT: usize = 2;

    pub(crate) const ALL: [Self; Self::COUNT] = [
        // A3 flushes the real BARs before it reads, so the guest's flush has nothing to do, nor
        // have the L2's flush and invalidation beside it. All three read as 0, which is done.
        Self { offset: page_of(bus::FLUSH), traps_writes: false, words: &[] },
        Self {
            offset: page_of(tlb::STATUS),
            traps_writes: true,
            words: &[((tlb::STATUS - page_of(tlb::STATUS)) as usize / 4, TLB_IDLE)],
        },
    ];
}

const fn page_of(register: u32) -> u32 {
    register - register % PAGE as u32
}
