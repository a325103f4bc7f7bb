//! The sizes of a virtual GPU's BARs, where each slot's slices lie in the real ones, and the
//! memory that A3 needs.

use crate::{Aperture, Options};

const MIB: u64 = 1 << 20;

/// Bytes of a guest's register BAR.
pub const REGISTER_BYTES: u64 = 16 * MIB;
/// The least VRAM that a guest can have. Its size is a whole number of MiB.
pub const MIN_VRAM_BYTES: u64 = 32 * MIB;
/// The grants that dom0 sets aside for one guest's pinned pages, unless A3's quota is larger.
pub const MAX_PINNED_PAGES: u32 = 131_072;
/// The highest weight.
pub const MAX_WEIGHT: u32 = 10_000;

/// Memory of an A3 domain that serves no guest.
pub const A3_BASE_BYTES: u64 = 6 * MIB;
/// Memory that A3 needs for each guest, when that guest is at all its default quotas.
pub const A3_GUEST_BYTES: u64 = 6 * MIB + MIB / 2;
/// The most memory that an A3 domain can use: the runtime maps no more.
pub const A3_MAX_BYTES: u64 = 512 * MIB;

/// Memory that A3 needs for each guest, when that guest is at all its quotas. Each part has a
/// tenth or more to spare, for gaps in the heap.
pub fn a3_guest_bytes(options: &Options) -> u64 {
    const CHANNELS_AND_SPACES: u64 = 384 << 10;
    const PER_PIN: u64 = 53;
    const PER_TABLE_PAGE: u64 = 4608;
    // The lists of pins grow by doubling.
    let pins = u64::from(options.pinned_pages).next_power_of_two();
    CHANNELS_AND_SPACES + pins * PER_PIN + u64::from(options.table_pages) * PER_TABLE_PAGE
}

/// Memory of an A3 domain with these options.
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
