//! Page tables and the TLB.
//!
//! Invariant: a valid translation, once used, stays in force until it is flushed or the TLB
//! overflows. A failed translation is never kept.

use rustc_hash::FxHashMap;

use super::{BIG_PAGE, PAGE, Physical};

const ADDRESS_MASK: u64 = (1 << 40) - 1;
/// What one directory entry covers.
const TABLE_SPAN: u64 = 1 << 27;
const TLB_ENTRIES: usize = 1 << 16;

/// An address space, as an instance block describes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    pub directory: Physical,
    /// The last valid address.
    pub limit: u64,
}

impl Space {
    /// Its place in an instance block.
    pub const OFFSET: u64 = 0x200;

    pub fn new(directory: u64, limit: u64) -> Self {
        let directory = Physical::new(directory & ADDRESS_MASK & !(PAGE - 1), directory as u32);
        Self { directory, limit: (limit | (PAGE - 1)) & ADDRESS_MASK }
    }
}

/// Why a translation failed, with the code that the fault record gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    NoTable = 0,
    TableTooShort = 1,
    NoPage = 2,
    PastLimit = 3,
    Privileged = 5,
    ReadOnly = 6,
    BadKind = 0xc,
}

/// An access that the MMU refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub address: u64,
    pub reason: Reason,
    pub write: bool,
}

/// A valid page table entry.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mapping {
    pub page: Physical,
    pub bytes: u64,
    pub privileged: bool,
    pub read_only: bool,
    /// The entry as it lay in its table.
    pub entry: u64,
}

impl Mapping {
    fn decode(entry: u64, bytes: u64) -> Result<Self, Reason> {
        let aperture = (entry >> 33) as u32 & 3;
        let page = Physical::new((entry & 0xffff_fff0) << 8, aperture);
        // Aperture 1 is another GPU's memory.
        if aperture == 1 {
            return Err(Reason::NoPage);
        }
        if !is_kind((entry >> 36) as u8) || (bytes == BIG_PAGE && page.system) {
            return Err(Reason::BadKind);
        }
        Ok(Self { page, bytes, privileged: entry & 2 != 0, read_only: entry & 4 != 0, entry })
    }
}

/// Whether GF100 has this storage kind.
fn is_kind(kind: u8) -> bool {
    matches!(kind,
        0x00..=0x05 | 0x07..=0x0a | 0x11 | 0x17..=0x1a | 0x26..=0x29 | 0x3a..=0x41 | 0x46
        | 0x51..=0x54 | 0x7b | 0x86..=0x89 | 0x8b..=0x8e | 0xa3..=0xaa | 0xbf..=0xc3
        | 0xcc..=0xd1 | 0xd8 | 0xdb | 0xdd | 0xdf | 0xe0 | 0xe2..=0xe6 | 0xe9 | 0xeb | 0xed
        | 0xee | 0xf0..=0xfb | 0xfd | 0xfe)
}

/// Looks `address` up in the tables, which `read` fetches an entry at a time.
pub(super) fn walk(
    directory: Physical,
    address: u64,
    mut read: impl FnMut(Physical) -> u64,
) -> Result<Mapping, Reason> {
    let entry = read(directory.plus(address / TABLE_SPAN * 8));
    let offset = address % TABLE_SPAN;
    let covered = TABLE_SPAN >> (entry >> 2 & 3);
    let mut reason = Reason::NoTable;
    for (half, bytes) in [(entry as u32, BIG_PAGE), ((entry >> 32) as u32, PAGE)] {
        if half & 3 == 0 {
            continue;
        }
        if offset >= covered {
            return Err(Reason::TableTooShort);
        }
        let table = Physical::new(u64::from(half & !0xf) << 8, half);
        match read(table.plus(offset / bytes * 8)) {
            entry if entry & 1 != 0 => return Mapping::decode(entry, bytes),
            _ => reason = Reason::NoPage,
        }
    }
    Err(reason)
}

/// Translations, tagged by their directory.
#[derive(Debug, Default)]
pub(crate) struct Tlb {
    spaces: FxHashMap<Physical, FxHashMap<u64, Mapping>>,
    entries: usize,
}

impl Tlb {
    fn key(address: u64, bytes: u64) -> u64 {
        (address / bytes) << 1 | u64::from(bytes == BIG_PAGE)
    }

    #[inline]
    pub fn get(&self, directory: Physical, address: u64) -> Option<Mapping> {
        let pages = self.spaces.get(&directory)?;
        let big = pages.get(&Self::key(address, BIG_PAGE));
        big.or_else(|| pages.get(&Self::key(address, PAGE))).copied()
    }

    pub fn insert(&mut self, directory: Physical, address: u64, mapping: Mapping) {
        if self.entries == TLB_ENTRIES {
            self.flush(None);
        }
        self.spaces
            .entry(directory)
            .or_default()
            .insert(Self::key(address, mapping.bytes), mapping);
        self.entries += 1;
    }

    /// Forgets one directory's translations, or all.
    pub fn flush(&mut self, directory: Option<Physical>) {
        match directory {
            Some(directory) => {
                self.entries -= self.spaces.remove(&directory).map_or(0, |s| s.len())
            }
            None => *self = Self::default(),
        }
    }
}
