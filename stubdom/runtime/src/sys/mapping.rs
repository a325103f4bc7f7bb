//! Memory that another domain or a device can change: reached only as atomics or volatile values.

use core::ops::{Deref, Range};
use core::sync::atomic::AtomicU32;
use core::{ptr, slice};

use super::hypercall::{DOMID_IO, DOMID_SELF};
use super::paging::{self, Frames, Kind, Window};
use super::xen::{self, GNTMAP_HOST, GNTTABOP_MAP, GNTTABOP_UNMAP, MapGrant, UnmapGrant};
use crate::{DomainId, Error, Gfn, Mfn, PAGE_BYTES};

const PAGE_WORDS: usize = PAGE_BYTES / 4;
/// The most grants in one [`Mapping`].
const MAX_GRANTS: usize = 4;

/// Pages of this domain that it can grant to another. They start cleared.
#[repr(C, align(4096))]
pub struct SharedPages<const N: usize>([[AtomicU32; PAGE_WORDS]; N]);

impl<const N: usize> SharedPages<N> {
    /// The pages, for a `static`.
    #[expect(clippy::new_without_default, reason = "only a static can be shared")]
    pub const fn new() -> Self {
        Self([const { [const { AtomicU32::new(0) }; PAGE_WORDS] }; N])
    }

    /// Their words.
    pub fn words(&'static self) -> &'static [AtomicU32] {
        self.0.as_flattened()
    }

    pub(crate) fn frames(&'static self) -> [Mfn; N] {
        self.0.each_ref().map(|page| paging::own_frame(page.as_ptr().addr()))
    }
}

/// Pages of another domain, or of Xen, mapped until this is dropped.
pub struct Mapping {
    window: Window,
    /// How to undo the grants among them.
    grants: Option<heapless::Vec<UnmapGrant, MAX_GRANTS>>,
}

impl Mapping {
    /// Maps pages that `domain` has granted, all or none.
    pub fn grants<const N: usize>(domain: DomainId, references: [u32; N]) -> Result<Self, Error> {
        const { assert!(N <= MAX_GRANTS) };
        let window = Window::open(N)?;
        let start = window.addresses().start;
        let address = |page: usize| (start + page * PAGE_BYTES) as u64;
        let mut ops: [_; N] = core::array::from_fn(|page| {
            MapGrant::new(domain, references[page], GNTMAP_HOST, address(page))
        });
        // SAFETY: the window is unmapped. Xen makes grant mappings non-executable.
        let called = unsafe { xen::grant_ops(GNTTABOP_MAP, &mut ops) };
        let undo = ops.iter().enumerate().filter_map(|(page, op)| {
            op.result().ok().map(|(handle, _)| UnmapGrant::new(handle, address(page), 0))
        });
        let mapping = Self { window, grants: Some(undo.collect()) };
        called?;
        ops.iter().try_for_each(|op| op.result().map(drop))?;
        Ok(mapping)
    }

    /// Maps a page of `guest`'s RAM.
    pub(crate) fn guest_page(guest: DomainId, Gfn(frame): Gfn) -> Result<Self, Error> {
        assert_ne!(guest, DOMID_SELF);
        Self::frames(Frames::Guest(guest), 1, |window, owner| {
            // SAFETY: the window is new, and another domain's frame holds no object of ours.
            unsafe { window.map(owner, [frame], Kind::Data) }
        })
    }

    /// Maps frames of one of `guest`'s resources, which `resource` names by type and number.
    pub(crate) fn resource(
        action: &'static str,
        guest: DomainId,
        resource: (u16, u32),
        frames: Range<u64>,
    ) -> Result<Self, Error> {
        const CHUNK: usize = 32;
        let mut failure = Ok(());
        let chunks = frames.clone().step_by(CHUNK).map_while(|first| {
            let (mut chunk, count) = ([0; CHUNK], CHUNK.min((frames.end - first) as usize));
            failure = xen::acquire_resource(action, guest, resource, first, &mut chunk[..count]);
            failure.is_ok().then(|| chunk.into_iter().take(count))
        });
        let mapping =
            Self::frames(Frames::Machine(guest), frames.clone().count(), |window, owner| {
                // SAFETY: the window is new, and Xen has just named these frames as the resource's.
                unsafe { window.map(owner, chunks.flatten(), Kind::Data) }
            });
        failure.and(mapping)
    }

    /// Maps this domain's grant table, as far as its first frame.
    pub(crate) fn own_grant_table() -> Result<Self, Error> {
        // SAFETY: Xen allocated the frame.
        unsafe { Self::xen_page(xen::own_grant_frame()?) }
    }

    /// # Safety
    /// The frame must be one that Xen shares with this domain.
    pub(super) unsafe fn xen_page(Mfn(frame): Mfn) -> Result<Self, Error> {
        Self::frames(Frames::Machine(DOMID_SELF), 1, |window, owner| {
            // SAFETY: the window is new, and the caller vouches for the frame.
            unsafe { window.map(owner, [frame], Kind::Data) }
        })
    }

    fn frames(
        owner: Frames,
        pages: usize,
        fill: impl FnOnce(&Window, Frames) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mapping = Self { window: Window::open(pages)?, grants: None };
        fill(&mapping.window, owner).map(|()| mapping)
    }
}

impl Deref for Mapping {
    type Target = [AtomicU32];

    fn deref(&self) -> &[AtomicU32] {
        let bytes = self.window.addresses();
        // SAFETY: every page of the window is mapped while `self` lives, and atomics bear any change.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(bytes.start), bytes.len() / 4) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let result = match &mut self.grants {
            // SAFETY: no borrow of the pages outlives `self`. Xen flushes the TLB.
            Some(ops) => unsafe { xen::grant_ops(GNTTABOP_UNMAP, ops) }
                .and_then(|()| ops.iter().try_for_each(UnmapGrant::result)),
            // SAFETY: no borrow of the pages outlives `self`.
            None => unsafe { self.window.unmap() },
        };
        result.expect("Xen undoes a mapping that it made");
    }
}

/// A device's memory, mapped uncached. Each call is one access of exactly that width.
pub struct IoMemory(Mapping);

/// The widths at which a device is accessed.
pub trait Word: Copy {}
impl Word for u8 {}
impl Word for u16 {}
impl Word for u32 {}
impl Word for u64 {}

impl IoMemory {
    /// Maps I/O memory that the domain has permission for.
    pub(crate) fn map(Mfn(first): Mfn, pages: usize) -> Result<Self, Error> {
        let mapping = Mapping::frames(Frames::Machine(DOMID_IO), pages, |window, owner| {
            // SAFETY: the window is new, and Xen maps no RAM in the name of `DOMID_IO`.
            unsafe { window.map(owner, first.., Kind::Device) }
        });
        mapping.map(Self)
    }

    /// Reads at `offset`, unless that is outside the mapping or misaligned.
    #[inline]
    pub fn read<T: Word>(&self, offset: usize) -> Option<T> {
        // SAFETY: the pointer is mapped and aligned, and any bits are a valid `Word`.
        self.pointer(offset).map(|pointer: *mut T| unsafe { pointer.read_volatile() })
    }

    /// Writes at `offset`, unless that is outside the mapping or misaligned.
    #[inline]
    pub fn write<T: Word>(&self, offset: usize, value: T) -> Option<()> {
        // SAFETY: the pointer is mapped and aligned, and no Rust object lives there.
        self.pointer(offset).map(|pointer: *mut T| unsafe { pointer.write_volatile(value) })
    }

    fn pointer<T>(&self, offset: usize) -> Option<*mut T> {
        let bytes = self.0.window.addresses();
        let valid = offset < bytes.len() && offset.is_multiple_of(size_of::<T>());
        valid.then(|| ptr::with_exposed_provenance_mut(bytes.start + offset))
    }
}
