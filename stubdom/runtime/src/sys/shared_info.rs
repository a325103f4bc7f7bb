//! The page in which Xen posts events and the time, with every field an atomic.

use core::mem::offset_of;
use core::sync::atomic::{AtomicI8, AtomicU8, AtomicU32, AtomicU64};

use spin::Once;

use super::mapping::Mapping;
use crate::{Error, Mfn};

/// The start of Xen's `shared_info`.
#[repr(C)]
pub struct SharedInfo {
    pub vcpu: Vcpu,
    _other_vcpus: [Vcpu; 31],
    /// A bit for each event channel.
    pub pending: [AtomicU64; 64],
    /// A bit for each event channel that must not wake the domain.
    pub masked: [AtomicU64; 64],
}

/// Xen's `vcpu_info`.
#[repr(C)]
pub struct Vcpu {
    pub upcall_pending: AtomicU8,
    pub upcall_mask: AtomicU8,
    /// A bit for each word of `pending` that has already woken the domain.
    pub pending_words: AtomicU64,
    pub fault_address: AtomicU64,
    _padding: AtomicU64,
    /// Odd while Xen rewrites the four fields below.
    pub time_version: AtomicU32,
    pub tsc_timestamp: AtomicU64,
    pub system_time: AtomicU64,
    pub tsc_multiplier: AtomicU32,
    pub tsc_shift: AtomicI8,
}

const _: () = {
    assert!(size_of::<Vcpu>() == size_of::<xen_sys::vcpu_info>());
    assert!(offset_of!(Vcpu, time_version) == offset_of!(xen_sys::vcpu_info, time));
    assert!(offset_of!(SharedInfo, masked) == offset_of!(xen_sys::shared_info, evtchn_mask));
};

static PAGE: Once<Mapping> = Once::new();

/// Maps the page, which the start info names.
pub(super) fn init(frame: Mfn) -> Result<(), Error> {
    // SAFETY: Xen shares this frame with the domain.
    PAGE.try_call_once(|| unsafe { Mapping::xen_page(frame) }).map(drop)
}

/// The page.
#[inline]
pub fn get() -> &'static SharedInfo {
    let page = PAGE.get().expect("the shared info is mapped at boot");
    // SAFETY: the page is aligned, larger than the structure and mapped for good.
    unsafe { &*page.as_ptr().cast() }
}
