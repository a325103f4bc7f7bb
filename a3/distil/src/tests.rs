//! The rules, on a made-up recording that has the shape of nouveau's.

use gxen_profile::{Condition, Profile, Section, Step};

use super::*;

const ALL: u32 = !0;

fn recording() -> Recording {
    let (r, w) = (Access::read, Access::write);
    let at = |microseconds, access| Access { microseconds, ..access };
    let post = [
        w(0x140, 0),
        at(10, r(0x2_240c, 2)),
        at(10, Access { kind: Kind::WriteByte, ..w(0x60_13d4, 0x3f) }),
        at(10, w(0x10_0c10, 0xabc)),
        at(10, w(0x13_7000, 1)),
        at(20, r(0x9400, 1)),
        at(1_500_010, r(0x13_7000, 0x1)),
        at(1_500_010, r(0x13_7000, 0x2_0001)),
        at(1_500_010, r(0x2_2500, 0)),
    ];
    let board = [
        [r(0x200, ALL), w(0x200, !0x40), w(0x200, ALL), w(0x9200, 8)],
        [w(0x9400, 1), w(0x1700, 1), w(0x70_0000, 0), w(0x1714, 1)],
        [w(0x10_0c10, 0xabc), w(0x10_0c80, 0xff_8000), w(0x17_e8d8, 6), w(0x17_e8d4, 0x123)],
        [w(0x200, !0x2000), w(0x200, ALL), r(0x10_a10c, 6), r(0x9400, 2)],
        [r(0x10_a10c, 0), w(0x10_a100, 2), r(0x10_a4d0, 1), r(0x10_a4d0, 1)],
        [w(0x2140, 1), w(0x10_0cbc, 1), w(0x640, 1), w(0x10_4014, 0xdead)],
    ];
    let copy = [
        [w(0x200, !0x40), w(0x200, ALL), w(0x10_4184, 0xc0de), w(0x10_4100, 2)],
        [w(0x2100, 1), w(0x10_4048, 3), r(0x10_4048, 3), w(0x10_4048, 0)],
    ];
    let graph = [
        [r(0x40_9604, 1), w(0x40_0500, 0), w(0x41_88b8, 0x456), w(0x2100, 1)],
        [r(0x40_060c, 1), r(0x2640, 0), r(0x40_060c, 0), w(0x260, 1)],
        [w(0x40_9100, 2), r(0x40_9800, 0), r(0x40_9800, 1 << 31), r(0x40_9804, 16)],
        [w(0x40_9500, 1), w(0x40_0204, 1), w(0x17_e8d8, 1), w(0x40_9100, 2)],
    ];
    let mmio_list = vec![
        (0x40_800c, 0x111),
        (0x40_8004, 0x222),
        (0x40_8008, 0x8000_0010),
        (0x41_8810, 0x8000_0333),
    ];
    Recording {
        board: Board {
            chip_id: 0x0c0c_00a3,
            vram_bytes: 6 << 30,
            gpcs: 1,
            tpcs: [2, 0, 0, 0],
            ..Board::default()
        },
        accesses: [&post, board.as_flattened(), copy.as_flattened(), graph.as_flattened()].concat(),
        context: Context { image: vec![7; 16], mmio_list },
    }
}

/// A section, without the reads that follow changes to the enables.
fn steps(section: Section) -> Vec<Step> {
    let file = distil(&recording()).unwrap();
    let steps = Profile::parse(&file).unwrap().steps(section);
    steps.filter(|&step| step != Step::Read { register: 0x200 }).collect()
}

fn write(register: u32, value: u32) -> Step {
    Step::Write { register, value }
}

fn enables(mask: u32, value: u32) -> Step {
    Step::Modify { register: 0x200, mask, value }
}

#[test]
fn the_post_keeps_its_pace_and_its_waits() {
    let expected = [
        Step::WriteByte { register: 0x60_13d4, value: 0x3f },
        Step::WriteFlushPage { register: 0x10_0c10 },
        write(0x13_7000, 1),
        Step::Delay { microseconds: 1_000_000 },
        Step::Delay { microseconds: 500_000 },
        Step::Read { register: 0x13_7000 },
        Step::Settle { register: 0x13_7000, mask: 0x2_0000, value: 0x2_0000 },
        Step::Read { register: 0x2_2500 },
    ];
    assert_eq!(steps(Section::Post), expected);
}

#[test]
fn the_board_leaves_out_what_a3_does_itself() {
    let expected = [
        enables(0x11c0, 0),
        enables(0x11c0, 0x11c0),
        enables(!0x11c0, !0x11c0),
        write(0x9200, 8),
        Step::WriteFlushPage { register: 0x10_0c10 },
        Step::Modify { register: 0x10_0c80, mask: 1, value: 0 },
        write(0x17_e8d8, 6),
        Step::WriteScratch { register: 0x17_e8d4, offset: 0x4_6000, unit: 0x3000 },
        enables(!0x11c0, !0x31c0),
        enables(!0x11c0, !0x11c0),
        Step::Poll { register: 0x10_a10c, until: Condition::Equal { mask: 6, value: 0 } },
        write(0x10_a100, 2),
        Step::Poll { register: 0x10_a4d0, until: Condition::AnySet { mask: !0 } },
    ];
    assert_eq!(steps(Section::Board), expected);
}

#[test]
fn the_copy_engine_is_left_running() {
    let expected = [
        enables(0x40, 0),
        enables(0x40, 0x40),
        write(0x10_4184, 0xc0de),
        write(0x10_4100, 2),
        write(0x10_4048, 3),
    ];
    assert_eq!(steps(Section::Copy), expected);
}

#[test]
fn graph_resets_itself_alone_and_ends_before_the_golden_context() {
    let expected = [
        enables(0x1000, 0x1000),
        Step::Modify { register: 0x40_0500, mask: 1, value: 0 },
        enables(0x1000, 0),
        enables(0x1000, 0x1000),
        write(0x40_0500, 0),
        Step::WriteScratch { register: 0x41_88b8, offset: 0x2_0000, unit: 256 },
        Step::Settle { register: 0x40_060c, mask: 1, value: 0 },
        write(0x260, 1),
        write(0x40_9100, 2),
        Step::Poll { register: 0x40_9800, until: Condition::AnySet { mask: 1 << 31 } },
        Step::Poll { register: 0x40_9804, until: Condition::Equal { mask: !0, value: 16 } },
    ];
    assert_eq!(steps(Section::Graph), expected);
}

#[test]
fn the_context_forgets_the_recorded_channel() {
    let file = distil(&recording()).unwrap();
    let profile = Profile::parse(&file).unwrap();
    assert_eq!(profile.golden(), [[0; 8], [7; 8]].concat());
    assert_eq!(profile.buffers(), [0x8000, 0x1000, 0xc900]);
    let values: Vec<u32> = profile.mmio_list([1 << 39, 1 << 20, 1 << 38]).map(|p| p.1).collect();
    assert_eq!(values, [0x8000_0000, 0x1000, 0x8000_0010, 0x8400_0000]);
    // 12,288 tags, after the MMU buffers, the margin and the alignment.
    assert_eq!(profile.scratch_bytes(), 0x4e_0000);
}

#[test]
fn an_incomplete_recording_says_what_it_lacks() {
    for (register, lack) in [
        (0x10_4100, "the start of copy engine 0"),
        (0x40_9100, "the start of PGRAPH's firmware"),
        (0x40_9804, "an answer from PGRAPH's firmware"),
        (0x17_e8d8, "the number of LTCs"),
        (0x40_8008, "the bundle buffer's size"),
        (0x41_8810, "a buffer's address in the mmio list"),
    ] {
        let mut recording = recording();
        recording.accesses.retain(|access| access.register != register);
        recording.context.mmio_list.retain(|entry| entry.0 != register);
        assert_eq!(distil(&recording), Err(Error::Missing(lack)));
    }
}

#[test]
fn another_chip_is_refused() {
    let mut recording = recording();
    recording.board.chip_id = 0x0e40_00a1;
    assert_eq!(distil(&recording), Err(Error::Chip { id: 0x0e40_00a1 }));
}
