//! Where A3 keeps its own things in VRAM.
//!
//! | From | Holds |
//! |---|---|
//! | 0 | Nothing. While the GPU is reset its BARs show this part, and guests keep their slices |
//! | 128 MiB | The structures below |
//! | 132 MiB | The profile's buffers, then blocks for the guests' arenas and VRAM |

use std::ops::Add;

use gxen_gf100::mmu::{PAGE, PageSize, SPAN};

pub const MIB: u64 = 1 << 20;

/// An address in the real VRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VramAddr(pub u64);

impl VramAddr {
    pub const fn page(self) -> u32 {
        (self.0 / PAGE) as u32
    }
}

impl Add<u64> for VramAddr {
    type Output = Self;
    fn add(self, offset: u64) -> Self {
        Self(self.0 + offset)
    }
}

/// An address space of A3's own, whose first 128 MiB have small pages.
#[derive(Clone, Copy)]
pub struct OwnSpace {
    pub instance: VramAddr,
    pub directory: VramAddr,
    pub table: VramAddr,
}

/// A3 uses at most this much of each BAR.
pub const BAR_BYTES: u64 = SPAN;
/// The most VRAM that the copy engine's tables have room for.
pub const MAX_VRAM: u64 = 128 * SPAN;

pub const BASE: VramAddr = VramAddr(BAR_BYTES);

const fn page(index: u64) -> VramAddr {
    VramAddr(BASE.0 + index * PAGE)
}

const fn space(index: u64) -> OwnSpace {
    let table = VramAddr(BASE.0 + (index + 1) * PageSize::Small.table_bytes());
    OwnSpace { instance: page(2 * index), directory: page(2 * index + 1), table }
}

pub const BAR1: OwnSpace = space(0);
pub const BAR3: OwnSpace = space(1);
pub const COPIER: OwnSpace = space(2);
pub const COPIER_USERD: VramAddr = page(6);
pub const COPIER_CONTEXT: VramAddr = page(7);
/// Behind the poll area's pages of channels that are not bound.
pub const SPARE_USERD: VramAddr = page(8);
/// A playlist of the copy channel alone.
pub const IDLE_PLAYLIST: VramAddr = page(9);
/// The first of [`PLAYLIST_COUNT`] pages that take turns as the playlist.
pub const PLAYLISTS: VramAddr = page(10);
pub const PLAYLIST_COUNT: u64 = 4;
/// A page for each slot of the BARs, which it shows while no guest is attached.
pub const PARKING: VramAddr = page(16);
/// Big-page tables that show all of VRAM to the copy engine.
pub const LINEAR_TABLES: VramAddr = VramAddr(BASE.0 + MIB);
/// The end of the fixed structures.
pub const END: VramAddr = VramAddr(BASE.0 + 4 * MIB);
