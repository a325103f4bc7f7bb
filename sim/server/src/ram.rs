//! The parts of the VMM's RAM that its IOMMU lets the GPU reach.
//!
//! Invariant: each file is mapped once, however many DMA mappings name it, and only the
//! mappings decide what the GPU reaches.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use gxen_model::Refused;
use vm_memory::{FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

/// A range of bus addresses and what is behind it.
#[derive(Clone, Copy, Debug)]
struct Mapping {
    end: u64,
    file: usize,
    offset: u64,
    readable: bool,
    writable: bool,
}

#[derive(Default)]
pub struct Ram {
    /// Each with its device and inode numbers.
    files: Vec<((u64, u64), MmapRegion)>,
    /// By first address. They never overlap.
    mappings: BTreeMap<u64, Mapping>,
}

impl Ram {
    /// Puts `size` bytes of `file`, from `offset` on, at the bus address `address`.
    pub fn map(
        &mut self,
        address: u64,
        size: u64,
        (file, offset): (File, u64),
        (readable, writable): (bool, bool),
    ) -> io::Result<()> {
        let metadata = file.metadata()?;
        let in_file = offset.checked_add(size).is_some_and(|end| end <= metadata.len());
        let Some(end) = address.checked_add(size).filter(|_| in_file && size > 0) else {
            let why = format!("bad DMA mapping of {size:#x} bytes at {address:#x}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, why));
        };
        let (identity, len) = ((metadata.dev(), metadata.ino()), metadata.len() as usize);
        let known = self.files.iter().position(|(id, ram)| *id == identity && ram.size() >= len);
        if known.is_none() {
            let ram = MmapRegion::from_file(FileOffset::new(file, 0), len);
            self.files.push((identity, ram.map_err(io::Error::other)?));
        }
        let file = known.unwrap_or(self.files.len() - 1);
        self.unmap(address, size);
        self.mappings.insert(address, Mapping { end, file, offset, readable, writable });
        Ok(())
    }

    /// Takes a range away, which may cut through mappings.
    pub fn unmap(&mut self, address: u64, size: u64) {
        let end = address.saturating_add(size);
        self.cut(address);
        self.cut(end);
        self.mappings.extract_if(address..end, |_, _| true).for_each(drop);
    }

    /// Makes two of any mapping that lies across `address`.
    fn cut(&mut self, address: u64) {
        if let Some((&start, head)) = self.mappings.range_mut(..address).next_back()
            && head.end > address
        {
            let tail = Mapping { offset: head.offset + (address - start), ..*head };
            head.end = address;
            self.mappings.insert(address, tail);
        }
    }

    fn slice(&self, address: u64, len: usize, write: bool) -> Result<VolatileSlice<'_>, Refused> {
        let (start, mapping) = self.mappings.range(..=address).next_back().ok_or(Refused)?;
        let allowed = if write { mapping.writable } else { mapping.readable };
        if !allowed || address >= mapping.end || len as u64 > mapping.end - address {
            return Err(Refused);
        }
        let offset = mapping.offset + (address - start);
        self.files[mapping.file].1.get_slice(offset as usize, len).map_err(|_| Refused)
    }

    pub fn read(&self, address: u64, data: &mut [u8]) -> Result<(), Refused> {
        self.slice(address, data.len(), false)?.copy_to(data);
        Ok(())
    }

    pub fn write(&self, address: u64, data: &[u8]) -> Result<(), Refused> {
        self.slice(address, data.len(), true)?.copy_from(data);
        Ok(())
    }
}
