//! An A3 that nobody has sized: many guests, and guests that map much of their RAM.

use gxen_machine::driver::{Commands, Mapping, PAGE, Place};
use gxen_machine::{Config, GuestConfig, MIB, MILLISECOND, SECOND};
use gxen_mediator::quota;
use gxen_protocol::Options;
use gxen_protocol::layout::MAX_GRANT_ENTRIES;

use crate::rig::{PATTERN, Rig, Tenant, mmu_fault, ordered, reason};

const GIB: u64 = 1024 * MIB;

fn unsized_rig() -> Rig {
    let (pinned_pages, table_pages) = (MAX_GRANT_ENTRIES, 8192);
    let options =
        Options { guests: 64, pinned_pages, table_pages, grow: true, ..Options::default() };
    Rig::with(Config { options, ..Config::default() })
}

/// A guest of 2 GiB, with half of that in a buffer that A3 has yet to look at.
fn large_tenant(rig: &mut Rig) -> (Tenant, Mapping) {
    let config = ordered(|orders| orders.grant_count = (2 * GIB / PAGE) as u32);
    let mut tenant = rig.tenant_with(GuestConfig { ram_bytes: 2 * GIB, ..config });
    let buffer = tenant.driver.create(tenant.space, Place::Ram, GIB).unwrap();
    (tenant, buffer)
}

/// The time that Xen takes over this many pages.
fn time_of(pages: usize) -> u64 {
    pages as u64 * Config::default().costs.grant
}

#[test]
fn sixty_four_guests_come_and_go_and_what_is_called_free_can_be_had() {
    let mut rig = unsized_rig();
    assert_eq!(rig.status().vram_bytes, Rig::new().status().vram_bytes);
    let before = rig.resources();
    let mut guests: Vec<_> =
        (0..62).map(|_| rig.machine.create_guest(GuestConfig::default()).unwrap()).collect();
    // What is left is in many pieces, for the last guest's arena too.
    guests.extract_if(.., |guest| guest.domain() % 4 == 0).for_each(|guest| guest.destroy());
    rig.run_for(MILLISECOND);
    while rig.status().guests < 63 {
        let config = ordered(|orders| orders.vram_bytes = 33 * MIB);
        guests.push(rig.machine.create_guest(config).unwrap());
    }
    let free = rig.status().free_vram_bytes;
    rig.machine.create_guest(ordered(|orders| orders.vram_bytes = free + MIB)).err().unwrap();
    let mut last = rig.tenant_with(ordered(|orders| orders.vram_bytes = free));
    assert_eq!((rig.status().guests, rig.status().free_vram_bytes), (64, 0));
    for _ in 0..quota::CHANNELS / 2 {
        last.channel = last.driver.open_channel(last.space).unwrap();
        rig.assert_works(&mut last);
    }

    guests.iter().chain([&last.guest]).for_each(|guest| guest.destroy());
    rig.run_for(MILLISECOND);
    assert_eq!(rig.resources(), before);
    rig.finish();
}

#[test]
fn mapping_a_gibibyte_stalls_neither_its_guest_nor_a_neighbour() {
    let mut rig = unsized_rig();
    let before = rig.resources();
    let (mut tenant, buffer) = large_tenant(&mut rig);
    let longest = rig.machine.counters().longest_turn_ns;
    let ends = Commands::new().upload(buffer.address, &[PATTERN]);
    let fence = tenant.submit(ends.upload(buffer.address + GIB - 4, &[PATTERN]));

    // Its driver goes on with flushes and new channels, each of which waits for A3.
    let other = tenant.driver.create(tenant.space, Place::Ram, PAGE).unwrap();
    tenant.driver.open_channel(tenant.space).unwrap();
    assert!(u64::from(tenant.state().pinned_pages) < GIB / PAGE / 2, "it waited for the pages");
    let second = tenant.submit(Commands::new().upload(other.address, &[PATTERN]));
    let rounds = rig.healthy.tally.rounds;
    rig.wait(&mut tenant, fence, SECOND).and(rig.wait(&mut tenant, second, SECOND)).unwrap();
    assert!(rig.healthy.tally.rounds > rounds + 10);
    for (mapping, offset) in [(buffer, 0), (buffer, GIB - 4), (other, 0)] {
        assert_eq!(tenant.driver.fetch(mapping.buffer, offset, 1).unwrap(), [PATTERN]);
    }
    assert_eq!(tenant.state().faults, 0);

    let start = rig.machine.now();
    tenant.guest.destroy();
    assert!(rig.machine.now() - start < time_of(quota::PROMPT_PAGES));
    assert!(rig.run_for(100 * MILLISECOND) > 10);
    assert_eq!(rig.resources(), before);
    let turn = rig.machine.counters().longest_turn_ns;
    assert!(turn <= longest.max(time_of(quota::PROMPT_PAGES)), "a turn took {turn} ns");
    rig.finish();
}

#[test]
fn a_gibibyte_is_out_of_reach_as_soon_as_its_flush_returns() {
    let mut rig = unsized_rig();
    let (mut tenant, buffer) = large_tenant(&mut rig);
    rig.assert_works(&mut tenant);
    let pinned = u64::from(tenant.state().pinned_pages);
    let late = tenant.busy_for(50 * MILLISECOND).upload(buffer.address, &[PATTERN]);
    let fence = tenant.submit(late);
    rig.run_for(MILLISECOND);
    tenant.driver.unmap(buffer).unwrap();
    assert!(u64::from(tenant.state().pinned_pages) > pinned / 2, "it waited for the pages");

    let result = rig.wait(&mut tenant, fence, SECOND);
    assert_eq!(mmu_fault(result), (reason::NO_PAGE, buffer.address));
    assert_eq!(tenant.driver.fetch(buffer.buffer, 0, 1).unwrap(), [0]);
    rig.machine.run_for(SECOND);
    assert!(u64::from(tenant.state().pinned_pages) <= pinned - GIB / PAGE);
    rig.finish();
}

#[test]
fn work_that_waits_for_its_pages_is_not_lost_when_its_driver_suspends() {
    let mut rig = unsized_rig();
    let (mut tenant, buffer) = large_tenant(&mut rig);
    let fence = tenant.submit(Commands::new().upload(buffer.address, &[PATTERN]));
    let suspended = tenant.driver.suspend().unwrap();
    tenant.driver.resume(&suspended).unwrap();
    rig.wait(&mut tenant, fence, SECOND).unwrap();
    assert_eq!(tenant.driver.fetch(buffer.buffer, 0, 1).unwrap(), [PATTERN]);
    rig.finish();
}
