//! Boards that match and boards that do not; replays that end well and replays that do not.

use alloc::string::ToString;

use super::{Gpu, PLACEMENT, POSTED, READY, contents};
use crate::{Board, Error, Placement, Profile, Section, Stage};

const SECOND: u64 = 1_000_000_000;

fn replay(stage: Stage, gpu: &mut Gpu) -> Result<(), Error> {
    Profile::parse(&contents().to_bytes()?)?.replay(stage, gpu, &PLACEMENT)
}

fn check(mut gpu: Gpu) -> Result<(), Error> {
    let before = gpu.registers.clone();
    let verdict = Profile::parse(&contents().to_bytes()?)?.check_board(&mut gpu);
    assert_eq!(gpu.registers, before, "the check changed the board");
    verdict
}

#[test]
fn probing_counts_units_and_contiguous_memory() {
    let Board { vram_bytes, gpcs, rops, tpcs, .. } = Board::probe(&mut Gpu::new()).unwrap();
    assert_eq!((vram_bytes, gpcs, rops, tpcs), (6 << 30, 2, 3, [3, 4, 0, 0]));
}

#[test]
fn another_board_is_refused_by_name() {
    let with = |register, value| check(Gpu::new().with(register, value));
    assert_eq!(check(Gpu::new()), Ok(()));
    assert!(matches!(with(0, 0x0c80_00a1), Err(Error::OtherChip { found: 0x0c80_00a1, .. })));
    assert!(matches!(with(0x30_03fc, 1), Err(Error::OtherVbios { .. })));
    assert!(matches!(with(0x11_020c, 1024), Err(Error::OtherUnits { .. })));
    assert_eq!(with(0x30_0000, 7), Err(Error::NoVbios { found: 7 }));
    assert_eq!(with(0, !0), Err(Error::NoAnswer));
    assert_eq!(
        with(0x50_2608, 4).unwrap_err().to_string(),
        "the profile is for another board: it has 2 GPCs with [3, 4, 0, 0] TPCs, 3 ROPs and 6144 \
         MiB of VRAM, and this one has 2 GPCs with [4, 4, 0, 0] TPCs, 3 ROPs and 6144 MiB of VRAM"
    );
}

#[test]
fn units_are_compared_after_the_post_if_they_cannot_be_before() {
    let other = || Gpu::new().with(POSTED, 0).with(0x50_2608, 4);
    assert_eq!(check(other()), Ok(()));
    let mut gpu = other();
    assert!(matches!(replay(Stage::Board, &mut gpu), Err(Error::OtherUnits { .. })));
    assert!(!gpu.registers.contains_key(&0x2000));
}

#[test]
fn the_post_runs_once_and_addresses_are_relocated() {
    let mut gpu = Gpu::new().with(POSTED, 0);
    replay(Stage::Board, &mut gpu).unwrap();
    assert_eq!((gpu.writes[0], gpu.now), ((0x1001, 0x57), 50_000_000));
    gpu.writes.clear();
    replay(Stage::Board, &mut gpu).unwrap();
    assert_eq!(gpu.writes, [(0x2000, 0x1234_5670), (0x2004, 0x5_5558)]);
}

#[test]
fn a_slow_poll_is_waited_for_and_other_units_stay_on() {
    let mut gpu = Gpu { ready_at: SECOND, ..Gpu::new() };
    replay(Stage::Graph, &mut gpu).unwrap();
    assert_eq!(gpu.writes, [(0x200, 0x1140), (0x4000, 9)]);
    assert_eq!(gpu.now, SECOND);
}

#[test]
fn a_stuck_poll_fails_at_its_deadline() {
    let mut gpu = Gpu { ready_at: u64::MAX, ..Gpu::new() };
    let stuck = Error::Timeout { section: Section::Graph, index: 2, register: READY, value: 0 };
    assert_eq!(replay(Stage::Graph, &mut gpu), Err(stuck));
    assert_eq!((gpu.now, gpu.writes.len()), (2 * SECOND, 1));
}

#[test]
fn settling_goes_on_at_its_deadline() {
    let mut gpu = Gpu { ready_at: u64::MAX, ..Gpu::new() };
    replay(Stage::Copy, &mut gpu).unwrap();
    assert_eq!((gpu.now, &gpu.writes[..]), (2 * SECOND, &[(0x3000, 7)][..]));
}

#[test]
fn a_gpu_that_falls_off_the_bus_is_reported() {
    for (stage, gone_at) in [(Stage::Board, 0), (Stage::Copy, SECOND), (Stage::Graph, SECOND)] {
        let mut gpu = Gpu { ready_at: u64::MAX, gone_at, ..Gpu::new() };
        assert_eq!(replay(stage, &mut gpu), Err(Error::NoAnswer));
    }
}

#[test]
fn a_bad_placement_is_refused_before_any_write() {
    let file = contents().to_bytes().unwrap();
    let (profile, mut gpu) = (Profile::parse(&file).unwrap(), Gpu::new());
    for address in [0x800, 1 << 40, !0xfff] {
        let placements = [
            Placement { vram: address, ..PLACEMENT },
            Placement { flush_page: address, ..PLACEMENT },
        ];
        for placement in placements {
            let result = profile.replay(Stage::Board, &mut gpu, &placement);
            assert_eq!(result, Err(Error::Placement { address }));
        }
    }
    assert_eq!(gpu.writes, []);
}
