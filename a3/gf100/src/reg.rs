//! Offsets in the register BAR, by unit.

/// Master control.
pub mod pmc {
    /// The chip's identity.
    pub const CHIP_ID: u32 = 0x0;
    /// Pending interrupts, by unit.
    pub const INTR: u32 = 0x100;
    /// Bit 0 lets interrupts out.
    pub const INTR_ENABLE: u32 = 0x140;
    /// The same for the second interrupt line.
    pub const INTR_ENABLE_1: u32 = 0x144;
    /// Which units may interrupt.
    pub const INTR_MASK: u32 = 0x640;
    /// Enables units; clearing a bit resets its unit.
    pub const ENABLE: u32 = 0x200;
    /// Enables PBDMAs.
    pub const PBDMA_ENABLE: u32 = 0x204;
    /// PFIFO's bit in [`INTR`] and [`ENABLE`].
    pub const FIFO: u32 = 1 << 8;
    /// PGRAPH's bit in both.
    pub const GRAPH: u32 = 1 << 12;
    /// A byte written here allows the next MSI.
    pub const MSI_REARM: u32 = 0x8_8704;
}

/// The windows into VRAM.
pub mod bus {
    /// Where the PRAMIN window looks: address >> 16, and the target in 25:24.
    pub const WINDOW_BASE: u32 = 0x1700;
    /// The PRAMIN window.
    pub const WINDOW: u32 = 0x70_0000;
    /// Its size.
    pub const WINDOW_BYTES: u32 = 1 << 20;
    /// BAR1's instance block >> 12.
    pub const BAR1_BLOCK: u32 = 0x1704;
    /// BAR3's.
    pub const BAR3_BLOCK: u32 = 0x1714;
    /// In both: the BAR goes through its page tables.
    pub const PAGED: u32 = 1 << 31;
    /// Writing 1 flushes writes made through the windows.
    pub const FLUSH: u32 = 0x7_0000;
    /// In [`FLUSH`]: not done yet.
    pub const FLUSH_BUSY: u32 = 2;
}

/// The TLB.
pub mod tlb {
    /// Flush status.
    pub const STATUS: u32 = 0x10_0c80;
    /// In [`STATUS`]: non-zero when another flush fits.
    pub const ROOM: u32 = 0xff << 16;
    /// In [`STATUS`]: no flush is outstanding.
    pub const DONE: u32 = 1 << 15;
    /// The directory to flush >> 8, and its aperture in 1:0.
    pub const DIRECTORY: u32 = 0x10_0cb8;
    /// Starts a flush.
    pub const FLUSH: u32 = 0x10_0cbc;
    /// In [`FLUSH`]: go.
    pub const TRIGGER: u32 = 1 << 31;
    /// In [`FLUSH`]: every page.
    pub const ALL_PAGES: u32 = 1;
    /// In [`FLUSH`]: every directory.
    pub const ALL_DIRECTORIES: u32 = 2;
    /// In [`FLUSH`]: only the TLB that the BARs use.
    pub const BAR_ONLY: u32 = 4;
}

/// Channels and their scheduling.
pub mod fifo {
    /// Pending interrupts.
    pub const INTR: u32 = 0x2100;
    /// Which of them reach PMC.
    pub const INTR_ENABLE: u32 = 0x2140;
    /// In both: an MMU fault.
    pub const INTR_FAULT: u32 = 1 << 28;
    /// In both: a PBDMA has stopped.
    pub const INTR_PBDMA: u32 = 1 << 29;
    /// In both: an engine's non-stall interrupt.
    pub const INTR_ENGINE: u32 = 1 << 31;
    /// Bit 0 turns PFIFO on.
    pub const ENABLE: u32 = 0x2200;
    /// Enables PBDMAs, as PMC's register does.
    pub const PBDMA_ENABLE: u32 = 0x2204;
    /// For each engine, the PBDMAs that do not serve it.
    pub const ENGINE_PBDMAS: u32 = 0x2208;
    /// The poll area's offset in BAR1 >> 12.
    pub const POLL_AREA: u32 = 0x2254;
    /// In [`POLL_AREA`]: it is on.
    pub const POLL_AREA_VALID: u32 = 1 << 28;
    /// The playlist's address >> 12, and its aperture in 29:28.
    pub const PLAYLIST: u32 = 0x2270;
    /// Commits the playlist, with its length in 11:0.
    pub const PLAYLIST_COMMIT: u32 = 0x2274;
    /// In [`PLAYLIST_COMMIT`]: for every engine.
    pub const ALL_ENGINES: u32 = 0x1f0_0000;
    /// Has [`PENDING`] until the playlist is read.
    pub const PLAYLIST_STATUS: u32 = 0x227c;
    /// A commit or a preempt is not done yet.
    pub const PENDING: u32 = 1 << 20;
    /// The units that have an MMU fault.
    pub const FAULT_UNITS: u32 = 0x259c;
    /// The PBDMAs that have an interrupt.
    pub const PBDMA_UNITS: u32 = 0x25a0;
    /// The engines that have a non-stall interrupt.
    pub const ENGINE_UNITS: u32 = 0x25a4;
    /// For each engine, its non-stall interrupts.
    pub const ENGINE_INTR: u32 = 0x25a8;
    /// Which of those are enabled.
    pub const ENGINE_INTR_ENABLE: u32 = 0x2628;
    /// Rewritten to let scheduling go on after a fault.
    pub const FAULT_CLEAR: u32 = 0x262c;
    /// Takes a channel off the GPU.
    pub const PREEMPT: u32 = 0x2634;
    /// PGRAPH's channel in 6:0, and [`ENGINE_BUSY`].
    pub const GRAPH_STATUS: u32 = 0x2640;
    /// The same for copy engine 0.
    pub const COPY_STATUS: u32 = 0x2650;
    /// In either: it is working, or stuck.
    pub const ENGINE_BUSY: u32 = 1 << 28;
    /// Four words for each unit: instance >> 12, address low and high, info.
    pub const FAULT: u32 = 0x2800;
    /// Which playlist events are enabled.
    pub const PLAYLIST_INTR_ENABLE: u32 = 0x2a04;
    /// Two words for each channel: its instance block >> 12, and its state.
    pub const CHANNEL_TABLE: u32 = 0x3000;
    /// In a channel's first word: it is bound.
    pub const CHANNEL_BOUND: u32 = 0xc000_0000;
    /// A channel's second word when it may run; bit 0 is the switch.
    pub const CHANNEL_START: u32 = 0x1f_0001;
}

/// The units that fetch commands. Each has these registers, [`STRIDE`](pbdma::STRIDE) apart.
pub mod pbdma {
    /// Where the first one's registers start.
    pub const BASE: u32 = 0x4_0000;
    /// How many there are.
    pub const COUNT: u32 = 3;
    /// The distance between two.
    pub const STRIDE: u32 = 0x2000;
    /// The method that stopped it.
    pub const METHOD: u32 = 0x4_00c0;
    /// That method's data.
    pub const DATA: u32 = 0x4_00c4;
    /// Written to [`METHOD`] to skip it.
    pub const SKIP_METHOD: u32 = 0x8060_0008;
    /// Pending interrupts.
    pub const INTR: u32 = 0x4_0108;
    /// Which are enabled.
    pub const INTR_ENABLE: u32 = 0x4_010c;
    /// In both: a method for the driver.
    pub const INTR_SOFTWARE: u32 = 1 << 23;
    /// The interrupts for bad commands, after which nouveau ends the channel from Linux 6.2 on.
    pub const INTR_FATAL: u32 = 0xc67f_e000;
    /// Its channel.
    pub const CHANNEL: u32 = 0x4_0120;
    /// Which interrupts stop it.
    pub const INTR_STALL: u32 = 0x4_013c;
}

/// The graphics and compute engine.
pub mod graph {
    /// Where its registers start.
    pub const BASE: u32 = 0x40_0000;
    /// Pending interrupts.
    pub const INTR: u32 = 0x40_0100;
    /// In [`INTR`]: a notifier, which needs no action.
    pub const INTR_NOTIFY: u32 = 1;
    /// In [`INTR`]: a bad method, class or value, which the engine can skip.
    pub const INTR_METHOD: u32 = 1 << 4 | 1 << 5 | INTR_DATA;
    /// In [`INTR`]: see [`FIRMWARE_STATUS`].
    pub const INTR_FIRMWARE: u32 = 1 << 19;
    /// In [`INTR`]: a bad value, for the reason in [`DATA_ERROR`].
    pub const INTR_DATA: u32 = 1 << 20;
    /// In [`INTR`]: a unit has [trapped](crate::trap).
    pub const INTR_TRAP: u32 = 1 << 21;
    /// Why a value was bad.
    pub const DATA_ERROR: u32 = 0x40_0110;
    /// The class of each subchannel.
    pub const CLASSES: u32 = 0x40_4200;
    /// Bit 0 says that the firmware has reported [`FIRMWARE_CODE`].
    pub const FIRMWARE_STATUS: u32 = 0x40_9c18;
    /// Clears bits of [`FIRMWARE_STATUS`].
    pub const FIRMWARE_CLEAR: u32 = 0x40_9c20;
    /// The firmware's error.
    pub const FIRMWARE_CODE: u32 = 0x40_9814;
    /// The error for a method that it does not know.
    pub const FIRMWARE_BAD_METHOD: u32 = 3;
    /// That method's class, address and data.
    pub const FIRMWARE_METHOD: [u32; 3] = [0x40_9808, 0x40_980c, 0x40_9810];
    /// Lets methods in again after an interrupt.
    pub const ACCESS: u32 = 0x40_0500;
    /// The value that does so.
    pub const RESUME: u32 = 0x1_0001;
    /// The method that stopped it.
    pub const METHOD: u32 = 0x40_0704;
    /// That method's data.
    pub const DATA: u32 = 0x40_0708;
    /// The instance block >> 12 of the channel whose context is loaded.
    pub const INSTANCE: u32 = 0x40_9b00;
}

/// The bits of a register that hold an instance block's page.
pub const INSTANCE_PAGE: u32 = 0x0fff_ffff;
