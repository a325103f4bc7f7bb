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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    const PAGE: u64 = 4096;

    /// A nameless file whose pages each start with their number.
    fn numbered(name: &str, pages: u8) -> File {
        let path = std::env::temp_dir().join(format!("gxen-ram-{}-{name}", std::process::id()));
        let file = File::create_new(&path).unwrap();
        std::fs::remove_file(path).unwrap();
        file.set_len(u64::from(pages) * PAGE).unwrap();
        (0..pages).for_each(|page| file.write_all_at(&[page], u64::from(page) * PAGE).unwrap());
        file
    }

    fn byte(ram: &Ram, address: u64) -> Option<u8> {
        let mut data = [0];
        ram.read(address, &mut data).ok().map(|()| data[0])
    }

    #[test]
    fn many_mappings_share_one_file() {
        let (mut ram, file) = (Ram::default(), numbered("many", 4));
        for page in 0..20_000 {
            let backing = (file.try_clone().unwrap(), page % 4 * PAGE);
            ram.map(page * PAGE, PAGE, backing, (true, true)).unwrap();
        }
        assert_eq!((ram.files.len(), byte(&ram, 19_999 * PAGE)), (1, Some(3)));
        ram.unmap(0, u64::MAX);
        assert!(ram.mappings.is_empty());
    }

    #[test]
    fn an_unmap_cuts_through_a_mapping() {
        let mut ram = Ram::default();
        ram.map(PAGE, 3 * PAGE, (numbered("cut", 4), PAGE), (true, true)).unwrap();
        ram.unmap(2 * PAGE, PAGE);
        let seen = [0, 1, 2, 3, 4].map(|page| byte(&ram, page * PAGE));
        assert_eq!(seen, [None, Some(1), None, Some(3), None]);
        assert_eq!(ram.read(2 * PAGE - 1, &mut [0; 2]), Err(Refused));
    }

    #[test]
    fn rights_and_the_end_of_the_file_are_kept() {
        let (mut ram, file) = (Ram::default(), numbered("rights", 2));
        ram.map(0, PAGE, (file.try_clone().unwrap(), PAGE), (true, false)).unwrap();
        assert_eq!((ram.write(0, &[9]), byte(&ram, 0)), (Err(Refused), Some(1)));
        assert!(ram.map(PAGE, 2 * PAGE, (file, PAGE), (true, true)).is_err());
    }
}
