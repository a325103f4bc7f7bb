//! Memory that the domain gets from Xen while it runs, and gives back.
//!
//! A region has a GiB of the address space to itself, with page tables of its own. Its first pages
//! list its frames, a page for each level 1 table.
//!
//! Invariant: every frame is cleared before Xen has it back, since Xen gives it to others as it is.

use alloc::vec::Vec;
use core::ops::Range;
use core::ptr;

use super::paging::{self, ENTRIES};
use super::xen;
use crate::{Error, Mfn, PAGE_BYTES};

/// The part of the address space that each region has.
pub const SPAN: usize = ENTRIES * TABLE_SPAN;
const TABLE_SPAN: usize = ENTRIES * PAGE_BYTES;

/// Whether Xen has a little memory free. It needs some to let the device reach a page, and
/// crashes the domain if it finds none.
pub fn xen_has_room() -> bool {
    let mut frames = [0; 64];
    // SAFETY: nothing has used the frames.
    xen::take_frames(&mut frames).map(|()| unsafe { xen::give_frames(&mut frames) }).is_ok()
}

/// Mapped memory, until this is dropped.
pub struct Region {
    /// The level 3 table, and this region's entry in it.
    place: (Mfn, usize),
    directory: Mfn,
    /// Each level 1 table, and how many pages it maps.
    tables: Vec<(Mfn, usize)>,
}

/// Puts a new, empty table in an entry of `parent` that has none.
fn new_table(parent: Mfn, index: usize) -> Result<Mfn, Error> {
    let mut frame = [0];
    xen::take_frames(&mut frame)?;
    // SAFETY: the frame is new, and the entry maps nothing before or after.
    unsafe { paging::link(parent, index, Some(Mfn(frame[0]))) }.map(|()| Mfn(frame[0]))
}

/// Takes a table out of its parent, and gives it back with the frames that it maps.
///
/// # Safety
/// Nothing may refer to what it maps.
unsafe fn free_table(parent: Mfn, index: usize, table: Mfn, frames: &mut [u64]) {
    // SAFETY: the caller vouches for the memory, which no TLB holds once it is given back.
    unsafe {
        let unlinked = paging::link(parent, index, None).and_then(|()| paging::flush_tlb());
        unlinked
            .and_then(|()| paging::clear_frame(table))
            .expect("Xen undoes a mapping that it made");
        xen::give_frames(frames);
        xen::give_frames(&mut [table.0]);
    }
}

impl Region {
    /// At least this many bytes, or nothing.
    pub fn new(bytes: usize) -> Result<Self, Error> {
        let pages = bytes.div_ceil(PAGE_BYTES);
        let pages = pages + pages.div_ceil(ENTRIES - 1);
        let place = paging::free_gibibyte().filter(|_| pages <= SPAN / PAGE_BYTES);
        let place = place.ok_or(Error::Exhausted("address space"))?;
        let tables = Vec::with_capacity(pages.div_ceil(ENTRIES));
        let mut region = Self { place, directory: new_table(place.0, place.1)?, tables };
        for first in (0..pages).step_by(ENTRIES) {
            region.extend(ENTRIES.min(pages - first))?;
        }
        Ok(region)
    }

    fn extend(&mut self, pages: usize) -> Result<(), Error> {
        let (index, mut frames) = (self.tables.len(), [0; ENTRIES]);
        let table = new_table(self.directory, index)?;
        self.tables.push((table, 0));
        xen::take_frames(&mut frames[..pages])?;
        // SAFETY: the frames are new. The list's page is mapped by the first table, at the latest now.
        unsafe {
            if !xen_has_room() {
                xen::give_frames(&mut frames[..pages]);
                return Err(Error::Exhausted("memory that Xen will give it"));
            }
            paging::fill(table, &frames[..pages]).expect("Xen maps a domain's own frames");
            self.list(index).write(frames);
        }
        self.tables[index].1 = pages;
        Ok(())
    }

    fn start(&self) -> usize {
        self.place.1 * SPAN
    }

    fn list(&self, index: usize) -> *mut [u64; ENTRIES] {
        ptr::with_exposed_provenance_mut(self.start() + index * PAGE_BYTES)
    }

    /// The addresses that are its owner's to use. They lie within one multiple of [`SPAN`] and the next.
    pub fn addresses(&self) -> Range<usize> {
        let pages: usize = self.tables.iter().map(|(_, pages)| pages).sum();
        self.start() + self.tables.len() * PAGE_BYTES..self.start() + pages * PAGE_BYTES
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        while let Some((table, pages)) = self.tables.pop() {
            let index = self.tables.len();
            let start = ptr::with_exposed_provenance_mut::<u8>(self.start() + index * TABLE_SPAN);
            // SAFETY: the owner is done with the memory, and the lists are in the table that goes last.
            unsafe {
                let mut frames = if pages == 0 { [0; ENTRIES] } else { self.list(index).read() };
                start.write_bytes(0, pages * PAGE_BYTES);
                free_table(self.directory, index, table, &mut frames[..pages]);
            }
        }
        // SAFETY: the directory is empty.
        unsafe { free_table(self.place.0, self.place.1, self.directory, &mut []) };
    }
}
