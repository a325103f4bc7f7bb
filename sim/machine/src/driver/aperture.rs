//! The CPU's ways into VRAM: the PRAMIN window, BAR3 and BAR1.
//!
//! As in nouveau, BAR3's tables are written through PRAMIN and all others through BAR3.

use super::space::{DIRECTORY_BYTES, INSTANCE_DIRECTORY, SMALL_TABLE_BYTES, small_pde};
use super::{Bar, Bus, Driver, PAGE, Place, Result, pte, registers as reg, words};

/// How much of each BAR the driver uses.
const USED_BYTES: u32 = 8 << 20;
/// VRAM is shown in pieces of this size, each at an offset that follows from its address.
const PIECE_BYTES: u32 = 64 << 10;
/// Where the pieces start. The poll area lies below.
const FIRST_PIECE: u32 = 1 << 20;
const PIECES: usize = 96;
/// From this offset, a MiB of BAR1 and of BAR3 is left to [`Driver::map_in_bar`]'s callers.
pub const SPARE_OFFSET: u32 = FIRST_PIECE + PIECES as u32 * PIECE_BYTES;

const PAGED: u32 = 1 << 31;
const FLUSH_BAR_ONLY: u32 = 1 << 2;
const BAR_FLUSH_PENDING: u32 = 1 << 1;

#[derive(Debug)]
struct Paged {
    directory: u64,
    table: u64,
    /// The VRAM that each piece shows.
    shown: [Option<u64>; PIECES],
}

#[derive(Debug, Default)]
pub(super) struct Apertures {
    pub window: Option<u32>,
    bar1: Option<Paged>,
    bar3: Option<Paged>,
}

impl Apertures {
    fn paged(&mut self, bar: Bar) -> &mut Paged {
        let paged = if bar == Bar::One { &mut self.bar1 } else { &mut self.bar3 };
        paged.as_mut().expect("both BARs are set up when the driver loads")
    }
}

impl<B: Bus> Driver<B> {
    pub(super) fn start_apertures(&mut self) -> Result<()> {
        self.apertures.bar3 = Some(self.start_bar(reg::BAR3_INSTANCE)?);
        self.apertures.bar1 = Some(self.start_bar(reg::BAR1_INSTANCE)?);
        Ok(())
    }

    fn start_bar(&mut self, register: u32) -> Result<Paged> {
        let instance = self.allocate_cleared(PAGE)?.address;
        let directory = self.allocate_cleared(DIRECTORY_BYTES)?.address;
        let table = self.allocate_cleared(SMALL_TABLE_BYTES)?.address;
        self.write_instance(directory, &words(small_pde(table)))?;
        let pointers = [words(directory), words(u64::from(USED_BYTES) - 1)];
        self.write_instance(instance + INSTANCE_DIRECTORY, pointers.as_flattened())?;
        self.flush_directory(directory, FLUSH_BAR_ONLY)?;
        self.write(register, PAGED | (instance >> 12) as u32);
        self.flush_writes()?;
        Ok(Paged { directory, table, shown: [None; PIECES] })
    }

    /// Waits until writes through the apertures have reached VRAM.
    pub(super) fn flush_writes(&mut self) -> Result<()> {
        self.write(reg::BAR_FLUSH, 1);
        self.poll(reg::BAR_FLUSH, |status| status & BAR_FLUSH_PENDING == 0)
    }

    /// Writes a value of the caller's choice to the PRAMIN window's register.
    pub fn move_window(&mut self, value: u32) {
        if self.apertures.window.replace(value) != Some(value) {
            self.write(reg::WINDOW, value);
        }
    }

    /// The register at which PRAMIN shows this VRAM address.
    fn window_onto(&mut self, address: u64) -> u32 {
        self.move_window((address >> 20 << 4) as u32);
        reg::PRAMIN + (address as u32 & 0xf_ffff)
    }

    /// Reads a word of VRAM through PRAMIN.
    pub fn peek(&mut self, address: u64) -> u32 {
        let register = self.window_onto(address);
        self.read(register)
    }

    /// Writes a word of VRAM through PRAMIN.
    pub fn poke(&mut self, address: u64, value: u32) {
        let register = self.window_onto(address);
        self.write(register, value);
    }

    fn write_window(&mut self, address: u64, words: &[u32]) {
        for (address, &word) in (address..).step_by(4).zip(words) {
            self.poke(address, word);
        }
    }

    /// Writes one of the GPU's structures in VRAM: through BAR3, once that is set up.
    pub fn write_instance(&mut self, address: u64, words: &[u32]) -> Result<()> {
        if self.apertures.bar3.is_some() {
            return self.write_through(Bar::Three, address, words);
        }
        self.write_window(address, words);
        Ok(())
    }

    /// Sets the page table entries of BAR1 or BAR3 from `offset` on, and flushes.
    pub fn map_in_bar(&mut self, bar: Bar, offset: u32, entries: &[u64]) -> Result<()> {
        let &mut Paged { directory, table, .. } = self.apertures.paged(bar);
        let address = table + u64::from(offset) / PAGE * 8;
        let entries: Vec<u32> = entries.iter().copied().flat_map(words).collect();
        match bar {
            Bar::One => self.write_instance(address, &entries)?,
            _ => self.write_window(address, &entries),
        }
        self.flush_directory(directory, FLUSH_BAR_ONLY)
    }

    /// The offset at which a BAR shows this VRAM address, mapping it if need be.
    fn show(&mut self, bar: Bar, address: u64) -> Result<u32> {
        let within = address % u64::from(PIECE_BYTES);
        let start = address - within;
        let piece = (start / u64::from(PIECE_BYTES)) as usize % PIECES;
        let offset = FIRST_PIECE + piece as u32 * PIECE_BYTES;
        if self.apertures.paged(bar).shown[piece].replace(start) != Some(start) {
            let pages = (start..start + u64::from(PIECE_BYTES)).step_by(PAGE as usize);
            let entries: Vec<u64> = pages.map(|page| pte::to(Place::Vram, page)).collect();
            self.map_in_bar(bar, offset, &entries)?;
        }
        Ok(offset + within as u32)
    }

    /// Writes VRAM through BAR1 or BAR3.
    pub fn write_through(&mut self, bar: Bar, address: u64, words: &[u32]) -> Result<()> {
        for (address, &word) in (address..).step_by(4).zip(words) {
            let offset = self.show(bar, address)?;
            self.bus.write(bar, offset, word);
        }
        Ok(())
    }

    /// Reads `count` words of VRAM through BAR1 or BAR3.
    pub fn read_through(&mut self, bar: Bar, address: u64, count: usize) -> Result<Vec<u32>> {
        let read = |address| self.show(bar, address).map(|offset| self.bus.read(bar, offset));
        (address..).step_by(4).take(count).map(read).collect()
    }
}
