//! The registers that the driver uses, as offsets in BAR0.
//!
//! They are declared here and not shared with A3, so that a wrong constant there shows as a
//! failing test.

/// The chip's identity.
pub const CHIP_ID: u32 = 0x0;
/// Units with an interrupt pending.
pub const INTERRUPTS: u32 = 0x100;
/// 1 lets the GPU interrupt.
pub const INTERRUPT_ENABLE: u32 = 0x140;
/// Running units; clearing a bit resets one.
pub const ENABLE: u32 = 0x200;
/// Running PBDMAs.
pub const PBDMA_ENABLE: u32 = 0x204;
/// Units that may interrupt.
pub const INTERRUPT_MASK: u32 = 0x640;
/// PFIFO's bit in those registers.
pub const UNIT_FIFO: u32 = 1 << 8;
/// PGRAPH's.
pub const UNIT_GRAPH: u32 = 1 << 12;
/// A write lets the next MSI go.
pub const MSI_REARM: u32 = 0x8_8704;

/// The VRAM address that PRAMIN shows, shifted right by 16.
pub const WINDOW: u32 = 0x1700;
/// Where PRAMIN is.
pub const PRAMIN: u32 = 0x70_0000;
/// BAR1's instance block.
pub const BAR1_INSTANCE: u32 = 0x1704;
/// BAR3's instance block.
pub const BAR3_INSTANCE: u32 = 0x1714;
/// Flushes writes through the BARs.
pub const BAR_FLUSH: u32 = 0x7_0000;
/// The number of memory partitions.
pub const PARTITIONS: u32 = 0x2_2438;
/// The first partition's size in MiB.
pub const PARTITION_MIB: u32 = 0x11_020c;

/// The system page that the GPU reads to flush its writes.
pub const FLUSH_PAGE: u32 = 0x10_0c10;
/// The state of the TLB's flush queue.
pub const TLB_STATUS: u32 = 0x10_0c80;
/// The directory to flush.
pub const TLB_DIRECTORY: u32 = 0x10_0cb8;
/// Starts a flush.
pub const TLB_FLUSH: u32 = 0x10_0cbc;

/// PFIFO's pending interrupts.
pub const FIFO_INTERRUPTS: u32 = 0x2100;
/// Those that are enabled.
pub const FIFO_INTERRUPT_ENABLE: u32 = 0x2140;
/// Turns PFIFO on.
pub const FIFO_ENABLE: u32 = 0x2200;
/// PFIFO's own copy of [`PBDMA_ENABLE`].
pub const FIFO_PBDMAS: u32 = 0x2204;
/// The PBDMA that feeds each engine, a word each.
pub const ENGINE_PBDMA: u32 = 0x2208;
/// Where the poll area is in BAR1.
pub const POLL_AREA: u32 = 0x2254;
/// The playlist's address.
pub const PLAYLIST: u32 = 0x2270;
/// Commits a playlist of this length.
pub const PLAYLIST_COMMIT: u32 = 0x2274;
/// Shows a commit in progress.
pub const PLAYLIST_STATUS: u32 = 0x227c;
/// Units with an MMU fault.
pub const FAULT_UNITS: u32 = 0x259c;
/// PBDMAs with an interrupt.
pub const PBDMA_UNITS: u32 = 0x25a0;
/// Engines with a non-stall interrupt.
pub const ENGINE_UNITS: u32 = 0x25a4;
/// Each engine's non-stall interrupts, a word each.
pub const ENGINE_INTERRUPTS: u32 = 0x25a8;
/// Enables those.
pub const ENGINE_INTERRUPT_ENABLE: u32 = 0x2628;
/// A write lets the playlist run again after a fault.
pub const FAULT_CLEAR: u32 = 0x262c;
/// Blocks engines.
pub const BLOCK: u32 = 0x2630;
/// Takes a channel off the GPU.
pub const PREEMPT: u32 = 0x2634;
/// The channel that is on PGRAPH.
pub const GRAPH_CHANNEL: u32 = 0x2640;
/// Each unit's MMU fault record, four words each.
pub const FAULTS: u32 = 0x2800;
/// The channel table, two words a channel.
pub const CHANNEL_TABLE: u32 = 0x3000;
/// Set in [`PLAYLIST_STATUS`] and [`PREEMPT`] until they are done.
pub const PENDING: u32 = 1 << 20;

/// From one PBDMA's registers to the next's.
pub const PBDMA_STRIDE: u32 = 0x2000;
/// The method that a PBDMA stopped at.
pub const PBDMA_METHOD: u32 = 0x4_00c0;
/// That method's data.
pub const PBDMA_DATA: u32 = 0x4_00c4;
/// Its pending interrupts.
pub const PBDMA_INTERRUPTS: u32 = 0x4_0108;
/// Those that are enabled.
pub const PBDMA_INTERRUPT_ENABLE: u32 = 0x4_010c;
/// Its channel.
pub const PBDMA_CHANNEL: u32 = 0x4_0120;

/// PGRAPH's pending interrupts.
pub const GRAPH_INTERRUPTS: u32 = 0x40_0100;
/// Those that are enabled.
pub const GRAPH_INTERRUPT_ENABLE: u32 = 0x40_013c;
/// Lets PGRAPH take methods.
pub const GRAPH_CONTROL: u32 = 0x40_0500;
/// The method that PGRAPH stopped at.
pub const GRAPH_METHOD: u32 = 0x40_0704;
/// Its data.
pub const GRAPH_DATA: u32 = 0x40_0708;
/// The MMU's buffer for stray writes; the one for reads follows.
pub const MMU_BUFFERS: u32 = 0x41_88b4;
/// The context-switching processor of the hub.
pub const FECS: u32 = 0x40_9000;
/// Those of all GPCs.
pub const GPCCS: u32 = 0x41_a000;
/// The argument of a command to FECS.
pub const FECS_DATA: u32 = 0x40_9500;
/// Gives the command.
pub const FECS_COMMAND: u32 = 0x40_9504;
/// The number of GPCs and ROPs.
pub const FECS_UNITS: u32 = 0x40_9604;
/// Its top bit says that FECS is done.
pub const FECS_STATUS: u32 = 0x40_9800;
/// The size of a context.
pub const FECS_CONTEXT_BYTES: u32 = 0x40_9804;
/// Clears bits of [`FECS_STATUS`].
pub const FECS_STATUS_CLEAR: u32 = 0x40_9840;
/// The instance block whose context is loaded.
pub const FECS_CURRENT: u32 = 0x40_9b00;
/// The one to load next.
pub const FECS_NEXT: u32 = 0x40_9b04;

/// In a channel's page of the poll area: the next GPFIFO entry that the GPU will fetch.
pub const GP_GET: u32 = 0x88;
/// The doorbell.
pub const GP_PUT: u32 = 0x8c;
