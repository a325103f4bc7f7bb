//! Files that are whole, and files that are not.

use alloc::string::ToString;
use alloc::vec;
use alloc::vec::Vec;

use super::{Gpu, PLACEMENT, contents};
use crate::checksum::crc32;
use crate::format::PREAMBLE_BYTES;
use crate::{Buffer, Condition, Contents, Error, MAX_PATCHES, Profile, Section, Stage, Step};

const FORMAT_1: &[u8] = include_bytes!("format-1.profile");

#[test]
fn format_1_still_opens() {
    let (profile, expected) = (Profile::parse(FORMAT_1).unwrap(), contents());
    assert_eq!(profile.board(), expected.board);
    assert_eq!(profile.scratch_bytes(), 0x10_0000);
    assert_eq!(profile.buffers(), expected.buffers);
    assert_eq!(profile.golden(), expected.golden);
    assert_eq!(Section::STEPS.map(|s| profile.steps(s).collect::<Vec<_>>()), expected.steps);
    let list: Vec<_> =
        profile.mmio_list([0xff_ff00_0000, 0xff_ff02_0000, 0xff_ff04_0000]).collect();
    assert_eq!(list, [(0x10, 0xffff_0000), (0x14, 0xffff_0200), (0x18, 0x8fff_f040), (0x1c, 5)]);
}

#[test]
fn the_writer_writes_format_1() {
    assert_eq!(contents().to_bytes().unwrap(), FORMAT_1);
}

#[test]
fn padding_is_ignored() {
    let padded = [FORMAT_1, &[0; 4096]].concat();
    assert_eq!(Profile::parse(&padded).unwrap().golden(), contents().golden);
}

#[test]
fn every_truncation_is_named() {
    for found in 0..FORMAT_1.len() {
        let needed = if found < PREAMBLE_BYTES { PREAMBLE_BYTES } else { FORMAT_1.len() };
        let error = Profile::parse(&FORMAT_1[..found]).unwrap_err();
        assert_eq!(error, Error::Truncated { found, needed });
    }
}

fn flipped(bit: usize) -> Vec<u8> {
    let mut file = FORMAT_1.to_vec();
    file[bit / 8] ^= 1 << (bit % 8);
    file
}

#[test]
fn every_flipped_bit_is_refused() {
    for bit in 0..FORMAT_1.len() * 8 {
        let error = Profile::parse(&flipped(bit)).unwrap_err();
        match bit / 8 {
            0..8 => assert_eq!(error, Error::NotAProfile),
            8..12 => assert!(matches!(error, Error::Version { .. })),
            12..16 => {}
            _ => assert!(matches!(error, Error::Checksum { .. })),
        }
    }
}

#[test]
fn a_later_format_is_named() {
    let mut file = FORMAT_1.to_vec();
    file[8] = 2;
    let message = Profile::parse(&file).unwrap_err().to_string();
    assert_eq!(message, "the profile has format 2, and this release reads format 1");
}

#[test]
fn damage_under_a_right_checksum_is_refused_or_replays_to_an_end() {
    let (mut refused, mut replayed) = (0, 0);
    for bit in PREAMBLE_BYTES * 8..FORMAT_1.len() * 8 {
        let mut file = flipped(bit);
        let checksum = crc32(file[PREAMBLE_BYTES..].iter().copied());
        file[16..PREAMBLE_BYTES].copy_from_slice(&checksum.to_le_bytes());
        let Ok(profile) = Profile::parse(&file) else {
            refused += 1;
            continue;
        };
        assert_eq!(profile.mmio_list([!0; 3]).count(), 4);
        assert_eq!(Section::STEPS.map(|section| profile.steps(section).count()), [4, 2, 2, 5]);
        let mut gpu = Gpu::new().with(super::POSTED, 0);
        for stage in [Stage::Board, Stage::Copy, Stage::Graph] {
            _ = profile.replay(stage, &mut gpu, &PLACEMENT);
        }
        assert!(gpu.now < 10_000_000_000);
        replayed += 1;
    }
    assert!(refused > 0 && replayed > 0);
}

fn refusal(edit: impl FnOnce(&mut Contents)) -> Error {
    let mut contents = contents();
    edit(&mut contents);
    contents.to_bytes().unwrap_err()
}

#[test]
fn fields_out_of_range_are_named() {
    assert_eq!(refusal(|c| c.board.gpcs = 5), Error::Field("GPC count"));
    assert_eq!(refusal(|c| c.board.tpcs = [0; 4]), Error::Field("TPC count"));
    assert_eq!(refusal(|c| c.board.vram_bytes = 0), Error::Field("VRAM size"));
    assert_eq!(refusal(|c| c.board.vram_bytes = 4096), Error::Field("scratch size"));
    assert_eq!(refusal(|c| c.buffers[1] = 0), Error::Field("buffer size"));
    assert_eq!(refusal(|c| c.golden.push(0)), Error::Field("context size"));
    assert_eq!(
        refusal(|c| c.mmio_list = vec![c.mmio_list[0]; MAX_PATCHES + 1]),
        Error::Field("mmio list's length")
    );
}

#[test]
fn malformed_records_are_named() {
    for step in [
        Step::Write { register: 2, value: 0 },
        Step::Write { register: 16 << 20, value: 0 },
        Step::Modify { register: 0, mask: 1, value: 2 },
        Step::Poll { register: 0, until: Condition::AnySet { mask: 0 } },
        Step::Delay { microseconds: u32::MAX },
        Step::WriteScratch { register: 0, offset: 0x10_0000, unit: 256 },
        Step::WriteScratch { register: 0, offset: 0, unit: 0 },
    ] {
        let expected = Error::Record { section: Section::Copy, index: 2 };
        assert_eq!(refusal(|c| c.steps[2].push(step)), expected, "{step:?}");
    }
    assert_eq!(
        refusal(|c| c.mmio_list[1].address = Some((Buffer::Bundle, 64))),
        Error::Record { section: Section::List, index: 1 }
    );
}
