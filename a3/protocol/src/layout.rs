//! The sizes of a virtual GPU's BARs, where each slot's slices lie in the real ones, and the
//! memory that A3 needs.

use crate::{Aperture, GuestOrders, Options};

const MIB: u64 = 1 << 20;

/// Bytes of a guest's register BAR.
pub const REGISTER_BYTES: u64 = 16 * MIB;
/// The least VRAM that a guest can have. Its size is a whole number of MiB.
pub const MIN_VRAM_BYTES: u64 = 32 * MIB;
/// The grants that a guest has for its pinned pages, unless its orders name a number.
pub const MAX_PINNED_PAGES: u32 = 131_072;
/// The highest weight.
pub const MAX_WEIGHT: u32 = 10_000;

/// The most entries in a guest's grant table, its kernel's among them. Linux maps the table into
/// a BAR of QEMU's Xen platform device, which has room for 4,096 frames.
pub const MAX_GRANT_ENTRIES: u32 = 4096 * 512;
/// The GPU's slot on a guest's PCI bus 0, unless its orders name another.
pub const USUAL_PCI_SLOT: u16 = 0x10;

/// Memory of an A3 domain that serves no guest.
pub const A3_BASE_BYTES: u64 = 6 * MIB;
/// Memory that A3 needs for each guest, when that guest is at all its default quotas.
pub const A3_GUEST_BYTES: u64 = 6 * MIB + MIB / 2;
/// The most memory that an A3 domain can be started with: the runtime maps no more.
pub const A3_MAX_BYTES: u64 = 512 * MIB;

/// The quotas of one guest that cost A3 memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quotas {
    /// The most pages of its RAM that the GPU may reach at once.
    pub pinned_pages: u32,
    /// The most pages of its page tables that may hold valid entries.
    pub table_pages: u32,
}

impl Quotas {
    /// Those of a guest with these orders, under an A3 with these options.
    pub fn new(options: &Options, orders: &GuestOrders) -> Self {
        const ENTRIES_PER_PAGE: u64 = 512;
        /// For apertures, for tables that are partly filled, and for what is mapped twice.
        const SPARE_PAGES: u64 = 512;
        let pinned_pages = options.pinned_pages.min(orders.grant_count);
        let entries = u64::from(pinned_pages) + orders.vram_bytes / 4096;
        let needed = if options.grow { SPARE_PAGES + entries / ENTRIES_PER_PAGE } else { u64::MAX };
        Self { pinned_pages, table_pages: needed.min(options.table_pages.into()) as u32 }
    }

    /// Memory that A3 sets aside for the guest, which is enough when it is at all its quotas.
    /// Each part has a tenth or more to spare, for gaps in the heap.
    pub fn heap_bytes(self) -> u64 {
        const CHANNELS_AND_SPACES: u64 = 384 << 10;
        const PER_PIN: u64 = 53;
        const PER_TABLE_PAGE: u64 = 4608;
        let (pins, tables) = (u64::from(self.pinned_pages), u64::from(self.table_pages));
        CHANNELS_AND_SPACES + pins * PER_PIN + tables * PER_TABLE_PAGE
    }
}

/// The guests for which an A3 holds an arena of VRAM back from the start.
pub fn arenas_held(options: &Options) -> u32 {
    if options.grow { options.guests.min(Options::default().guests) } else { options.guests }
}

/// The most memory that A3 sets aside for any one guest.
pub fn a3_guest_bytes(options: &Options) -> u64 {
    Quotas { pinned_pages: options.pinned_pages, table_pages: options.table_pages }.heap_bytes()
}

/// The most memory that an A3 domain with these options can come to have.
pub fn a3_bytes(options: &Options) -> u64 {
    a3_guest_bytes(options).saturating_mul(options.guests.into()).saturating_add(A3_BASE_BYTES)
}

impl Aperture {
    /// The size of this aperture, as a guest sees it.
    pub const fn bytes(self) -> u64 {
        match self {
            Self::Bar1 => 16 * MIB,
            Self::Bar3 => 8 * MIB,
            Self::Window => MIB,
        }
    }
}

/// Bytes of the real BAR1 in one slot. The first piece of this size is A3's own.
pub const SLOT_BAR1_BYTES: u64 = Aperture::Bar1.bytes();
/// Bytes of the real BAR3 in one slot: the guest's BAR3, then its PRAMIN window.
pub const SLOT_BAR3_BYTES: u64 = Aperture::Bar3.bytes() + Aperture::Window.bytes();

/// How many guests can have mapped apertures on a board with BARs of these sizes.
pub fn slots(bar1_bytes: u64, bar3_bytes: u64) -> u32 {
    let slots = (bar1_bytes / SLOT_BAR1_BYTES).saturating_sub(1).min(bar3_bytes / SLOT_BAR3_BYTES);
    u32::try_from(slots).unwrap_or(u32::MAX)
}

/// Where a slot's slice starts: in the real BAR1 for [`Aperture::Bar1`], else in the real BAR3.
pub const fn slice_offset(slot: u32, aperture: Aperture) -> u64 {
    let slot = slot as u64;
    match aperture {
        Aperture::Bar1 => (slot + 1) * SLOT_BAR1_BYTES,
        Aperture::Bar3 => slot * SLOT_BAR3_BYTES,
        Aperture::Window => slot * SLOT_BAR3_BYTES + Aperture::Bar3.bytes(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_quotas_cost_the_default_share() {
        assert_eq!(a3_guest_bytes(&Options::default()), A3_GUEST_BYTES);
    }

    #[test]
    fn a_quadro_6000_has_seven_slots_that_fit_its_bars() {
        assert_eq!(slots(128 * MIB, 64 * MIB), 7);
        assert_eq!(slice_offset(6, Aperture::Bar1) + Aperture::Bar1.bytes(), 128 * MIB);
        assert_eq!(slice_offset(6, Aperture::Window) + Aperture::Window.bytes(), 63 * MIB);
        assert_eq!(slots(0, 64 * MIB), 0);
    }
}
