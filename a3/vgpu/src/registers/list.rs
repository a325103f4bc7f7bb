//! The list of virtual registers. Any other offset reads as 0 and ignores writes.

use gxen_gf100::reg::{bus, fifo, graph, pbdma, pmc, tlb};

/// Declares each register once: its name, its offset and how many words it has.
macro_rules! registers {
    ($($name:ident = $offset:expr, $words:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Register { $($name,)* }

        impl Register {
            /// Every register, with its name and offset.
            pub const ALL: &[(&str, u32)] = &[$((stringify!($name), $offset),)*];

            /// The offset of one of its words.
            pub fn offset(self, index: u32) -> u32 {
                index * 4 + match self { $(Self::$name => $offset,)* }
            }

            /// The register at this offset, and the index of the word in it.
            pub fn at(offset: u32) -> Option<(Self, u32)> {
                $(
                    let index = offset.wrapping_sub($offset) / 4;
                    if index < $words {
                        return Some((Self::$name, index));
                    }
                )*
                None
            }
        }
    };
}

registers! {
    BarFlush = bus::FLUSH, 1;
    TlbStatus = tlb::STATUS, 1;
    TlbDirectory = tlb::DIRECTORY, 1;
    TlbFlush = tlb::FLUSH, 1;

    ChipId = pmc::CHIP_ID, 1;
    Intr = pmc::INTR, 1;
    IntrEnable = pmc::INTR_ENABLE, 1;
    IntrMask = pmc::INTR_MASK, 1;
    Enable = pmc::ENABLE, 1;
    PbdmaEnable = pmc::PBDMA_ENABLE, 1;
    TimerLow = 0x9400, 1;
    TimerHigh = 0x9410, 1;
    WindowBase = bus::WINDOW_BASE, 1;
    Bar1Block = bus::BAR1_BLOCK, 1;
    Bar3Block = bus::BAR3_BLOCK, 1;

    FifoIntr = fifo::INTR, 1;
    FifoIntrEnable = fifo::INTR_ENABLE, 1;
    FifoPbdmaEnable = fifo::PBDMA_ENABLE, 1;
    PollArea = fifo::POLL_AREA, 1;
    Playlist = fifo::PLAYLIST, 1;
    PlaylistCommit = fifo::PLAYLIST_COMMIT, 1;
    FaultUnits = fifo::FAULT_UNITS, 1;
    PbdmaUnits = fifo::PBDMA_UNITS, 1;
    EngineUnits = fifo::ENGINE_UNITS, 1;
    EngineIntr = fifo::ENGINE_INTR, 1;
    EngineIntrEnable = fifo::ENGINE_INTR_ENABLE, 1;
    Preempt = fifo::PREEMPT, 1;
    Fault = fifo::FAULT, 128;
    ChannelTable = fifo::CHANNEL_TABLE, 256;
    Pbdma = pbdma::BASE, pbdma::COUNT * pbdma::STRIDE / 4;

    GraphIntr = graph::INTR, 1;
    GraphMethod = graph::METHOD, 1;
    GraphData = graph::DATA, 1;
    GraphInstance = graph::INSTANCE, 1;
    GraphUnits = 0x40_9604, 1;
    FirmwareStatus = 0x40_9800, 1;
    ContextBytes = 0x40_9804, 1;
    Gpc0Tpcs = 0x50_2608, 1;
    Gpc1Tpcs = 0x50_a608, 1;
    Gpc2Tpcs = 0x51_2608, 1;
    Gpc3Tpcs = 0x51_a608, 1;

    Speedo = 0x2_12cc, 1;
    Posted = 0x2_240c, 1;
    Partitions = 0x2_2438, 1;
    DisabledUnits = 0x2_2500, 1;
    ConfigMirror = 0x8_8000, 64;
    Straps = 0x10_1000, 1;
    PmuSendRing = 0x10_a4d0, 1;
    PmuReceiveRing = 0x10_a4dc, 1;
    // Linux 4.9 takes a partition that is larger than this to lie above 8 GiB.
    CommonPartitionMib = 0x10_f20c, 1;
    PartitionMib = 0x11_020c, 1;
    CacheSlices = 0x17_e8dc, 1;
    Rom = 0x30_0000, 0x4_0000;

    // The rest of these units does nothing, but for the registers of PGRAPH that describe an error.
    OtherPmc = 0, 0x400;
    OtherFifo = 0x2000, 0x400;
    OtherPmu = 0x10_a000, 0x400;
    OtherGraph = graph::BASE, 0x8_0000;
}
