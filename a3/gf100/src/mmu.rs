//! Page directories and page tables.

use bitfield::bitfield;

/// Bytes of a small page.
pub const PAGE: u64 = 1 << 12;
/// Bytes of a big page.
pub const BIG_PAGE: u64 = 1 << 17;
/// Bytes of address space under one directory entry.
pub const SPAN: u64 = 1 << 27;
/// The last virtual address.
pub const LAST_ADDRESS: u64 = (1 << 40) - 1;
/// Entries in a full directory.
pub const DIRECTORY_ENTRIES: u32 = 1 << 13;

/// The two kinds of page table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PageSize {
    /// 128 KiB pages, in VRAM only. A valid big entry hides the small ones under it.
    Big,
    /// 4 KiB pages.
    Small,
}

impl PageSize {
    /// Both, in the order in which the GPU looks.
    pub const BOTH: [Self; 2] = [Self::Big, Self::Small];

    /// Bytes of one page.
    pub const fn bytes(self) -> u64 {
        match self {
            Self::Big => BIG_PAGE,
            Self::Small => PAGE,
        }
    }

    /// Bytes of a full table.
    pub const fn table_bytes(self) -> u64 {
        SPAN / self.bytes() * 8
    }
}

bitfield! {
    /// A page table entry.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Pte(pub u64);
    impl Debug;
    /// Whether it maps anything.
    pub valid, _: 0;
    /// Whether only the GPU's own units may use it.
    pub privileged, set_privileged: 1;
    /// Whether writes fault.
    pub read_only, set_read_only: 2;
    /// The address >> 12.
    pub u32, frame, set_frame: 31, 4;
    /// Whether to bypass the L2 cache.
    pub volatile, set_volatile: 32;
    /// [`Pte::VRAM`], [`Pte::COHERENT`] or [`Pte::NONCOHERENT`].
    pub u8, aperture, set_aperture: 34, 33;
    /// The storage kind.
    pub u8, kind, set_kind: 43, 36;
}

impl Pte {
    /// The aperture of VRAM.
    pub const VRAM: u8 = 0;
    /// The aperture of system memory that is snooped.
    pub const COHERENT: u8 = 2;
    /// The aperture of system memory that is not.
    pub const NONCOHERENT: u8 = 3;

    /// Maps linear VRAM at this address.
    pub fn vram(address: u64) -> Self {
        let mut entry = Self(1);
        entry.set_frame((address / PAGE) as u32);
        entry
    }

    /// Maps coherent system memory at this bus address.
    pub fn system(bus: u64) -> Self {
        let mut entry = Self::vram(bus);
        entry.set_aperture(Self::COHERENT);
        entry.set_volatile(true);
        entry
    }

    /// The address that it maps.
    pub fn address(self) -> u64 {
        u64::from(self.frame()) * PAGE
    }

    /// The uncompressed kind with this entry's layout; none if its kind does not exist.
    pub fn uncompressed_kind(self) -> Option<u8> {
        crate::kind::uncompressed(self.kind())
    }
}

/// A page directory entry: a word for its table of big pages, then one for its small pages.
///
/// Each word has the table's address >> 12 in 31:4 and its aperture in 1:0. Bits 3:2 of the first
/// say how many times both tables are halved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pde(pub u64);

impl Pde {
    const IN_VRAM: u64 = 1;

    const fn shift(size: PageSize) -> u32 {
        match size {
            PageSize::Big => 0,
            PageSize::Small => 32,
        }
    }

    /// Adds a full table in VRAM.
    pub const fn with(self, size: PageSize, table: u64) -> Self {
        Self(self.0 | ((table / PAGE) << 4 | Self::IN_VRAM) << Self::shift(size))
    }

    /// The address and the length in bytes of its table, if it has one in VRAM.
    pub fn table(self, size: PageSize) -> Option<(u64, u64)> {
        let half = self.0 >> Self::shift(size) & 0xffff_ffff;
        let bytes = size.table_bytes() >> (self.0 >> 2 & 3);
        (half & 3 == Self::IN_VRAM).then_some(((half >> 4) * PAGE, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_have_the_layout_that_nouveau_writes() {
        assert_eq!(Pte::vram(0x1234_5000).0, 0x12_3451);
        assert_eq!(Pte::system(0x5000).0, 0x5_0000_0051);
        let pde = Pde::default().with(PageSize::Big, 0x2000).with(PageSize::Small, 0x4_0000);
        assert_eq!(pde.0, 0x0000_0401_0000_0021);
        assert_eq!(pde.table(PageSize::Small), Some((0x4_0000, 256 << 10)));
        assert_eq!(Pde(pde.0 | 3 << 2).table(PageSize::Big), Some((0x2000, 1 << 10)));
        assert_eq!(Pde(0x22).table(PageSize::Big), None);
    }
}
