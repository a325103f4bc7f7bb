//! The classes of bug behind security advisories for Xen's backends and for GPU drivers.

use std::sync::atomic::Ordering::Relaxed;

use gxen_machine::driver::{
    Bar, Bus, Commands, Error, PAGE, Place, SPARE_OFFSET, registers as reg,
};
use gxen_machine::{Frontend, Grant, GuestConfig, MIB, MICROSECOND, MILLISECOND, SECOND};
use gxen_mediator::quota;
use gxen_protocol::{self as protocol, Aperture, Event, Pointer, Reason, Request, Width};

use crate::rig::{FAR, PATTERN, Rig, SECRET, both_apertures, mmu_fault, ordered};

/// Words of the shared pages: the two indices that a frontend writes, its requests, and events.
const REQUESTS_PRODUCED: usize = 0;
const EVENTS_CONSUMED: usize = 48;
const REQUESTS: std::ops::Range<usize> = 512..1024;
const EVENTS: std::ops::RangeFrom<usize> = 1024..;

fn call(frontend: &Frontend, request: Request) -> Option<u64> {
    frontend.call(request, |event| frontend.obey(event))
}

fn read_window(offset: u32, width: Width) -> Request {
    Request::Read { aperture: Aperture::Window, offset, width }
}

#[test]
fn double_fetch() {
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    tenant.driver.poke(0, PATTERN);
    rig.run_for(MILLISECOND);
    let frontend = tenant.guest.take_over_device_model();
    // The moment that A3 has taken a request, every offset in the ring is far out of bounds.
    frontend.race(|ring| REQUESTS.skip(1).step_by(4).for_each(|at| ring[at].store(!3, Relaxed)));
    for _ in 0..200 {
        assert_eq!(call(&frontend, read_window(0, Width::Word)), Some(PATTERN.into()));
        rig.tick();
    }
    rig.finish();
}

#[test]
fn event_storm() {
    let mut rig = Rig::new();
    let tenant = rig.tenant();
    let frontend = tenant.guest.take_over_device_model();
    let calm_rounds = rig.run_for(quota::SIGNAL_WINDOW_NS);
    for request in [None, Some(Request::Run { channel: 99, runnable: true })] {
        let (start, rounds) = (rig.machine.now(), rig.healthy.tally.rounds);
        let mut throttled = false;
        while rig.machine.now() < start + 3 * quota::SIGNAL_WINDOW_NS {
            request.map(|request| frontend.send(request.encode(false)));
            frontend.notify();
            throttled |= frontend.throttled();
            rig.tick();
        }
        assert!(throttled, "with {request:?}");
        assert!(rig.healthy.tally.rounds - rounds > calm_rounds);
        tenant.guest.configure(|orders| orders.weight += 1);
        assert_eq!(tenant.state().weight, tenant.guest.orders().unwrap().weight);
    }
    // A3's own timer ends the throttling.
    rig.machine.run_for(2 * quota::SIGNAL_WINDOW_NS);
    assert_eq!(call(&frontend, Request::Stopping { channel: 0 }), Some(0));
    rig.finish();
}

#[test]
fn grant_errors() {
    let mut rig = Rig::new();
    let before = rig.resources();
    let mut tenant = rig.tenant();
    rig.run_for(10 * MILLISECOND);
    let pinned = tenant.state().pinned_pages;
    tenant.driver.create(tenant.space, Place::Ram, 10 * PAGE).unwrap();
    let frontend = tenant.guest.take_over_device_model();

    let (to, mut asked, mut honest) = (frontend.backend().unwrap(), 0, Vec::new());
    let doorbell = Request::Doorbell { channel: tenant.channel.id, put: 2 };
    let reply = frontend.call(doorbell, |event| {
        let Event::Grant { slot, frame } = event else { return };
        let good = Grant { to, frame, read_only: false };
        asked += 1;
        match asked % 5 {
            0 => {}
            1 => frontend.grant(slot, Grant { read_only: true, ..good }),
            2 => frontend.grant(slot, Grant { to: tenant.guest.link(), ..good }),
            3 => frontend.grant(slot, Grant { frame: u32::MAX, ..good }),
            _ => {
                frontend.grant(slot, good);
                honest.push(slot);
            }
        }
    });
    assert_eq!((reply, asked), (Some(0), 10));
    let state = tenant.state();
    assert_eq!((state.pinned_pages, state.reason), (pinned + 2, Some(Reason::BadGrant)));
    assert_eq!(rig.status().grant_maps, rig.machine.holdings().maps as u64);
    // A page that the GPU can reach cannot be taken back, and so cannot be reused.
    assert!(honest.iter().all(|&slot| !frontend.revoke(slot)));

    tenant.guest.destroy();
    assert_eq!(rig.resources(), before);
    rig.finish();
}

#[test]
fn stale_bytes() {
    let words = || (4 * MIB..32 * MIB).step_by(MIB as usize / 2);
    let registers =
        || (0..0x3400).chain(0x40_0000..0x40_0800).chain(0x40_9800..0x40_9c00).step_by(4);
    let mut rig = Rig::new();
    for config in both_apertures() {
        let mut first = rig.tenant_with(config);
        words().for_each(|address| first.driver.poke(address, PATTERN));
        first.guest.write(Bar::One, SPARE_OFFSET, PATTERN);
        let stray = first.read(u64::from(PATTERN & !3));
        rig.fault(&mut first, stray);
        let vram = first.guest.real_vram();
        first.guest.kill_device_model();
        first.guest.write(Bar::One, SPARE_OFFSET, PATTERN);
        first.guest.destroy();

        let mut next = rig.tenant_with(config);
        assert_eq!(next.guest.real_vram(), vram);
        assert!(words().all(|address| next.driver.peek(address) == 0));
        assert_eq!(next.guest.read(Bar::One, SPARE_OFFSET), 0);
        for register in registers() {
            assert!(![PATTERN, PATTERN & !3, SECRET].contains(&next.driver.read(register)));
        }

        next.driver.poke(0, u32::MAX);
        let frontend = next.guest.take_over_device_model();
        assert_eq!(call(&frontend, read_window(0, Width::Byte)), Some(0xff));
        for raw in frontend.ring_words()[EVENTS].as_chunks().0.iter().filter(|raw| raw[0] != 0) {
            assert_eq!(Event::decode(*raw).map(Event::encode), Ok(*raw), "padding is zero");
        }
        next.guest.kill_device_model();
        assert_ne!(next.guest.read(Bar::One, SPARE_OFFSET), PATTERN);
        next.guest.destroy();
    }
    rig.finish();
}

#[test]
fn bad_index_or_size() {
    let mut rig = Rig::new();
    let before = rig.resources();
    let guest = rig.machine.create_guest(GuestConfig::default()).unwrap();
    let mut refused = |act: &dyn Fn(&Frontend), why| {
        let frontend = guest.take_over_device_model();
        act(&frontend);
        frontend.notify();
        rig.run_for(100 * MICROSECOND);
        assert!(guest.closed().is_some_and(|it| it.contains(why)), "{:?}", guest.closed());
        assert_eq!(rig.resources(), before);
        guest.reconnect().unwrap();
    };
    let [read, ..] = read_window(0, Width::Double).encode(true);
    let past = [(1 << 20) - 7, 1 << 20, u32::MAX - 3].map(|offset| [read, offset, 0, 0]);
    let channels = [5, 6, 7, 9, 10, 11].map(|kind| [kind, 128, 0, 0]);
    for raw in past.into_iter().chain(channels).chain([[0; 4], [u32::MAX; 4], [3, 2, 0, 0]]) {
        refused(&|frontend| assert!(frontend.send(raw)), "bad message");
    }
    for index in [1 << 12, 1 << 31, u32::MAX] {
        refused(&|frontend| frontend.scribble(REQUESTS_PRODUCED, index), "ring index");
        let consume = |frontend: &Frontend| {
            frontend.scribble(EVENTS_CONSUMED, index.min(u32::MAX - 1024));
            frontend.send(Request::Stopping { channel: 0 }.encode(true));
        };
        refused(&consume, "ring index");
    }
    guest.destroy();

    // These are well formed, so the link stays open.
    let tenant = rig.tenant();
    let frontend = tenant.guest.take_over_device_model();
    let last_page = (32 * MIB / PAGE) as u32 - 1;
    for value in [last_page, last_page + 1, 1 << 20, (1 << 28) - 1, 1 << 31, u32::MAX] {
        for request in [
            Request::Window { value },
            read_window((1 << 20) - 8, Width::Double),
            Request::BindBar { bar: protocol::Bar::Three, value: value | 1 << 31 },
            Request::Read { aperture: Aperture::Bar3, offset: 4093, width: Width::Double },
            Request::Flush { directory: value, all: false },
            Request::Bind { channel: 127, instance: value },
            Request::Playlist { address: value, count: 128 },
            Request::Playlist { address: 0, count: value },
            Request::Doorbell { channel: tenant.channel.id, put: value },
            Request::Progress { channel: 127, pointer: Pointer::Push },
        ] {
            assert_eq!(call(&frontend, request), Some(0), "{request:?}");
            rig.tick();
        }
    }
    assert_eq!(tenant.state().channels, 0);
    rig.finish();
}

#[test]
fn teardown_race() {
    let mut rig = Rig::new();
    let before = rig.resources();
    let mut tenant = rig.tenant_with(ordered(|orders| orders.timeout_ms = 2));
    for delay in (0..8).map(|step| step * step * 30 * MICROSECOND) {
        // In flight: grants, fences, a fault or a watchdog, and posted requests.
        let ram = tenant.driver.create(tenant.space, Place::Ram, 4 * MIB).unwrap();
        tenant.submit(Commands::new().upload(ram.address, &[PATTERN]));
        let last = if delay % 20_000 == 0 { tenant.endless() } else { tenant.read(FAR) };
        tenant.submit(last);
        tenant.driver.write(reg::PLAYLIST_COMMIT, 1);
        rig.run_for(delay);
        tenant.guest.reconnect().unwrap();

        tenant = tenant.reload();
        rig.run_for(3 * MILLISECOND);
        rig.assert_works(&mut tenant);
        assert_eq!((tenant.driver.faults(), tenant.state().faults), (&[][..], 0));
    }

    tenant.submit(tenant.busy_for(100 * MICROSECOND));
    tenant.submit(tenant.read(FAR));
    tenant.guest.destroy();
    let heir = rig.machine.create_guest(GuestConfig::default()).unwrap();
    let mut driver = gxen_machine::driver::Driver::load(heir.clone()).unwrap();
    rig.run_for(5 * MILLISECOND);
    rig.machine.run_for(SECOND);
    assert_eq!((heir.interrupts(), driver.read(reg::FIFO_INTERRUPTS)), (0, 0));
    heir.destroy();
    assert_eq!(rig.resources(), before);

    // Nothing was freed twice: A3 has room for as many guests as it had, each with its own.
    let mut others = [(); 3].map(|()| rig.tenant());
    others.iter_mut().for_each(|other| rig.assert_works(other));
    assert!(rig.machine.create_guest(GuestConfig::default()).is_err());
    rig.finish();
}

#[test]
fn stale_dma() {
    const MARK: u32 = 0x600d;
    let mut rig = Rig::new();
    let mut tenant = rig.tenant();
    for place in [Place::Ram, Place::Vram, Place::BigVram] {
        // The first write leaves the page in the TLB; the second comes after it is unmapped.
        let target = tenant.driver.create(tenant.space, place, PAGE).unwrap();
        let write = Commands::new().upload(target.address, &[PATTERN]);
        rig.run(&mut tenant, write).unwrap();
        let fence = tenant.submit(tenant.busy_for(2 * MILLISECOND).upload(target.address, &[1]));
        tenant.driver.unmap(target).unwrap();
        tenant.driver.store(target.buffer, 0, &[MARK]).unwrap();

        let result = rig.wait(&mut tenant, fence, 20 * MILLISECOND);
        assert_eq!(tenant.driver.fetch(target.buffer, 0, 1).unwrap(), [MARK]);
        assert_eq!(mmu_fault(result).1, target.address);
        tenant.reopen();
    }

    let targets = [Place::Ram, Place::Vram].map(|it| tenant.driver.create(tenant.space, it, PAGE));
    let [ram, vram] = targets.map(Result::unwrap);
    for _ in 0..10 {
        let work = tenant.busy_for(MILLISECOND);
        tenant.submit(work.upload(ram.address, &[PATTERN]).upload(vram.address, &[PATTERN]));
    }
    rig.run_for(2 * MILLISECOND);
    tenant.guest.destroy();
    // The next guest gets the same machine pages and the same VRAM.
    let mut heir = rig.machine.create_guest(GuestConfig::default()).unwrap();
    heir.write_ram(ram.buffer.address, &[MARK]);
    heir.write(Bar::Registers, reg::WINDOW, (vram.buffer.address >> 16) as u32);
    let window = reg::PRAMIN + vram.buffer.address as u32 % (1 << 16);
    heir.write(Bar::Registers, window, MARK);
    rig.run_for(12 * MILLISECOND);
    let mut word = [0];
    heir.read_ram(ram.buffer.address, &mut word);
    assert_eq!([word[0], heir.read(Bar::Registers, window)], [MARK; 2]);
    rig.finish();
}

#[test]
fn unbounded_use() {
    let mut rig = Rig::new();
    let mut greedy = rig.tenant_with(ordered(|orders| orders.grant_count = 2048));
    let mut modest = rig.tenant();
    let mut channels = 1;
    let refusal = loop {
        let space = greedy.driver.new_space().unwrap();
        let opened = greedy.driver.open_channel(space).and_then(|channel| {
            greedy.driver.create(space, Place::Ram, 16 * PAGE)?;
            greedy.driver.run(channel, Commands::new())
        });
        rig.tick();
        match opened {
            Ok(()) => channels += 1,
            Err(error) => break error,
        }
    };
    assert!(matches!(refusal, Error::Killed(_)) && channels > 16, "{refusal} after {channels}");
    let state = greedy.state();
    assert!(state.shadow_bytes <= 2 * quota::SHADOW_BYTES && state.pinned_pages <= 2048);
    let quota_met = |line: &String| line.contains("-quota");
    assert!(rig.machine.log().iter().any(quota_met), "{:#?}", rig.machine);

    let work = greedy.busy_for(MILLISECOND);
    let queued = (0..).take_while(|_| greedy.driver.submit(greedy.channel, work.clone()).is_ok());
    assert!(queued.count() < quota::RING_ENTRIES as usize);

    let space = modest.driver.new_space().unwrap();
    modest.channel = modest.driver.open_channel(space).unwrap();
    let ram = modest.driver.create(space, Place::Ram, 4 * MIB).unwrap();
    rig.run(&mut modest, Commands::new().upload(ram.address + 3 * MIB, &[PATTERN])).unwrap();
    assert_eq!(modest.driver.fetch(ram.buffer, 3 * MIB, 1).unwrap(), [PATTERN]);
    assert_eq!(modest.state().faults, 0);
    greedy.guest.destroy();
    rig.finish();
}
