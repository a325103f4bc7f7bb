//! The heap. An image that never calls [`init`] has none, and maps none of its spare memory.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

use talc::{TalcCell, source::Manual};

use super::paging;
use crate::Error;

struct Heap(TalcCell<Manual>);

// SAFETY: an image has one vCPU, and nothing interrupts it.
unsafe impl Sync for Heap {}

// SAFETY: each call goes straight to talc, whose contract is the same.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { self.0.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as the caller promises.
        unsafe { self.0.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as the caller promises.
        unsafe { self.0.realloc(block, layout, size) }
    }
}

#[cfg_attr(panic = "abort", global_allocator)]
static HEAP: Heap = Heap(TalcCell::new(Manual));

/// Makes a heap of the domain's spare memory. About 32 MiB of other memory can be mapped afterwards.
pub fn init() -> Result<(), Error> {
    let spare = paging::take_spare()?;
    // SAFETY: the memory is mapped, and nothing else will use it.
    let end = unsafe { HEAP.0.claim(ptr::with_exposed_provenance_mut(spare.start), spare.len()) };
    end.map(drop).ok_or(Error::Exhausted("memory for a heap"))
}

/// Bytes that the heap has given out.
pub fn used_bytes() -> usize {
    HEAP.0.counters().allocated_bytes
}

/// Bytes that the heap can still give out.
pub fn free_bytes() -> usize {
    HEAP.0.counters().available_bytes
}
