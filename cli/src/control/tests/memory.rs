//! The memory that Xen spends on guests and on A3.

use super::*;
use crate::config::units::MIB;
use crate::error::Kind;
use crate::status::State;
use crate::xen::{Life, Reason};

#[test]
fn a_guest_that_the_host_cannot_afford_is_refused_with_what_is_missing() {
    let mut bench = Bench::new();
    let before = bench.inventory();
    bench.world().memory_bytes = Some(1080 * MIB);
    let error = bench.create("a", "memory = 1024").unwrap_err();
    assert_eq!((error.kind, bench.inventory()), (Kind::NoRoom, before));
    let (_, rest) = error.what.split_once(", and ").unwrap();
    let missing: u64 = rest.strip_suffix(" MiB are missing").unwrap().parse().unwrap();

    bench.world().memory_bytes = Some((1080 + missing - 1) * MIB);
    bench.create("a", "memory = 1024").unwrap_err();
    bench.world().memory_bytes = Some((1080 + missing) * MIB);
    assert_eq!(bench.create("a", "memory = 1024").unwrap(), 2, "no number was used up");
}

#[test]
fn an_a3_that_the_host_cannot_afford_is_refused() {
    let mut bench = Bench::new();
    let before = bench.inventory();
    bench.world().memory_bytes = Some(64 * MIB);
    let error = bench.host.up(bdf(SECOND), Wishes::default()).unwrap_err();
    assert_eq!((error.kind, bench.inventory()), (Kind::NoRoom, before));
}

#[test]
fn a3_may_grow_with_each_of_64_guests_and_not_once_they_have_gone() {
    let mut bench = Bench::new();
    let limit = |bench: &Bench| bench.world().named("gxen-a3").unwrap().domain.max_memory_bytes;
    bench.supervise();
    let mut limits = vec![limit(&bench)];
    let mut guests = Vec::new();
    for number in 0..64 {
        guests
            .push(bench.create(&format!("g{number}"), "memory = 2048; vgpu = 'vram=32'").unwrap());
        limits.push(limit(&bench));
    }
    assert!(limits.windows(2).all(|pair| pair[1] > pair[0] + 32 * MIB), "{limits:?}");
    guests.into_iter().for_each(|guest| bench.world().destroy(guest));
    bench.supervise();
    assert_eq!(limit(&bench), limits[0]);
}

#[test]
fn on_a_host_that_has_filled_up_the_operator_is_told_and_a_guest_still_reboots() {
    let mut bench = Bench::new();
    let guest = bench.create("a", "memory = 4096").unwrap();
    bench.create("b", "memory = 4096").unwrap();
    bench.create("c", "memory = 4096").unwrap();
    bench.world().memory_bytes = Some((3 * (4096 + 8) + 32 + 120) * MIB);
    bench.world().set_life(guest, Life::Shutdown(Reason::Reboot));
    bench.supervise();
    assert_eq!((bench.guest("a").state, bench.id("a") > guest), (State::Running, true));
    let events = bench.host.events();
    assert!(
        matches!(&events[..], [event] if event.message.ends_with("26 MiB are missing")),
        "{events:?}"
    );
}

#[test]
fn a_guest_below_its_maxmem_is_watched_until_it_can_grow() {
    let mut bench = Bench::new();
    let lines = "memory = 384; maxmem = 768";
    bench.create("trapped", &format!("{lines}; vgpu = 'aperture=trap'")).unwrap();
    assert_eq!(bench.look_once(), Outcome::Settled);
    let guest = bench.create("a", lines).unwrap();
    assert_eq!(bench.look_once(), Outcome::Waiting);
    bench.world().ballooned = true;
    assert_eq!(bench.look_once(), Outcome::Settled);
    assert!(!bench.world().machines[&guest].on_demand);
}
