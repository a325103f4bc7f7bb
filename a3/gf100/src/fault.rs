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

/// The bits of a fault's info that hold one of the reasons below.
pub const REASON: u16 = 0xf;
/// In a fault's info: the directory has no table there.
pub const NO_TABLE: u16 = 0;
/// In a fault's info: the table ends before the page.
pub const TABLE_TOO_SHORT: u16 = 1;
/// In a fault's info: the page is not mapped.
pub const NO_PAGE: u16 = 2;
/// In a fault's info: the address is past the limit of its space.
pub const PAST_LIMIT: u16 = 3;
/// In a fault's info: there is no such channel. Also shown for a channel that was killed.
pub const NO_CHANNEL: u16 = 4;
/// In a fault's info: the page's storage kind does not exist.
pub const BAD_KIND: u16 = 0xc;
/// The bits of a fault's info that hold its reason, hub, write and client.
pub const INFO: u32 = 0x1fcf;

/// A fault's info in 16 bits: the GPC moves from 26:24 to 15:13.
pub const fn pack(info: u32) -> u16 {
    (info & INFO | (info >> 24 & 7) << 13) as u16
}

/// Undoes [`pack`].
pub const fn unpack(info: u16) -> u32 {
    info as u32 & INFO | (info as u32 >> 13) << 24
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_the_gpc_and_drops_unknown_bits() {
        assert_eq!(unpack(pack(0x0300_0f82)), 0x0300_0f82);
        assert_eq!(unpack(pack(0x00ff_e030)), 0);
    }
}
