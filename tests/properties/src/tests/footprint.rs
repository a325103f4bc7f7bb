//! What a guest costs A3. `--nocapture` shows the figures.

use gxen_gf100::mmu::PageSize;
use gxen_machine::driver::{PAGE, Place, pte};
use gxen_machine::{Config, MIB, Machine};
use gxen_mediator::quota;
use gxen_protocol::layout::{a3_bytes, a3_guest_bytes};
use gxen_protocol::{Options, Reason};

use super::plain::{Plain, TABLES, big_table, directory, ram, small_table};
use crate::heap;

const SMALL_TABLE_BYTES: u64 = PageSize::Small.table_bytes();

/// Gives channel 0 as many small tables as `entries` fill.
fn map(guest: &mut Plain, entries: &[u64]) {
    let tables = (0..(entries.len() as u64 * 8).div_ceil(SMALL_TABLE_BYTES))
        .map(|index| small_table(TABLES + index * SMALL_TABLE_BYTES));
    guest.vram.write(directory(0), &tables.collect::<Vec<_>>());
    guest.vram.write(TABLES, entries);
    guest.sync(0);
}

#[test]
fn a_guest_at_all_its_quotas_fits_its_share_of_the_heap() {
    assert!(a3_bytes(&Options::default()) <= 32 * MIB);
    let quotas = [(65_536, 640), (8192, 256), (8192, 4096), (70_000, 648), (131_072, 768)];
    for (pinned_pages, table_pages) in quotas {
        fill_quotas(Options { pinned_pages, table_pages, ..Options::default() });
    }
}

fn fill_quotas(options: Options) {
    let machine = Machine::new(Config { options, ..Config::default() }).unwrap();
    let (before, pins) = (heap::used(), u64::from(options.pinned_pages));
    heap::take_peak();
    let mut guest = Plain::on(&machine);
    (0..quota::CHANNELS as u64).for_each(|channel| guest.bind(channel));

    // Frames in rising order leave the nodes of a B-tree half empty.
    map(&mut guest, &ram(0..pins + 1));
    assert_eq!(guest.state().reason, Some(Reason::PinQuota));
    // Big tables are the smallest, so the most of them fit. Each has entries in both its pages.
    let table = TABLES + 8 * MIB;
    guest.vram.write(table + PAGE - 8, &[pte::to(Place::BigVram, 0); 2]);
    for channel in 1..9 {
        guest.vram.write(directory(channel), &[big_table(table); quota::TABLES]);
        guest.sync(channel);
    }
    let state = guest.state();
    assert_eq!(state.reason, Some(Reason::TableQuota));
    assert_eq!((state.channels as usize, state.pinned_pages.into()), (quota::CHANNELS, pins));
    // Changing every pin at once fills each list of pins.
    map(&mut guest, &ram(pins..2 * pins));
    assert_eq!(u64::from(guest.state().pinned_pages), pins);
    guest.vram.guest.configure(|orders| orders.resets += 1);
    machine.run_for(gxen_machine::SECOND);
    assert_eq!(guest.state().pinned_pages, 0);

    let (peak, share) = (heap::take_peak() - before, a3_guest_bytes(&options));
    println!("{options}: peak {} KiB of {} KiB; A3 alone {before} bytes", peak >> 10, share >> 10);
    assert!(peak + peak / 10 <= share, "{peak} bytes leave no tenth for gaps");
    machine.kill_a3();
}

/// The heap, virtual time, turns, hypercalls and device accesses of mapping and unmapping pages.
fn cost_of(pages: u64) -> [u64; 5] {
    let mut guest = Plain::alone(Options::default());
    let machine = guest.vram.guest.machine().clone();
    guest.bind(0);
    guest.sync(0);
    let totals = |heap| {
        let counters = machine.counters();
        let accesses = counters.device_reads + counters.device_writes;
        [heap, counters.a3_ns, counters.a3_turns, counters.hypercalls, accesses]
    };
    heap::take_peak();
    let before = totals(heap::used());
    map(&mut guest, &ram(0..pages));
    assert_eq!(u64::from(guest.state().pinned_pages), pages);
    map(&mut guest, &vec![0; pages as usize]);
    machine.run_for(gxen_machine::SECOND);
    assert_eq!(guest.state().pinned_pages, 0);
    let after = totals(heap::take_peak());
    machine.kill_a3();
    std::array::from_fn(|index| after[index] - before[index])
}

#[test]
fn ten_times_the_mappings_cost_about_ten_times_as_much_at_most() {
    // A guest usually has some 24 MiB of RAM mapped.
    let (usual, tenfold) = (cost_of(6144), cost_of(61_440));
    println!("heap, time, turns, hypercalls, accesses: {usual:?} and {tenfold:?}");
    for (usual, tenfold) in usual.into_iter().zip(tenfold) {
        assert!(usual > 0 && tenfold <= 11 * usual, "{usual} became {tenfold}");
    }
}
