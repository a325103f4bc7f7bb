//! The codes in an MMU fault report.

/// Who made the access.
pub mod unit {
    /// The graphics engine.
    pub const GRAPH: u8 = 0;
    /// A CPU, through BAR1.
    pub const BAR1: u8 = 4;
    /// A CPU, through BAR3.
    pub const BAR3: u8 = 5;
    /// A PBDMA.
    pub const FIFO: u8 = 7;
    /// Shown for a channel that was killed. Until Linux 6.1, nouveau recovers cleanly only from
    /// the faults of an engine.
    pub const KILL: u8 = GRAPH;
}

/// In a fault's info: the page is not mapped.
pub const NO_PAGE: u16 = 2;
/// In a fault's info: there is no such channel. Also shown for a channel that was killed.
pub const NO_CHANNEL: u16 = 4;
/// The bits of a fault's info that mean anything: reason, hub, write and client.
pub const INFO: u32 = 0x1fcf;
