//! Memory of this domain that its device reads and writes.

use alloc::alloc::{Layout, alloc_zeroed};
use core::arch::asm;
use core::ptr::NonNull;

use super::paging;
use crate::{Error, PAGE_BYTES};

/// Pages from the heap, never freed: the device may write them for as long as the domain lives.
pub struct DmaMemory(NonNull<[u8]>);

impl DmaMemory {
    /// This many cleared pages.
    pub fn new(pages: usize) -> Result<Self, Error> {
        let bytes = pages.max(1).saturating_mul(PAGE_BYTES);
        let layout = Layout::from_size_align(bytes, PAGE_BYTES).ok();
        // SAFETY: the layout is not empty.
        let start = layout.and_then(|layout| NonNull::new(unsafe { alloc_zeroed(layout) }));
        let start = start.ok_or(Error::Exhausted("memory for DMA"))?;
        Ok(Self(NonNull::slice_from_raw_parts(start, bytes)))
    }

    /// The bytes, with all that the device has written by now. Use only those that it is done with.
    pub fn bytes(&mut self) -> &mut [u8] {
        self.synchronise();
        // SAFETY: the memory is this value's alone, and any bits are valid bytes.
        unsafe { self.0.as_mut() }
    }

    /// Keeps the compiler from moving any access to the bytes across this point. The processor
    /// itself keeps them in order with the uncached accesses that start and follow the device.
    #[inline]
    pub fn synchronise(&mut self) {
        // SAFETY: there is no instruction.
        unsafe {
            asm!("/* {} */", in(reg) self.0.as_ptr().cast::<u8>(), options(nostack, preserves_flags))
        };
    }

    /// The address at which the device finds a page.
    pub fn bus_address(&self, page: usize) -> u64 {
        assert!(page < self.0.len() / PAGE_BYTES);
        paging::own_frame(self.0.addr().get() + page * PAGE_BYTES).0 * PAGE_BYTES as u64
    }
}
