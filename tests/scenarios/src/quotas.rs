//! Each quota: all below it works, and what is past it is refused at once and for that guest alone.

use gxen_machine::driver::{Commands, Error, PAGE, Place, pte};
use gxen_machine::{Config, GuestConfig, MIB, MILLISECOND};
use gxen_mediator::quota;
use gxen_protocol::{Options, Reason, Request};

use crate::rig::{FAR, PATTERN, Rig, Tenant, heap, ordered};

/// What one directory entry covers.
const TABLE_SPAN: u64 = 1 << 27;

#[track_caller]
fn assert_met(rig: &Rig, tenant: &Tenant, quota: Reason) {
    let line = format!("guest {}: {quota}", tenant.guest.domain());
    assert!(rig.machine.log().iter().any(|it| it.starts_with(&line)), "{:#?}", rig.machine);
}

#[test]
fn channels() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    let open = |tenant: &mut Tenant| {
        let channel = tenant.driver.open_channel(tenant.space)?;
        tenant.driver.run(channel, Commands::new())
    };
    for _ in 1..quota::CHANNELS {
        open(&mut tenant).unwrap();
        rig.tick();
    }
    assert!(matches!(open(&mut tenant), Err(Error::Killed(_))));
    assert_met(&rig, &tenant, Reason::ChannelQuota);
    assert_eq!(tenant.state().channels as usize, quota::CHANNELS);
    tenant.reopen();
    rig.assert_works(&mut tenant);
    rig.finish();
}

#[test]
fn shadow_tables() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    // One table of the guest's, under a thousand directory entries.
    let target = pte::to(Place::Ram, tenant.page.buffer.address);
    tenant.driver.set_entries(tenant.space, FAR, PAGE, [target]).unwrap();
    let table = tenant.driver.entry_address(tenant.space, FAR, PAGE).unwrap();
    for address in (1..1000).map(|index| FAR + index * TABLE_SPAN) {
        tenant.driver.set_directory_entry(tenant.space, address, (table >> 8 | 1) << 32).unwrap();
    }
    tenant.driver.flush(tenant.space).unwrap();

    rig.run(&mut tenant, Commands::new().upload(FAR + 30 * TABLE_SPAN, &[PATTERN])).unwrap();
    assert_eq!(tenant.result(), PATTERN);
    assert_met(&rig, &tenant, Reason::TableQuota);
    assert!(tenant.state().shadow_bytes <= quota::SHADOW_BYTES + MIB);
    let read = tenant.read(FAR + 999 * TABLE_SPAN);
    assert_eq!(rig.fault(&mut tenant, read).1, FAR + 999 * TABLE_SPAN);
    rig.finish();
}

#[test]
fn copies_of_tables() {
    const TABLE_PAGE_SPAN: u64 = 512 * PAGE;
    let options = Options { table_pages: 32, ..Options::default() };
    let mut rig = Rig::with(Config { options, ..Config::default() });
    let mut tenant = rig.tenant();
    let target = pte::to(Place::Ram, tenant.page.buffer.address);
    for address in (0..64).map(|index| FAR + index * TABLE_PAGE_SPAN) {
        tenant.driver.set_entries(tenant.space, address, PAGE, [target]).unwrap();
    }
    tenant.driver.flush(tenant.space).unwrap();

    rig.run(&mut tenant, Commands::new().upload(FAR, &[PATTERN])).unwrap();
    assert_met(&rig, &tenant, Reason::TableQuota);
    let read = tenant.read(FAR + 63 * TABLE_PAGE_SPAN);
    assert_eq!(rig.fault(&mut tenant, read).1, FAR + 63 * TABLE_PAGE_SPAN);
    rig.finish();
}

#[test]
fn pinned_pages() {
    let options = Options { pinned_pages: 200, ..Options::default() };
    let mut rig = Rig::with(Config { options, ..Config::default() });
    for (grant_count, quota) in [(100, 100), (1000, 200)] {
        let mut tenant = rig.tenant_with(ordered(|orders| orders.grant_count = grant_count));
        let ram = tenant.driver.create(tenant.space, Place::Ram, 300 * PAGE).unwrap();
        rig.run(&mut tenant, Commands::new().upload(ram.address, &[PATTERN])).unwrap();
        assert_met(&rig, &tenant, Reason::PinQuota);
        assert_eq!(tenant.state().pinned_pages, quota);

        tenant.driver.destroy(ram).unwrap();
        let ram = tenant.driver.create(tenant.space, Place::Ram, 50 * PAGE).unwrap();
        rig.run(&mut tenant, Commands::new().upload(ram.address + 49 * PAGE, &[PATTERN])).unwrap();
    }
    rig.finish();
}

#[test]
fn queued_work() {
    const RING_ORDER: u64 = 0x4c;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for order in [quota::RING_ENTRIES.ilog2() + 1, 31] {
        let channel = tenant.driver.prepare_channel(tenant.space).unwrap();
        tenant
            .driver
            .write_instance(channel.instance.address + RING_ORDER, &[order << 16])
            .unwrap();
        tenant.driver.start_channel(channel).unwrap();
        assert!(matches!(tenant.driver.run(channel, Commands::new()), Err(Error::Killed(_))));
        assert_met(&rig, &tenant, Reason::BadChannel);
    }
    // A ring of the usual size may go round and round.
    for _ in 0..3 {
        for _ in 0..500 {
            tenant.submit(Commands::new());
        }
        rig.assert_works(&mut tenant);
    }
    rig.finish();
}

#[test]
fn ring_work_in_one_turn() {
    let mut rig = Rig::new();
    let tenant = rig.tenant();
    rig.machine.run_for(100 * MILLISECOND);
    let frontend = tenant.guest.take_over_device_model();
    let before = tenant.state().requests;
    rig.machine.run_for(MILLISECOND);
    let request = Request::Run { channel: 99, runnable: true }.encode(false);
    let sent = (0..).take_while(|_| frontend.send(request)).count() as u64;
    frontend.notify();
    let in_one_turn = tenant.state().requests - before;
    assert!((1..=u64::from(quota::TURN)).contains(&in_one_turn), "{in_one_turn} of {sent}");
    rig.run_for(MILLISECOND);
    assert_eq!(tenant.state().requests - before, sent);
    rig.finish();
}

#[test]
fn ten_times_the_mappings_cost_at_most_ten_times_as_much() {
    let mut rig = Rig::new();
    let mut cost = |bytes| {
        let mut tenant =
            rig.tenant_with(GuestConfig { ram_bytes: 128 * MIB, ..Default::default() });
        rig.machine.run_for(100 * MILLISECOND);
        let (before, heap) = (rig.machine.counters().a3_ns, heap::held());
        tenant.driver.create(tenant.space, Place::Ram, bytes).unwrap();
        tenant.driver.run(tenant.channel, Commands::new()).unwrap();
        assert!(u64::from(tenant.state().pinned_pages) > bytes / PAGE);
        [rig.machine.counters().a3_ns - before, (heap::held() - heap) as u64]
    };
    let (usual, tenfold) = (cost(8 * MIB), cost(80 * MIB));
    // Vectors double as they grow, which is the margin on memory.
    assert!(tenfold[0] <= 10 * usual[0] && tenfold[1] <= 13 * usual[1], "{usual:?} {tenfold:?}");
    rig.finish();
}
