//! Grants: this domain's own pages offered to a peer, and a peer's pages opened to the device.
//!
//! Threat: a peer names grants that are bad, read-only or another domain's. Each result is checked
//! by itself, and only what Xen mapped is ever unmapped.

use core::sync::atomic::Ordering;

use gxen_grant::table::{Access, RESERVED_ENTRIES, Table};
use spin::Once;

pub use crate::sys::xen::copy_from_grant as copy_from;
use crate::sys::xen::{self, MapGrant, UnmapGrant};
use crate::{DomainId, Error, Mapping, SharedPages};

/// The entry of this domain's table that pcifront uses.
pub(crate) const PCI_REFERENCE: u32 = RESERVED_ENTRIES;
/// The first entry that an image may use.
pub const FIRST_REFERENCE: u32 = PCI_REFERENCE + 1;
/// Operations in one hypercall.
const BATCH: usize = 256;

static TABLE: Once<Mapping> = Once::new();

/// Clears `pages` and grants them to `peer`, in the entries from `first` on.
///
/// Fails, and leaves the pages as they are, while an earlier peer still has any of them mapped.
pub fn share<const N: usize>(
    pages: &'static SharedPages<N>,
    peer: DomainId,
    first: u32,
) -> Result<[u32; N], Error> {
    let table = Table::new(TABLE.try_call_once(Mapping::own_grant_table)?, 0);
    let references = core::array::from_fn(|page| first + page as u32);
    references.iter().try_for_each(|&reference| table.revoke(reference))?;
    pages.words().iter().for_each(|word| word.store(0, Ordering::Relaxed));
    for (reference, frame) in references.into_iter().zip(pages.frames()) {
        let frame = frame.0.try_into().map_err(|_| Error::Exhausted("memory below 16 TiB"))?;
        table.grant(reference, peer, frame, Access::ReadWrite)?;
    }
    Ok(references)
}

/// A peer's page that this domain's device can read and write, and its processor cannot.
#[derive(Clone, Copy, Debug)]
pub struct DeviceMap {
    /// Xen's handle of the mapping.
    pub handle: u32,
    /// The address that the device uses.
    pub bus: u64,
}

/// Maps the grant that each item names, and hands each its own result.
pub fn map_for_device<T>(
    peer: DomainId,
    items: &mut [T],
    reference: impl Fn(&T) -> u32,
    mut done: impl FnMut(&mut T, Result<DeviceMap, Error>),
) {
    for items in items.chunks_mut(BATCH) {
        let mut ops: heapless::Vec<_, BATCH> =
            items.iter().map(|item| MapGrant::for_device(peer, reference(item))).collect();
        // If the call fails, the operations that it did not reach keep a failing status.
        let _ = xen::map_for_device(&mut ops);
        for (item, op) in items.iter_mut().zip(&ops) {
            done(item, op.result().map(|(handle, bus)| DeviceMap { handle, bus }));
        }
    }
}

/// Takes pages away from the device. The IOMMU has forgotten them on return.
pub fn unmap_for_device(maps: impl IntoIterator<Item = DeviceMap>) -> Result<(), Error> {
    let mut all = maps.into_iter().map(|map| UnmapGrant::for_device(map.handle, map.bus));
    let mut result = Ok(());
    loop {
        let mut ops: heapless::Vec<_, BATCH> = all.by_ref().take(BATCH).collect();
        if ops.is_empty() {
            return result;
        }
        let called = xen::unmap_for_device(&mut ops);
        result = result.and(called).and(ops.iter().try_for_each(UnmapGrant::result));
    }
}
