//! What the GPU needs from the machine around it, and what that machine may watch.

use std::fmt;

/// The machine that the GPU is plugged into.
pub trait Bus {
    /// The time in nanoseconds. It never goes back.
    fn now(&self) -> u64;

    /// Reads system memory. No access crosses a 4 KiB page. If refused, the GPU sees all ones.
    fn dma_read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Refused>;

    /// Writes system memory. No access crosses a 4 KiB page. If refused, the write is lost.
    fn dma_write(&mut self, address: u64, data: &[u8]) -> Result<(), Refused>;

    /// Delivers an MSI.
    fn interrupt(&mut self);

    /// Sees each access once [`Gpu::set_observed`](crate::Gpu::set_observed) has asked for it.
    fn observe(&mut self, _access: &Access) {}

    /// Hears, in words, the cause of each fault and error.
    fn report(&mut self, _what: fmt::Arguments<'_>) {}
}

/// The IOMMU did not let a DMA through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused;

/// One access that the GPU made or received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Who made it.
    pub origin: Origin,
    /// Where it went, after translation.
    pub target: Target,
    /// Its length in bytes.
    pub len: u64,
    /// Whether it was a write.
    pub write: bool,
    /// Whether it was a DMA that did not get through.
    pub refused: bool,
}

/// Where an access went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// This address in VRAM.
    Vram(u64),
    /// This bus address.
    System(u64),
    /// A register.
    Register {
        /// Its offset in BAR0.
        offset: u32,
        /// The value read or written.
        value: u32,
    },
}

/// Who made an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    /// The part of the GPU.
    pub unit: Unit,
    /// The channel that it worked for, if any.
    pub channel: Option<u8>,
    /// The address of the instance block that it worked for, if any.
    pub instance: Option<u64>,
}

impl From<Unit> for Origin {
    fn from(unit: Unit) -> Self {
        Self { unit, channel: None, instance: None }
    }
}

/// A part of the GPU that makes accesses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// The CPU, reaching a register through BAR0.
    Host,
    /// The CPU, through the PRAMIN window.
    Pramin,
    /// The CPU, through BAR1.
    Bar1 {
        /// The offset in the BAR.
        offset: u64,
    },
    /// The CPU, through BAR3.
    Bar3 {
        /// The offset in the BAR.
        offset: u64,
    },
    /// PFIFO, reading a playlist.
    Playlist,
    /// A PBDMA, on a channel's instance block or USERD.
    ChannelState,
    /// A PBDMA, fetching a GPFIFO entry.
    Gpfifo,
    /// A PBDMA, fetching a pushbuffer or working a semaphore.
    Pbdma,
    /// PGRAPH, running a method or a shader.
    Graph,
    /// The copy engine, running a method.
    Copy,
    /// The MMU, reading a directory, a page table or a BAR's instance block.
    PageWalk,
    /// An engine, loading or saving a context.
    ContextSwitch,
    /// FECS, reading a context's mmio list or writing a register that it names.
    MmioList,
}
