//! Buffers in VRAM and RAM.

use std::ops::Range;

use super::{Bar, Bus, Driver, Error, Result, ranges::Ranges};

/// Bytes in a small page.
pub const PAGE: u64 = 1 << 12;
/// Bytes in a big page.
pub const BIG_PAGE: u64 = 1 << 17;

/// Where a buffer is, and the pages that map it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// VRAM, in small pages.
    Vram,
    /// VRAM, in big pages.
    BigVram,
    /// The computer's RAM, in small pages.
    Ram,
}

impl Place {
    /// The size of the pages that map it.
    pub fn page_bytes(self) -> u64 {
        if self == Self::BigVram { BIG_PAGE } else { PAGE }
    }
}

/// Contiguous memory. A test may make one up that names memory which is not its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffer {
    /// Where it is.
    pub place: Place,
    /// Its physical address there.
    pub address: u64,
    /// Its size, in whole pages.
    pub bytes: u64,
}

/// What is known of VRAM's contents. It outlasts a reload.
#[derive(Clone, Copy, Debug)]
pub(super) struct History {
    /// VRAM from here on has never been handed out.
    pub used_up_to: u64,
    /// Whether that part holds zeros.
    pub began_cleared: bool,
}

#[derive(Debug)]
pub(super) struct Memory {
    pub vram_bytes: u64,
    pub history: History,
    vram: Ranges,
    ram: Ranges,
}

impl Memory {
    pub fn new(vram: Range<u64>, ram: Range<u64>, history: History) -> Self {
        Self { vram_bytes: vram.end, history, vram: Ranges::new(vram), ram: Ranges::new(ram) }
    }

    fn ranges(&mut self, place: Place) -> &mut Ranges {
        if place == Place::Ram { &mut self.ram } else { &mut self.vram }
    }
}

impl<B: Bus> Driver<B> {
    /// Allocates a buffer, which holds whatever was there before.
    pub fn allocate(&mut self, place: Place, bytes: u64) -> Result<Buffer> {
        let page = place.page_bytes();
        let bytes = bytes.max(1).next_multiple_of(page);
        let address = self.memory.ranges(place).take(bytes, page);
        let address = address.ok_or(Error::NoMemory { place, bytes })?;
        if place != Place::Ram {
            let history = &mut self.memory.history;
            history.used_up_to = history.used_up_to.max(address + bytes);
        }
        Ok(Buffer { place, address, bytes })
    }

    /// Allocates VRAM for one of the GPU's own structures, and clears it.
    pub fn allocate_cleared(&mut self, bytes: u64) -> Result<Buffer> {
        let History { used_up_to, began_cleared } = self.memory.history;
        let zeros_from = if began_cleared { used_up_to } else { u64::MAX };
        let buffer = self.allocate(Place::Vram, bytes)?;
        let stale = zeros_from.saturating_sub(buffer.address).min(buffer.bytes);
        self.write_instance(buffer.address, &vec![0; stale as usize / 4])?;
        Ok(buffer)
    }

    /// Frees a buffer.
    pub fn free(&mut self, buffer: Buffer) {
        self.memory.ranges(buffer.place).give(buffer.address, buffer.bytes);
    }

    /// Writes words at a byte offset in a buffer: through BAR1 if it is in VRAM.
    pub fn store(&mut self, buffer: Buffer, offset: u64, words: &[u32]) -> Result<()> {
        let address = buffer.address + offset;
        if buffer.place != Place::Ram {
            return self.write_through(Bar::One, address, words);
        }
        self.bus.write_ram(address, words);
        Ok(())
    }

    /// Reads `count` words at a byte offset in a buffer.
    pub fn fetch(&mut self, buffer: Buffer, offset: u64, count: usize) -> Result<Vec<u32>> {
        let address = buffer.address + offset;
        if buffer.place != Place::Ram {
            return self.read_through(Bar::One, address, count);
        }
        let mut words = vec![0; count];
        self.bus.read_ram(address, &mut words);
        Ok(words)
    }
}
