//! The registers by which the distiller finds its way through a recording.

use std::ops::{Range, RangeInclusive};

pub use gxen_gf100::reg::bus::{WINDOW, WINDOW_BASE};
pub use gxen_gf100::reg::fifo::CHANNEL_TABLE;
pub use gxen_gf100::reg::graph::ACCESS as GRAPH_FIFO_ACCESS;
pub use gxen_gf100::reg::pmc::{ENABLE, FIFO as ENABLE_FIFO, GRAPH as ENABLE_GRAPH};

pub const ENABLE_COPY: u32 = 1 << 6;
/// Both copy engines, PFIFO and PGRAPH.
pub const ENABLE_ENGINES: u32 = ENABLE_COPY | 1 << 7 | ENABLE_FIFO | ENABLE_GRAPH;
/// Cleared while PGRAPH's firmware is loaded.
pub const GRAPH_LOAD_GATE: u32 = 0x260;

pub const TIMER_RATE: RangeInclusive<u32> = 0x9200..=0x9220;
pub const TIMER_TIME: [u32; 2] = [0x9400, 0x9410];
/// Read just before the POST, to learn whether it is needed.
pub const DEVINIT: u32 = 0x2_240c;
/// Read just after the POST, to learn which engines exist.
pub const ENGINES_ABSENT: u32 = 0x2_2500;

pub const FLUSH_PAGE: u32 = 0x10_0c10;
pub const MMU_CONTROL: u32 = 0x10_0c80;
pub const MMU_SMALL_BIG_PAGES: u32 = 1;
pub const MEMORY_TRAINING: Range<u32> = 0x10_f000..0x11_0000;
pub const RING_TIMEOUTS: Range<u32> = 0x12_2300..0x12_2400;

pub const LTC: Range<u32> = 0x17_e000..0x18_0000;
pub const LTC_CLEAR_TAGS: RangeInclusive<u32> = 0x17_e8c8..=0x17_e8d0;
pub const LTC_TAG_STORE: u32 = 0x17_e8d4;
pub const LTC_COUNT: u32 = 0x17_e8d8;
pub const LTC_CLEAR_VALUES: RangeInclusive<u32> = 0x17_ea44..=0x17_ea58;

/// The value that starts a falcon.
pub const FALCON_START: u32 = 2;

pub const COPY: Range<u32> = 0x10_4000..0x10_5000;
pub const COPY_ACKNOWLEDGE: u32 = 0x10_4004;
pub const COPY_CONTROL: u32 = 0x10_4100;
pub const COPY_CODE_PORT: u32 = 0x10_4180;

pub const PMU: Range<u32> = 0x10_a000..0x10_b000;
pub const PMU_ACKNOWLEDGE: u32 = 0x10_a004;
pub const PMU_BUSY: u32 = 0x10_a04c;
pub const PMU_SCRUBBING: u32 = 0x10_a10c;
pub const PMU_SEND_RING: u32 = 0x10_a4d0;
pub const PMU_RECEIVE_RING: u32 = 0x10_a4dc;

pub const GRAPH: Range<u32> = 0x40_0000..0x60_0000;
pub const GRAPH_BUSY: u32 = 0x40_060c;
pub const GRAPH_STATUS: u32 = 0x40_0700;
pub const FECS_CONTROL: u32 = 0x40_9100;
pub const FECS_MAILBOX: u32 = 0x40_9800;
pub const CONTEXT_SIZE: u32 = 0x40_9804;
pub const MMU_WRITE_BUFFER: u32 = 0x41_88b4;
pub const MMU_READ_BUFFER: u32 = 0x41_88b8;

pub const PAGE_POOL_ADDRESSES: [u32; 2] = [0x40_800c, 0x41_9004];
pub const BUNDLE_ADDRESSES: [u32; 2] = [0x40_8004, 0x41_8808];
pub const BUNDLE_SIZE: u32 = 0x40_8008;
pub const ATTRIBUTE_ADDRESSES: [u32; 2] = [0x41_8810, 0x41_9848];
