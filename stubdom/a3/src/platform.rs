//! The mediator's surroundings on Xen: the GPU's BARs, the rings, and grants.

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::string::{String, ToString};
use core::fmt;
use core::ops::Deref;
use core::sync::atomic::AtomicU32;

use gxen_gf100::channel::POLL_AREA_BYTES;
use gxen_gf100::{Clock, Mmio};
use gxen_grant::ring::{LINK_PAGES, Link, PushError};
use gxen_mediator::{Broken, DMA_PAGES, GrantMap, LinkId, Mapped, Platform};
use gxen_protocol::Raw;
use gxen_protocol::layout::REGISTER_BYTES;
use gxen_stubdom::event::Port;
use gxen_stubdom::grant::{self, DeviceMap};
use gxen_stubdom::pci::Device;
use gxen_stubdom::{DmaMemory, Error, IoMemory, Mapping, PAGE_BYTES, heap, time};

use crate::heaps::Heaps;

/// How many pages are mapped for the GPU between two checks that Xen has memory for that.
const MAPS_PER_CHECK: usize = 1024;

/// A ring's pages, which its two ends keep mapped.
#[derive(Clone)]
struct Pages(Rc<Mapping>);

impl Deref for Pages {
    type Target = [AtomicU32];

    fn deref(&self) -> &[AtomicU32] {
        &self.0
    }
}

struct Channel {
    link: Link<Pages>,
    port: Port,
    throttled: bool,
}

/// What A3 does through Xen.
pub struct Xen {
    registers: IoMemory,
    poll_area: IoMemory,
    bar_bytes: (u64, u64),
    dma: DmaMemory,
    channels: BTreeMap<LinkId, Channel>,
    /// The links that the mediator has dropped, and why, until their backends are closed.
    dropped: BTreeMap<LinkId, String>,
    heaps: Heaps,
    unchecked_maps: usize,
}

impl Xen {
    /// Maps the parts of the GPU that A3 uses.
    pub fn new(device: &Device) -> Result<Self, Error> {
        let (bar0, bar1, bar3) = (device.bar(0)?, device.bar(1)?, device.bar(3)?);
        Ok(Self {
            registers: bar0.map(REGISTER_BYTES as usize)?,
            poll_area: bar1.map(POLL_AREA_BYTES as usize)?,
            bar_bytes: ((bar1.pages * PAGE_BYTES) as u64, (bar3.pages * PAGE_BYTES) as u64),
            dma: DmaMemory::new(DMA_PAGES)?,
            channels: BTreeMap::new(),
            dropped: BTreeMap::new(),
            heaps: Heaps::default(),
            unchecked_maps: 0,
        })
    }

    /// Maps the ring and binds the event channel that a device model has named.
    pub fn open(&mut self, id: LinkId, ring: [u32; LINK_PAGES], port: u32) -> Result<(), Error> {
        let link = Link::backend(Pages(Rc::new(Mapping::grants(id, ring)?)));
        self.channels.insert(id, Channel { link, port: Port::bind(id, port)?, throttled: false });
        Ok(())
    }

    /// Lets go of all that a device model has shared.
    pub fn close(&mut self, id: LinkId) {
        self.channels.remove(&id);
        self.dropped.remove(&id);
    }

    /// Gives Xen the link's heap, as soon as the mediator has done with it.
    pub fn withdraw(&mut self, id: LinkId) {
        self.heaps.withdraw(id);
    }

    /// Whether a device model has closed its event channel, or died.
    pub fn hung_up(&self, id: LinkId) -> bool {
        self.channels.get(&id).is_some_and(|channel| !channel.port.is_connected())
    }

    /// The links that have signalled, but for the throttled ones.
    pub fn take_signals(&self) -> impl Iterator<Item = LinkId> {
        self.channels.iter().filter(|(_, c)| !c.throttled && c.port.take()).map(|(&id, _)| id)
    }

    /// A link that the mediator has dropped, with its reason.
    pub fn take_dropped(&mut self) -> Option<(LinkId, String)> {
        self.dropped.pop_first()
    }
}

/// An offset outside the mapping reads as all ones, as it would on the bus.
impl Mmio for Xen {
    fn read(&mut self, offset: u32) -> u32 {
        self.registers.read(offset as usize).unwrap_or(u32::MAX)
    }

    fn write(&mut self, offset: u32, value: u32) {
        self.dma.synchronise();
        self.registers.write(offset as usize, value);
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        self.registers.read(offset as usize).unwrap_or(u8::MAX)
    }

    fn write_byte(&mut self, offset: u32, value: u8) {
        self.registers.write(offset as usize, value);
    }
}

impl Clock for Xen {
    fn now(&self) -> u64 {
        time::now()
    }

    fn relax(&mut self) {
        // The GPU answers in microseconds, and a guest given this CPU may keep it for milliseconds.
        core::hint::spin_loop();
    }
}

impl Platform for Xen {
    fn bar_bytes(&self) -> (u64, u64) {
        self.bar_bytes
    }

    fn poll_read(&mut self, offset: u32) -> u32 {
        self.poll_area.read(offset as usize).unwrap_or(u32::MAX)
    }

    fn poll_write(&mut self, offset: u32, value: u32) {
        self.dma.synchronise();
        self.poll_area.write(offset as usize, value);
    }

    fn dma(&mut self) -> &mut [u8] {
        self.dma.bytes()
    }

    fn dma_bus(&self, page: usize) -> u64 {
        self.dma.bus_address(page)
    }

    fn receive(&mut self, link: LinkId) -> Result<Option<Raw>, Broken> {
        self.channels.get_mut(&link).map_or(Ok(None), |c| c.link.rx.pop().map_err(|_| Broken))
    }

    fn send(&mut self, link: LinkId, event: Raw) -> Result<bool, Broken> {
        match self.channels.get_mut(&link).map(|channel| channel.link.tx.push(event)) {
            Some(Ok(())) => Ok(true),
            Some(Err(PushError::Full)) | None => Ok(false),
            Some(Err(PushError::BadIndex(_))) => Err(Broken),
        }
    }

    fn unconsumed(&mut self, link: LinkId) -> Result<u32, Broken> {
        self.channels.get(&link).map_or(Ok(0), |c| c.link.tx.unconsumed().map_err(|_| Broken))
    }

    fn notify(&mut self, link: LinkId) {
        if let Some(channel) = self.channels.get(&link) {
            channel.port.notify();
        }
    }

    fn throttle(&mut self, link: LinkId, on: bool) {
        if let Some(channel) = self.channels.get_mut(&link) {
            channel.throttled = on;
            channel.port.set_masked(on);
        }
    }

    fn disconnect(&mut self, link: LinkId, why: fmt::Arguments<'_>) {
        self.channels.remove(&link);
        self.dropped.insert(link, why.to_string());
    }

    fn map_grants(&mut self, domain: u16, batch: &mut [GrantMap]) {
        self.unchecked_maps += batch.len();
        if self.unchecked_maps >= MAPS_PER_CHECK {
            if !heap::xen_has_room() {
                return;
            }
            self.unchecked_maps = 0;
        }
        let done = |item: &mut GrantMap, result: Result<DeviceMap, Error>| {
            item.mapped = result.ok().map(|DeviceMap { handle, bus }| Mapped { handle, bus });
        };
        grant::map_for_device(domain, batch, |item| item.reference, done);
    }

    fn unmap_grants(&mut self, batch: &[Mapped]) {
        let maps = batch.iter().map(|&Mapped { handle, bus }| DeviceMap { handle, bus });
        if let Err(error) = grant::unmap_for_device(maps) {
            log::error!("cannot unmap a guest's page: {error}");
        }
    }

    fn read_grant(&mut self, domain: u16, reference: u32, offset: u16, into: &mut [u8]) -> bool {
        grant::copy_from(domain, reference, offset, into).is_ok()
    }

    fn open_heap(&mut self, link: LinkId, bytes: u64) -> bool {
        self.heaps.open(link, bytes)
    }

    fn use_heap(&mut self, link: Option<LinkId>) {
        self.heaps.allocate_from(link);
    }

    fn close_heap(&mut self, link: LinkId) {
        self.heaps.close(link);
    }

    fn log(&mut self, line: fmt::Arguments<'_>) {
        log::info!("{line}");
    }
}
