//! What a guest's page tables mean: a plain walk, which shares no code with A3 or the model.

use gxen_machine::driver::{BIG_PAGE, PAGE};

/// What one directory entry covers.
pub const SPAN: u64 = 1 << 27;
/// The entry's bits that A3 passes on: valid, privileged, read-only, volatile and the aperture.
pub const FLAGS: u64 = 7 << 32 | 7;
/// The storage kinds that the tests use, each with its uncompressed kind. Others do not exist.
pub const KINDS: [(u8, Option<u8>); 7] = [
    (0x00, Some(0x00)),
    (0xfe, Some(0xfe)),
    (0xdb, Some(0xfe)),
    (0x17, Some(0x11)),
    (0x3b, Some(0x27)),
    (0x06, None),
    (0xff, None),
];

/// A guest's memory.
pub trait Memory {
    fn vram_bytes(&self) -> u64;
    fn ram_bytes(&self) -> u64;
    /// The 64 bits at this address of its VRAM.
    fn entry(&self, address: u64) -> u64;
}

/// An address space, as its instance block describes it.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub directory: u64,
    pub limit: u64,
}

/// Where a virtual address leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page {
    pub in_ram: bool,
    /// The physical address of that very byte.
    pub address: u64,
    pub bytes: u64,
    pub flags: u64,
    pub kind: u8,
}

impl Page {
    /// Reads an entry, a guest's or A3's, with no judgement.
    pub fn decode(entry: u64, bytes: u64, virtual_address: u64) -> Self {
        Self {
            in_ram: entry >> 34 & 1 != 0,
            address: (entry >> 4 & 0xfff_ffff) * PAGE + virtual_address % bytes,
            bytes,
            flags: entry & FLAGS,
            kind: (entry >> 36) as u8,
        }
    }
}

/// The VRAM address and the entry count of one of a directory entry's tables, if it is in VRAM.
pub fn table(directory_entry: u64, page_bytes: u64) -> Option<(u64, u64)> {
    let half = if page_bytes == BIG_PAGE { directory_entry } else { directory_entry >> 32 };
    let entries = (SPAN / page_bytes) >> (directory_entry >> 2 & 3);
    (half & 3 == 1).then_some(((half >> 4 & 0xfff_ffff) * PAGE, entries))
}

/// A good big entry hides the small ones. Anything that is not the guest's maps nothing.
pub fn walk(memory: &impl Memory, space: Space, address: u64) -> Option<Page> {
    if address > space.limit {
        return None;
    }
    let directory_entry = memory.entry(space.directory + address / SPAN * 8);
    [BIG_PAGE, PAGE].into_iter().find_map(|bytes| {
        let (start, entries) = table(directory_entry, bytes)?;
        let entries = entries.min((space.limit - address / SPAN * SPAN) / bytes + 1);
        let index = address % SPAN / bytes;
        if index >= entries || start + entries * 8 > memory.vram_bytes() {
            return None;
        }
        let entry = memory.entry(start + index * 8);
        let page = Page::decode(entry, bytes, address);
        let own = match entry >> 33 & 3 {
            0 => page.address < memory.vram_bytes() && page.address % bytes == address % bytes,
            1 => false,
            _ => page.address < memory.ram_bytes() && bytes == PAGE,
        };
        let kind = KINDS.iter().find(|(kind, _)| *kind == page.kind)?.1?;
        (entry & 1 != 0 && own).then_some(Page { kind, ..page })
    })
}
