//! GPU address spaces and their page tables.

use std::collections::BTreeMap;

use super::{BIG_PAGE, Buffer, Bus, Driver, PAGE, Place, Result};
use super::{ranges::Ranges, registers as reg, words};

/// Bytes in an address space.
pub(super) const SPACE_BYTES: u64 = 1 << 40;
/// Bytes that one directory entry covers.
const TABLE_SPAN: u64 = 1 << 27;
pub(super) const DIRECTORY_BYTES: u64 = SPACE_BYTES / TABLE_SPAN * 8;
pub(super) const SMALL_TABLE_BYTES: u64 = TABLE_SPAN / PAGE * 8;
/// Where an instance block holds its directory's address, and then its limit.
pub(super) const INSTANCE_DIRECTORY: u64 = 0x200;
/// The first address that [`Driver::map`] hands out. It uses the lower half of the space.
const FIRST_ADDRESS: u64 = 1 << 20;

const FLUSH_START: u32 = 1 << 31;
const FLUSH_ALL_PAGES: u32 = 1;
const FLUSH_QUEUE_ROOM: u32 = 0xff << 16;
const FLUSH_QUEUE_EMPTY: u32 = 1 << 15;

/// Page table entries.
pub mod pte {
    use super::Place;

    /// The page is mapped.
    pub const VALID: u64 = 1;
    /// Only the GPU's own machinery may touch it.
    pub const PRIVILEGED: u64 = 1 << 1;
    /// It may not be written.
    pub const READ_ONLY: u64 = 1 << 2;
    /// It is in RAM, and not cached.
    const SYSTEM: u64 = 2 << 33 | 1 << 32;

    /// The entry that maps the page at this address.
    pub fn to(place: Place, address: u64) -> u64 {
        address >> 8 | VALID | if place == Place::Ram { SYSTEM } else { 0 }
    }
}

/// The directory entry for a table of big pages in VRAM.
fn big_pde(table: u64) -> u64 {
    table >> 8 | 1
}

/// The directory entry for a table of small pages in VRAM.
pub(super) fn small_pde(table: u64) -> u64 {
    big_pde(table) << 32
}

/// An address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Space {
    /// The VRAM address of its page directory.
    pub directory: u64,
}

/// A buffer in an address space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The space.
    pub space: Space,
    /// The buffer's virtual address.
    pub address: u64,
    /// The buffer.
    pub buffer: Buffer,
}

#[derive(Debug)]
pub(super) struct Tables {
    addresses: Ranges,
    /// Each table, by its directory index and page size.
    tables: BTreeMap<(u64, u64), Buffer>,
}

impl<B: Bus> Driver<B> {
    /// Makes an empty address space.
    pub fn new_space(&mut self) -> Result<Space> {
        let space = Space { directory: self.allocate_cleared(DIRECTORY_BYTES)?.address };
        let addresses = Ranges::new(FIRST_ADDRESS..SPACE_BYTES / 2);
        self.spaces.insert(space, Tables { addresses, tables: BTreeMap::new() });
        Ok(space)
    }

    /// Frees the tables of a space that no channel uses.
    pub fn drop_space(&mut self, space: Space) {
        for table in self.spaces.remove(&space).into_iter().flat_map(|s| s.tables.into_values()) {
            self.free(table);
        }
        self.free(Buffer { place: Place::Vram, address: space.directory, bytes: DIRECTORY_BYTES });
    }

    fn tables(&mut self, space: Space) -> &mut Tables {
        self.spaces.get_mut(&space).expect("the space was made by this driver and not dropped")
    }

    /// The VRAM address of the entry for a page of this size, whose table is made if need be.
    pub fn entry_address(&mut self, space: Space, address: u64, page_bytes: u64) -> Result<u64> {
        let index = address / TABLE_SPAN;
        if !self.tables(space).tables.contains_key(&(index, page_bytes)) {
            let table = self.allocate_cleared(TABLE_SPAN / page_bytes * 8)?;
            let tables = &mut self.tables(space).tables;
            tables.insert((index, page_bytes), table);
            let small = tables.get(&(index, PAGE)).map_or(0, |table| small_pde(table.address));
            let big = tables.get(&(index, BIG_PAGE)).map_or(0, |table| big_pde(table.address));
            self.set_directory_entry(space, address, small | big)?;
        }
        let table = self.tables(space).tables[&(index, page_bytes)];
        Ok(table.address + address % TABLE_SPAN / page_bytes * 8)
    }

    /// Writes the directory entry that covers `address`, without flushing.
    pub fn set_directory_entry(&mut self, space: Space, address: u64, entry: u64) -> Result<()> {
        self.write_instance(space.directory + address / TABLE_SPAN * 8, &words(entry))
    }

    /// Writes the entries of consecutive pages of this size, without flushing.
    pub fn set_entries(
        &mut self,
        space: Space,
        address: u64,
        page_bytes: u64,
        entries: impl IntoIterator<Item = u64>,
    ) -> Result<()> {
        for (address, entry) in (address..).step_by(page_bytes as usize).zip(entries) {
            let at = self.entry_address(space, address, page_bytes)?;
            self.write_instance(at, &words(entry))?;
        }
        Ok(())
    }

    /// Flushes the TLB for a space.
    pub fn flush(&mut self, space: Space) -> Result<()> {
        self.flush_directory(space.directory, 0)
    }

    pub(super) fn flush_directory(&mut self, directory: u64, flags: u32) -> Result<()> {
        self.poll(reg::TLB_STATUS, |status| status & FLUSH_QUEUE_ROOM != 0)?;
        self.write(reg::TLB_DIRECTORY, (directory >> 8) as u32);
        self.write(reg::TLB_FLUSH, FLUSH_START | FLUSH_ALL_PAGES | flags);
        self.poll(reg::TLB_STATUS, |status| status & FLUSH_QUEUE_EMPTY != 0)
    }

    /// Maps a buffer at a free address, with these further bits in each entry.
    pub fn map(&mut self, space: Space, buffer: Buffer, bits: u64) -> Result<Mapping> {
        let Buffer { place, address: start, bytes } = buffer;
        // Small and big pages never share a big page's worth of addresses.
        let span = bytes.next_multiple_of(BIG_PAGE);
        let address = self.tables(space).addresses.take(span, BIG_PAGE);
        let address = address.ok_or(super::Error::NoMemory { place, bytes })?;
        let pages = (start..start + bytes).step_by(place.page_bytes() as usize);
        let entries = pages.map(|page| pte::to(place, page) | bits);
        self.set_entries(space, address, place.page_bytes(), entries)?;
        self.flush(space)?;
        Ok(Mapping { space, address, buffer })
    }

    /// Removes a mapping.
    pub fn unmap(&mut self, Mapping { space, address, buffer }: Mapping) -> Result<()> {
        let page_bytes = buffer.place.page_bytes();
        self.set_entries(space, address, page_bytes, (0..buffer.bytes / page_bytes).map(|_| 0))?;
        self.tables(space).addresses.give(address, buffer.bytes.next_multiple_of(BIG_PAGE));
        self.flush(space)
    }

    /// Allocates a buffer and maps it.
    pub fn create(&mut self, space: Space, place: Place, bytes: u64) -> Result<Mapping> {
        let buffer = self.allocate(place, bytes)?;
        self.map(space, buffer, 0)
    }

    /// Unmaps a buffer and frees it.
    pub fn destroy(&mut self, mapping: Mapping) -> Result<()> {
        self.unmap(mapping)?;
        self.free(mapping.buffer);
        Ok(())
    }
}
