//! What the mediator needs from the domain that it runs in.

use std::fmt;

use gxen_gf100::{Clock, Mmio};
use gxen_protocol::Raw;

/// Pages of A3's own memory that the GPU reads and writes.
pub const DMA_PAGES: usize = 136;

/// A device model's link: the id of its domain.
pub type LinkId = u16;

/// The peer has left a ring index where it cannot be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Broken;

/// A guest page that the GPU can reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapped {
    /// Xen's handle of the mapping.
    pub handle: u32,
    /// The address that the GPU uses.
    pub bus: u64,
}

/// One grant in a batch to map.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrantMap {
    /// The entry in the guest's grant table.
    pub reference: u32,
    /// The result; stays `None` if Xen refuses.
    pub mapped: Option<Mapped>,
}

/// A3's surroundings: the GPU, the rings to the device models, and grants.
pub trait Platform: Mmio + Clock {
    /// The sizes of the real BAR1 and BAR3.
    fn bar_bytes(&self) -> (u64, u64);
    /// Reads a word of the poll area, which is the first 512 KiB of BAR1.
    fn poll_read(&mut self, offset: u32) -> u32;
    /// Writes a word of the poll area, after all earlier writes to [`dma`](Self::dma).
    fn poll_write(&mut self, offset: u32, value: u32);

    /// [`DMA_PAGES`] pages of memory. Each call shows what the GPU has written by then.
    fn dma(&mut self) -> &mut [u8];
    /// The address at which the GPU finds one of those pages.
    fn dma_bus(&self, page: usize) -> u64;

    /// Copies the next request out of a ring and consumes it.
    fn receive(&mut self, link: LinkId) -> Result<Option<Raw>, Broken>;
    /// Puts an event on a ring, without signalling. False if the ring is full.
    fn send(&mut self, link: LinkId, event: Raw) -> Result<bool, Broken>;
    /// How many events the device model has yet to consume.
    fn unconsumed(&mut self, link: LinkId) -> Result<u32, Broken>;
    /// Signals a device model.
    fn notify(&mut self, link: LinkId);
    /// While `on`, this link's signals must not wake A3.
    fn throttle(&mut self, link: LinkId, on: bool);
    /// The mediator has detached this link and freed all that it held: close the backend.
    fn disconnect(&mut self, link: LinkId, why: fmt::Arguments<'_>);

    /// Maps grants of `domain` for the GPU alone, to read and write.
    fn map_grants(&mut self, domain: u16, batch: &mut [GrantMap]);
    /// Unmaps them. On return the GPU can no longer reach the pages.
    fn unmap_grants(&mut self, batch: &[Mapped]);
    /// Copies bytes out of one granted page. False if Xen refuses.
    fn read_grant(&mut self, domain: u16, reference: u32, offset: u16, into: &mut [u8]) -> bool;

    /// Sets memory aside for a link's guest. False if there is not that much.
    fn open_heap(&mut self, _link: LinkId, _bytes: u64) -> bool {
        true
    }
    /// Has new allocations come out of that memory, or out of A3's own again.
    fn use_heap(&mut self, _link: Option<LinkId>) {}
    /// Gives the memory back, now that nothing is left in it.
    fn close_heap(&mut self, _link: LinkId) {}

    /// Writes a line of A3's log. The mediator limits each guest's lines itself.
    fn log(&mut self, line: fmt::Arguments<'_>);
}
