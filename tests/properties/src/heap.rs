//! Counts the heap of this thread's mediator, as the allocator in A3's image would give it out.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use gxen_machine::in_a3;

/// That allocator adds a word to each block, and rounds the sum up to four words.
const TAG_BYTES: usize = 8;
const UNIT_BYTES: usize = 32;

thread_local! {
    static USED: Cell<u64> = const { Cell::new(0) };
    static PEAK: Cell<u64> = const { Cell::new(0) };
}

/// Bytes in use.
pub fn used() -> u64 {
    USED.get()
}

/// The most bytes in use since the last call. A block that grows counts twice as it moves.
pub fn take_peak() -> u64 {
    PEAK.replace(used())
}

fn charge(layout: Layout) -> u64 {
    if in_a3() { (layout.size() + TAG_BYTES).next_multiple_of(UNIT_BYTES) as u64 } else { 0 }
}

fn count(layout: Layout) {
    USED.set(used() + charge(layout));
    PEAK.set(PEAK.get().max(used()));
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: each call goes to the system's allocator unchanged, and counting never allocates.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout);
        // SAFETY: as the caller promises.
        unsafe { System.alloc(layout) }
    }

    // The system's own leaves guests' RAM untouched until it is used.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout);
        // SAFETY: as the caller promises.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        USED.set(used().saturating_sub(charge(layout)));
        // SAFETY: as the caller promises.
        unsafe { System.dealloc(block, layout) }
    }
}
