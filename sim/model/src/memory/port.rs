//! One unit's way to memory.

use std::fmt;

use super::mmu::{self, Mapping, Tlb};
use super::{Fault, Memory, PAGE, Physical, Reason, Space, pieces};
use crate::{Access, Bus, Counters, Origin, Refused, Target, Unit, words};

pub(crate) struct Port<'a> {
    pub memory: &'a mut Memory,
    pub bus: &'a mut dyn Bus,
    pub origin: Origin,
    pub space: Space,
    /// Whether privileged pages are open to it.
    pub privileged: bool,
}

impl Port<'_> {
    /// The same address space, for another unit.
    pub fn as_unit(&mut self, unit: Unit, privileged: bool) -> Port<'_> {
        let origin = Origin { unit, ..self.origin };
        Port { memory: self.memory, bus: self.bus, origin, space: self.space, privileged }
    }

    pub fn counters(&mut self) -> &mut Counters {
        &mut self.memory.counters
    }

    /// Counts an error and names its cause.
    pub fn error(&mut self, what: fmt::Arguments<'_>) {
        self.memory.counters.errors += 1;
        match self.origin.channel {
            Some(channel) => self.bus.report(format_args!("channel {channel}: {what}")),
            None => self.bus.report(what),
        }
    }

    pub fn read_physical(&mut self, at: Physical, data: &mut [u8]) {
        for (address, range) in pieces(at.address, data.len(), PAGE) {
            self.read_page(Physical { address, ..at }, &mut data[range]);
        }
    }

    pub fn write_physical(&mut self, at: Physical, data: &[u8]) {
        for (address, range) in pieces(at.address, data.len(), PAGE) {
            self.write_page(Physical { address, ..at }, &data[range]);
        }
    }

    pub fn read_physical64(&mut self, at: Physical) -> u64 {
        let mut bytes = [0; 8];
        self.read_physical(at, &mut bytes);
        u64::from_le_bytes(bytes)
    }

    /// The address space that an instance block describes.
    pub fn read_space(&mut self, instance: Physical) -> Space {
        let mut bytes = [0; 16];
        self.read_physical(instance.plus(Space::OFFSET), &mut bytes);
        Space::new(words::get64(&bytes, 0), words::get64(&bytes, 8))
    }

    pub fn read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Fault> {
        for (address, range) in pieces(address, data.len(), PAGE) {
            let (at, _) = self.translate(address, false)?;
            self.read_page(at, &mut data[range]);
        }
        Ok(())
    }

    pub fn write(&mut self, address: u64, data: &[u8]) -> Result<(), Fault> {
        for (address, range) in pieces(address, data.len(), PAGE) {
            let (at, _) = self.translate(address, true)?;
            self.write_page(at, &data[range]);
        }
        Ok(())
    }

    pub fn read_word(&mut self, address: u64) -> Result<u32, Fault> {
        let mut bytes = [0; 4];
        self.read(address, &mut bytes).map(|()| u32::from_le_bytes(bytes))
    }

    /// Releases a semaphore: one word, or four with a timestamp. The value goes last.
    pub fn release(&mut self, address: u64, value: u32, short: bool) -> Result<(), Fault> {
        if !short {
            self.translate(address, true)?;
            let mut rest = [0; 12];
            words::set64(&mut rest, 4, self.bus.now().wrapping_add(self.memory.time_offset));
            self.write(address + 4, &rest)?;
        }
        self.write(address, &value.to_le_bytes())
    }

    /// Fills at most `len` bytes, as far as the end of the page. Returns how many.
    pub fn fill_page(&mut self, address: u64, len: u64, byte: u8) -> Result<u64, Fault> {
        let (at, room) = self.translate(address, true)?;
        let len = len.min(room) as usize;
        if at.system {
            self.write_page(at, &[byte; PAGE as usize][..len]);
        } else {
            self.memory.vram.fill(at.address, len, byte);
            self.show(at, len, true, false);
        }
        Ok(len as u64)
    }

    /// Gives the physical address, and the bytes from there to the end of its page.
    #[inline]
    fn translate(&mut self, address: u64, write: bool) -> Result<(Physical, u64), Fault> {
        let fault = |reason| Fault { address, reason, write };
        let mapping = self.find(address).map_err(fault)?;
        if mapping.privileged && !self.privileged {
            return Err(fault(Reason::Privileged));
        }
        if mapping.read_only && write {
            return Err(fault(Reason::ReadOnly));
        }
        let offset = address & (mapping.bytes - 1);
        Ok((mapping.page.plus(offset), mapping.bytes - offset))
    }

    /// The mapping in force at an address: the TLB's, or else the tables'.
    #[inline]
    pub fn find(&mut self, address: u64) -> Result<Mapping, Reason> {
        if address > self.space.limit {
            return Err(Reason::PastLimit);
        }
        let directory = self.space.directory;
        self.tlb().get(directory, address).map_or_else(|| self.walk(address), Ok)
    }

    #[cold]
    fn walk(&mut self, address: u64) -> Result<Mapping, Reason> {
        self.memory.counters.page_walks += 1;
        let directory = self.space.directory;
        let mut walker = self.as_unit(Unit::PageWalk, true);
        let mapping = mmu::walk(directory, address, |at| walker.read_physical64(at))?;
        self.tlb().insert(directory, address, mapping);
        Ok(mapping)
    }

    fn tlb(&mut self) -> &mut Tlb {
        match self.origin.unit {
            Unit::Bar1 { .. } | Unit::Bar3 { .. } => &mut self.memory.bar_tlb,
            _ => &mut self.memory.engine_tlb,
        }
    }

    #[inline]
    fn read_page(&mut self, at: Physical, data: &mut [u8]) {
        let mut refused = false;
        if at.system {
            self.memory.counters.dma_reads += 1;
            refused = !self.dma(at.address, data.len(), |bus| bus.dma_read(at.address, data));
            if refused {
                data.fill(0xff);
            }
        } else {
            self.memory.vram.read(at.address, data);
        }
        self.show(at, data.len(), false, refused);
    }

    fn write_page(&mut self, at: Physical, data: &[u8]) {
        let mut refused = false;
        if at.system {
            self.memory.counters.dma_writes += 1;
            refused = !self.dma(at.address, data.len(), |bus| bus.dma_write(at.address, data));
        } else {
            self.memory.vram.write(at.address, data);
        }
        self.show(at, data.len(), true, refused);
    }

    /// Returns whether the transfer got through.
    fn dma(
        &mut self,
        address: u64,
        len: usize,
        transfer: impl FnOnce(&mut dyn Bus) -> Result<(), Refused>,
    ) -> bool {
        if self.memory.bus_master && transfer(self.bus).is_ok() {
            self.memory.counters.dma_bytes += len as u64;
            return true;
        }
        self.memory.counters.dma_refused += 1;
        let why = if self.memory.bus_master { "not mapped" } else { "bus mastering is off" };
        self.bus.report(format_args!("DMA at {address:#x} by {:x?}: {why}", self.origin));
        false
    }

    #[inline]
    fn show(&mut self, at: Physical, len: usize, write: bool, refused: bool) {
        if self.memory.observed {
            let target = if at.system { Target::System } else { Target::Vram }(at.address);
            let len = len as u64;
            self.bus.observe(&Access { origin: self.origin, target, len, write, refused });
        }
    }
}

impl gxen_shader::Memory for Port<'_> {
    type Fault = Fault;

    #[inline]
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), Fault> {
        Port::read(self, address, bytes)
    }

    #[inline]
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Fault> {
        Port::write(self, address, bytes)
    }
}
