//! Saving a guest in the middle of its work, and restoring it.

use gxen_machine::driver::Driver;
use gxen_machine::{Config, Error, GuestConfig, Machine, Matrices, Operation};
use gxen_machine::{MIB, SECOND};
use gxen_mediator::TransferError;

const SIDE: u32 = 32;

fn program(machine: &Machine, seed: u64) -> Matrices {
    let config = GuestConfig { ram_bytes: 4 * MIB, ..GuestConfig::default() };
    let driver = Driver::load(machine.create_guest(config).unwrap()).unwrap();
    Matrices::new(driver, SIDE, seed).unwrap()
}

/// Finishes the round that is running and two more, and checks all rounds so far.
fn finish_series(program: &mut Matrices) {
    let before = program.tally.rounds;
    program.start(Operation::Multiply).unwrap();
    program.finish(SECOND).unwrap();
    (0..2).for_each(|_| _ = program.compute(Operation::Multiply).unwrap());
    let guest = &program.driver.bus;
    assert_eq!((program.tally.rounds, program.tally.wrong), (before + 3, 0), "{guest:#?}");
    assert_eq!((guest.state().unwrap().faults, program.driver.faults()), (0, &[][..]));
    assert_eq!(guest.machine().violations(), [""; 0]);
}

#[test]
fn a_series_of_multiplications_goes_on_in_other_vram_under_a_new_a3() {
    let machine = Machine::new(Config::default()).unwrap();
    let (mut saved, mut other) = (program(&machine, 1), program(&machine, 2));
    saved.compute(Operation::Multiply).unwrap();

    // First the round is on the GPU as the driver suspends; then it has yet to reach it.
    for (queued, trap_apertures) in [(false, true), (true, false)] {
        if queued {
            other.start(Operation::Multiply).unwrap();
        }
        saved.start(Operation::Multiply).unwrap();
        let suspended = saved.driver.suspend().unwrap();
        let old = saved.driver.bus.clone();
        let (mut image, old_vram) = (old.save().unwrap(), old.real_vram());
        old.destroy();
        other.driver.bus.destroy();
        machine.stop_a3();
        machine.start_a3().unwrap();

        // The two change places in VRAM, and the saved one its kind of apertures too.
        image.config.trap_apertures = trap_apertures;
        if queued {
            saved.driver.bus = machine.restore(&image).unwrap();
            other = program(&machine, 3);
        } else {
            other = program(&machine, 4);
            saved.driver.bus = machine.restore(&image).unwrap();
        }
        let new_vram = saved.driver.bus.real_vram();
        assert!(!new_vram.is_empty() && new_vram.iter().all(|block| !old_vram.contains(block)));

        saved.driver.resume(&suspended).unwrap();
        if queued {
            assert!(!saved.poll().unwrap(), "the round was carried unfinished");
        }
        finish_series(&mut saved);
        finish_series(&mut other);
    }
}

#[test]
fn after_a_failed_save_the_guest_goes_on_where_it_is() {
    let machine = Machine::new(Config::default()).unwrap();
    let mut program = program(&machine, 1);
    let guest = program.driver.bus.clone();
    program.start(Operation::Multiply).unwrap();
    assert_eq!(guest.save().err(), Some(Error::Transfer(TransferError::NotSuspended)));
    assert_eq!(guest.import(0, &[0; 4]), Err(TransferError::NotSuspended));

    let suspended = program.driver.suspend().unwrap();
    let begun = guest.export(0).unwrap().len();
    program.driver.resume(&suspended).unwrap();
    finish_series(&mut program);

    program.driver.suspend().unwrap();
    assert_eq!(guest.export(begun), Err(TransferError::Changed));
}

#[test]
fn state_that_is_not_whole_is_refused_and_none_at_all_faults_the_channel() {
    let machine = Machine::new(Config::default()).unwrap();
    let mut program = program(&machine, 1);
    program.compute(Operation::Multiply).unwrap();
    let suspended = program.driver.suspend().unwrap();
    let mut image = program.driver.bus.save().unwrap();
    program.driver.bus.destroy();

    let channel = std::mem::take(&mut image.state);
    let wrong = [
        (channel[..channel.len() - 4].to_vec(), TransferError::Incomplete),
        (channel.repeat(65), TransferError::TooLong),
    ];
    for (state, error) in wrong {
        let mut image = image.clone();
        image.state = state;
        assert_eq!(machine.restore(&image).err(), Some(Error::Transfer(error)));
    }
    assert_eq!(machine.status().unwrap().guests, 0);

    program.driver.bus = machine.restore(&image).unwrap();
    assert_eq!(program.driver.bus.import(4, &[0; 4]), Err(TransferError::Offset { expected: 0 }));
    program.driver.resume(&suspended).unwrap();
    program.compute(Operation::Multiply).unwrap_err();
    assert!(machine.log().iter().any(|line| line.ends_with("is gone")), "{machine:#?}");
}
