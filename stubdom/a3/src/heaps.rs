//! The heap of each link.
//!
//! Threat: a device model reconnects again and again. Getting a heap from Xen and giving it back
//! takes time by its size, so a heap is kept until dom0 withdraws its link's orders.

use alloc::collections::BTreeMap;

use gxen_mediator::LinkId;
use gxen_stubdom::heap::{self, Annex};

struct Heap {
    annex: Annex,
    bytes: u64,
    /// Whether the mediator has blocks in it, and whether dom0's orders stand.
    open: bool,
    ordered: bool,
}

#[derive(Default)]
pub struct Heaps(BTreeMap<LinkId, Heap>);

impl Heaps {
    /// Gives the link an empty heap of this size. False if Xen has no memory for it.
    pub fn open(&mut self, link: LinkId, bytes: u64) -> bool {
        let kept = self.0.remove(&link).filter(|heap| heap.bytes == bytes).map(|heap| heap.annex);
        let annex = kept.map_or_else(|| Annex::new(bytes as usize), Ok);
        annex
            .map(|annex| self.0.insert(link, Heap { annex, bytes, open: true, ordered: true }))
            .is_ok()
    }

    /// Has new blocks come from the link's heap, or from A3's own again.
    pub fn allocate_from(&self, link: Option<LinkId>) {
        heap::allocate_from(link.and_then(|link| self.0.get(&link)).map(|heap| &heap.annex));
    }

    /// The mediator has nothing left in the link's heap.
    pub fn close(&mut self, link: LinkId) {
        self.release(link, |heap| heap.open = false);
    }

    /// dom0 has withdrawn the link's orders.
    pub fn withdraw(&mut self, link: LinkId) {
        self.release(link, |heap| heap.ordered = false);
    }

    fn release(&mut self, link: LinkId, change: impl FnOnce(&mut Heap)) {
        let Some(heap) = self.0.get_mut(&link) else { return };
        change(heap);
        if !heap.open && !heap.ordered {
            self.0.remove(&link);
        }
    }
}
