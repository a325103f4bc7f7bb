//! The heaps. An image that never calls [`init`] has none, and maps none of its spare memory.
//!
//! Besides the main heap there can be an [`Annex`] for each peer. What one peer makes the image
//! hold then takes no room from another, and all of it goes back to Xen with that peer.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr;

use talc::{TalcCell, source::Manual};

use super::paging;
pub use super::region::xen_has_room;
use super::region::{Region, SPAN};
use crate::{Error, PAGE_BYTES};

type Talc = TalcCell<Manual>;

struct Heaps {
    main: Talc,
    /// By the part of the address space that each manages. The first is not used.
    annexes: [Cell<Option<&'static Talc>>; paging::ENTRIES],
    /// The annex that new blocks come from.
    current: Cell<usize>,
}

// SAFETY: an image has one vCPU, and nothing interrupts it.
unsafe impl Sync for Heaps {}

impl Heaps {
    fn get(&self, index: usize) -> &Talc {
        self.annexes[index].get().unwrap_or(&self.main)
    }
}

// SAFETY: each call goes straight to talc, whose contract is the same, and a block's address
// names the heap that it came from.
unsafe impl GlobalAlloc for Heaps {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { self.get(self.current.get()).alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe { self.get(block.addr() / SPAN).dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { self.get(block.addr() / SPAN).realloc(block, layout, size) }
    }
}

#[cfg_attr(panic = "abort", global_allocator)]
static HEAPS: Heaps = Heaps {
    main: TalcCell::new(Manual),
    annexes: [const { Cell::new(None) }; paging::ENTRIES],
    current: Cell::new(0),
};

/// Makes a heap of the domain's spare memory. About 32 MiB of other memory can be mapped afterwards.
pub fn init() -> Result<(), Error> {
    init_within(usize::MAX)
}

/// The same with at most this many bytes. The rest goes back to Xen, to be had again as annexes.
pub fn init_within(bytes: usize) -> Result<(), Error> {
    // SAFETY: the memory is mapped, and nothing else will use it.
    unsafe { claim(&HEAPS.main, paging::take_spare(bytes / PAGE_BYTES)?) }
}

/// # Safety
/// The memory must be the heap's alone, for as long as that is used.
unsafe fn claim(heap: &Talc, memory: Range<usize>) -> Result<(), Error> {
    // SAFETY: as the caller promises.
    let end = unsafe { heap.claim(ptr::with_exposed_provenance_mut(memory.start), memory.len()) };
    end.map(drop).ok_or(Error::Exhausted("memory for a heap"))
}

/// Bytes that all heaps have given out.
pub fn used_bytes() -> usize {
    let heaps = HEAPS.annexes.iter().filter_map(Cell::get).chain([&HEAPS.main]);
    heaps.map(|heap| heap.counters().allocated_bytes).sum()
}

/// Bytes that the main heap can still give out.
pub fn free_bytes() -> usize {
    HEAPS.main.counters().available_bytes
}

/// Has new blocks come from an annex, or from the main heap again.
pub fn allocate_from(annex: Option<&Annex>) {
    HEAPS.current.set(annex.map_or(0, |annex| annex.index));
}

/// A further heap, in memory that Xen has back once this is dropped with no block in use.
pub struct Annex {
    region: ManuallyDrop<Region>,
    index: usize,
}

impl Annex {
    /// An annex with room for this many bytes, if Xen gives the domain that much more.
    pub fn new(bytes: usize) -> Result<Self, Error> {
        let region = Region::new(bytes.saturating_add(PAGE_BYTES))?;
        let Range { start, end } = region.addresses();
        let place = ptr::with_exposed_provenance_mut::<Talc>(start);
        // SAFETY: the region is mapped and unused, and is dropped only once the heap is forgotten.
        let heap = unsafe {
            place.write(TalcCell::new(Manual));
            claim(&*place, start + size_of::<Talc>()..end).map(|()| &*place)
        }?;
        HEAPS.annexes[start / SPAN].set(Some(heap));
        Ok(Self { region: ManuallyDrop::new(region), index: start / SPAN })
    }
}

impl Drop for Annex {
    fn drop(&mut self) {
        let left = HEAPS.get(self.index).counters().allocated_bytes;
        if left > 0 {
            return log::error!("{left} bytes outlive their heap, which is kept");
        }
        HEAPS.annexes[self.index].set(None);
        // SAFETY: no block is in the region, the heap is forgotten, and this is the field's last use.
        unsafe { ManuallyDrop::drop(&mut self.region) };
    }
}
