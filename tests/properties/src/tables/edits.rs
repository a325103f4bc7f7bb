//! Random changes to directories and tables, aimed at their edges.

use gxen_machine::MIB;
use gxen_machine::driver::{BIG_PAGE, PAGE};

use super::reference::{KINDS, SPAN};
use crate::support::choices::Choices;
use crate::support::scene::RAM_BYTES;

pub const VRAM_BYTES: u64 = 32 * MIB;
/// Where tables may lie. All address spaces draw on these, for big and small pages alike.
const TABLES: [u64; 8] = [
    20 * MIB,
    21 * MIB,
    // Two that overlap, and cross from one block of VRAM to another.
    23 * MIB - PAGE,
    23 * MIB - 2 * PAGE,
    // Two that fit only if they are short enough, and two that never do.
    VRAM_BYTES - 64 * PAGE,
    VRAM_BYTES - 4 * PAGE,
    VRAM_BYTES,
    (1 << 40) - PAGE,
];
/// The pages under a directory entry that edits start at, and that are looked at afterwards:
/// at the ends of big pages, of table pages, of the BARs and of tables of each length.
pub const PAGES: [u64; 24] = [
    0, 1, 31, 32, 160, 161, 191, 192, 511, 512, 513, 1000, 1023, 1024, 2047, 2048, 4095, 4096,
    8191, 8192, 16383, 16384, 20000, 32767,
];

/// A directory entry, with any flags that its two halves can have.
pub fn directory_entry(choices: &mut Choices) -> u64 {
    let mut half = || {
        let aperture = choices.pick(&[1, 1, 1, 1, 1, 0, 0, 2, 3]);
        TABLES[choices.pick(&[0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 7])] >> 8 | aperture
    };
    half() | half() << 32 | choices.pick(&[0, 0, 0, 0, 1, 2, 3]) << 2
}

/// A VRAM address, and entries to write from there on.
pub fn table_entries(choices: &mut Choices) -> (u64, Vec<u64>) {
    let bytes = choices.pick(&[PAGE, PAGE, PAGE, BIG_PAGE]);
    let table = TABLES[choices.pick(&[0, 0, 0, 1, 1, 2, 3, 4, 5])];
    let start = table + choices.pick(&PAGES) * PAGE % SPAN / bytes * 8;
    let count = choices.pick(&[1, 1, 2, 33, 200, 600]).min(VRAM_BYTES.saturating_sub(start) / 8);
    let (first, step) = (entry(choices, bytes), choices.pick(&[bytes, bytes, 0]) >> 8);
    let entry = |index| first & !0xffff_fff0 | ((first & 0xffff_fff0) + index * step) & 0xffff_fff0;
    (start, (0..count).map(|index| if first == 0 { 0 } else { entry(index) }).collect())
}

fn entry(choices: &mut Choices, bytes: u64) -> u64 {
    let own = |choices: &mut Choices, end: u64| {
        choices.pick(&[end / 2, end / 2, end - 16 * bytes]) + choices.below(32) as u64 * bytes
    };
    let place = match choices.below(16) {
        0..3 => return 0,
        3..8 => own(choices, VRAM_BYTES) >> 8,
        8..13 => own(choices, RAM_BYTES) >> 8 | choices.pick(&[4, 5, 6, 7]) << 32,
        13 => (own(choices, VRAM_BYTES) + PAGE) >> 8 | choices.pick(&[0, 1, 2]) << 32,
        14 => 0xffff_fff0,
        _ => choices.double() & !(0xff << 36 | 0xf),
    };
    let kind = if choices.one_in(3) { choices.pick(&KINDS).0 } else { 0 };
    let compression_tag = u64::from(choices.one_in(4)) << 44;
    place | u64::from(kind) << 36 | compression_tag | choices.pick(&[1, 1, 1, 1, 3, 5, 15, 6])
}
