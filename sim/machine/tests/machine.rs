//! The machine and its driver themselves. `tests/scenarios` uses them to test A3.

use gxen_machine::driver::{Commands, Driver, Error, Fault, PAGE, Place};
use gxen_machine::{Bare, Config, Costs, Fleet, GuestConfig, MIB, Matrices, Member};
use gxen_machine::{Operation, Tally};

fn bare() -> Driver<Bare> {
    Driver::load_over_junk(Bare::new(Costs::default(), 16 * MIB)).unwrap()
}

fn fleet(guests: u32, trap_apertures: bool) -> Fleet {
    let mut fleet = Fleet::new(Config::default(), guests).unwrap();
    for _ in 0..guests {
        fleet.add(GuestConfig { trap_apertures, ..GuestConfig::default() }, 20).unwrap();
    }
    fleet
}

fn assert_four_right_rounds(mut fleet: Fleet) {
    assert_eq!(fleet.run_rounds(4), Ok(()), "{:#?}", fleet.machine);
    for member in &fleet.members {
        assert_eq!(member.program.tally, Tally { rounds: 4, checked: 1600, wrong: 0 });
    }
    assert_eq!(fleet.machine.violations(), [""; 0]);
    let kernels = fleet.machine.with_gpu(|gpu| gpu.counters().kernels);
    assert_eq!(kernels, 4 * fleet.members.len() as u64);
}

#[test]
fn the_driver_computes_on_a_bare_gpu() {
    let mut program = Matrices::new(bare(), 33, 1).unwrap();
    program.compute(Operation::Add).unwrap();
    let tally = program.compute(Operation::Multiply).unwrap();
    assert_eq!(tally, Tally { rounds: 2, checked: 2 * 33 * 33, wrong: 0 });
}

#[test]
fn the_driver_reports_a_fault_on_a_bare_gpu() {
    let mut driver = bare();
    let space = driver.new_space().unwrap();
    let channel = driver.open_channel(space).unwrap();
    let gone = driver.create(space, Place::Vram, PAGE).unwrap();
    driver.destroy(gone).unwrap();
    let result = driver.run(channel, Commands::new().upload(gone.address, &[1]));
    let Err(Error::Killed(Fault::Mmu { address, .. })) = result else { panic!("{result:?}") };
    assert_eq!(address, gone.address);
}

#[test]
fn a_driver_loaded_over_junk_suspends_and_resumes() {
    let mut program = Matrices::new(bare(), 8, 1).unwrap();
    program.compute(Operation::Add).unwrap();
    let suspended = program.driver.suspend().unwrap();
    program.driver.resume(&suspended).unwrap();
    assert_eq!(program.compute(Operation::Multiply).unwrap().wrong, 0);
}

#[test]
fn a_poll_ends_even_if_reads_take_no_time() {
    let Member { guest, mut program, .. } = fleet(1, false).members.remove(0);
    guest.destroy();
    let result = program.driver.commit_playlist();
    assert!(matches!(result, Err(Error::Stuck { .. })), "{result:?}");
}

#[test]
fn a_guest_that_a_new_a3_refuses_keeps_no_other_from_reconnecting() {
    let Fleet { machine, members } = fleet(2, false);
    members[0].guest.configure(|orders| orders.vram_bytes = gxen_model::VRAM_BYTES);
    assert!(matches!(machine.start_a3(), Err(gxen_machine::Error::Refused(_))));
    assert_eq!(members[1].guest.closed(), None);
}

#[test]
fn the_cold_start_distils_to_a_valid_profile() {
    let profile = gxen_profile::Profile::parse(gxen_machine::board_profile().unwrap()).unwrap();
    assert_eq!(profile.board().vram_bytes, gxen_model::VRAM_BYTES);
}

#[test]
fn guests_with_mapped_apertures_compute_at_once() {
    assert_four_right_rounds(fleet(3, false));
}

#[test]
fn guests_with_trapped_apertures_compute_at_once() {
    assert_four_right_rounds(fleet(2, true));
}

#[test]
fn two_runs_are_the_same_to_the_nanosecond() {
    let run = || {
        let mut fleet = fleet(2, false);
        fleet.run_rounds(3).unwrap();
        (fleet.machine.now(), fleet.machine.counters())
    };
    assert_eq!(run(), run());
}
