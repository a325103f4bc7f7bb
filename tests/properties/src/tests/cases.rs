//! Corners that random inputs seldom reach, or that should be tried on every run.

use gxen_machine::driver::{Bar, Bus, Commands, PAGE, Place, pte, registers as reg};
use gxen_machine::{MIB, MILLISECOND, SECOND};
use gxen_model::{Failure, Reset};
use gxen_protocol::{Options, Request};
use gxen_shader::kernels;

use super::plain::{Plain, TABLES, big_table, directory, ram, small_table};
use crate::ring::{EVENTS_CONSUMED, Rogue};

/// Gives BAR3 an address space whose first directory entry is this.
fn show_in_bar3(guest: &mut Plain, entry: u64) {
    let instance = directory(0) - PAGE;
    guest.vram.write(directory(0), &[entry]);
    guest.vram.write(instance + 0x200, &[directory(0), 8 * MIB - 1]);
    guest.driver.write(reg::BAR3_INSTANCE, 1 << 31 | (instance / PAGE) as u32);
}

#[test]
fn a_big_entry_that_wraps_around_shows_nothing_in_a_bar() {
    let mut guest = Plain::alone(Options::default());
    guest.vram.write(0, &[7]);
    guest.vram.write(TABLES, &[pte::to(Place::BigVram, (1 << 40) - PAGE)]);
    show_in_bar3(&mut guest, big_table(TABLES));
    assert_eq!(guest.driver.bus.read(Bar::Three, PAGE as u32), 0);
}

#[test]
fn pages_that_an_idle_space_has_unmapped_do_not_count_against_the_quota() {
    let mut guest = Plain::alone(Options { pinned_pages: 100, ..Options::default() });
    for channel in [0, 1] {
        guest.bind(channel);
        guest.vram.write(directory(channel), &[small_table(TABLES + channel * MIB)]);
    }
    guest.vram.write(TABLES, &ram(0..80));
    guest.sync(0);
    guest.vram.write(TABLES, &[0; 80]);
    guest.flush(directory(0));
    guest.vram.write(TABLES + MIB, &ram(100..190));
    guest.sync(1);
    assert_eq!((guest.state().pinned_pages, guest.state().reason), (90, None));
}

#[test]
fn ending_a_hung_channel_with_a_bad_doorbell_counts_as_a_hang() {
    let mut guest = Plain::alone(Options::default());
    let driver = &mut guest.driver;
    let space = driver.new_space().unwrap();
    let channel = driver.open_channel(space).unwrap();
    let code = driver.create(space, Place::Vram, PAGE).unwrap();
    driver.submit(channel, Commands::new().launch(&kernels::endless_loop(), code.address)).unwrap();
    driver.bus.machine().run_for(2 * MILLISECOND);
    driver.bus.write(Bar::One, reg::GP_PUT, u32::MAX);
    driver.bus.machine().run_for(10 * MILLISECOND);
    assert_eq!(driver.bus.machine().status().unwrap().engine_resets, 1);
    assert_eq!(guest.state().hangs, 1);
}

#[test]
fn a_bar_that_was_flushed_while_the_gpu_was_lost_comes_back_with_it() {
    let mut guest = Plain::alone(Options::default());
    let machine = guest.vram.guest.machine().clone();
    guest.vram.write(TABLES + MIB, &[7]);
    guest.vram.write(TABLES, &[pte::to(Place::Vram, TABLES + MIB)]);
    show_in_bar3(&mut guest, small_table(TABLES));
    assert_eq!(guest.driver.bus.read(Bar::Three, 0), 7);

    machine.with_gpu(|gpu| gpu.inject(Failure::AllOnes, Reset::Function));
    guest.flush(directory(0));
    machine.run_for(SECOND);
    assert!(machine.status().unwrap().lost);
    machine.with_gpu(|gpu| gpu.heal());
    machine.run_for(10 * SECOND);
    assert_eq!(machine.status().unwrap().gpu_resets, 1);
    assert_eq!(guest.driver.bus.read(Bar::Three, 0), 7);
}

#[test]
fn a3_is_not_blamed_for_a_revoke_that_a_false_index_has_made_stale() {
    let mut guest = Plain::alone(Options::default());
    let machine = guest.vram.guest.machine().clone();
    guest.vram.write(TABLES, &ram(100..101));
    show_in_bar3(&mut guest, small_table(TABLES));
    let pinned = guest.state().pinned_pages;

    // The page goes and comes back, so a Revoke and a Grant of one slot wait in the ring.
    let mut rogue = Rogue::take_over(&guest.vram.guest);
    for entries in [vec![0], ram(100..101)] {
        guest.vram.write(TABLES, &entries);
        assert!(rogue.frontend.send(Request::Flush { directory: 0, all: true }.encode(false)));
        rogue.frontend.notify();
        machine.run_for(MILLISECOND);
        assert_eq!(guest.state().pinned_pages, pinned - 1);
    }
    // Told that both are consumed, A3 maps the grant that was never revoked.
    rogue.falsify(EVENTS_CONSUMED, 2);
    machine.run_for(MILLISECOND);
    assert_eq!(guest.state().pinned_pages, pinned);

    rogue.obey_events();
    assert_eq!(machine.violations(), [""; 0]);
}
