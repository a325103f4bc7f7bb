//! `gxen up`, `down` and `create`.

use gxen_protocol::{DeviceOrders, Policy};

use super::*;
use crate::control::key_of;
use crate::error::Kind;
use crate::status::State;
use crate::xen::{Life, Reason};

#[test]
fn a_guest_and_its_model_get_their_own_slices_and_no_more() {
    let mut bench = Bench::new();
    bench.create("a", "").unwrap();
    let guest = bench.create("b \"é\"", "vgpu = 'vram=1G,weight=3'").unwrap();
    let view = bench.guest("b \"é\"");
    assert_eq!((view.state, view.orders.weight, view.orders.slot), (State::Running, 3, Some(1)));
    let (model, a3) = (view.model.unwrap(), bench.id("gxen-a3"));
    assert_eq!(view.device.unwrap().traps, u64::from(model));

    let world = bench.world();
    let orders: DeviceOrders = world.text(&key_of(model, keys::GUEST)).unwrap().parse().unwrap();
    assert_eq!((orders.bar1, orders.bar3), (Some(0x28_1200_0000), Some(0x28_3090_0000)));
    for id in [guest, model] {
        assert_eq!(world.machines[&id].iomem, [0x281_2000..0x281_3000, 0x283_0900..0x283_1200]);
    }
    assert_eq!(world.machines[&model].target, Some(guest));
    assert_eq!(world.machines[&guest].setting("max_grant_frames"), "80");
    for id in [a3, model] {
        assert_eq!(world.access[&key_of(id, keys::ORDERS)], (0, id), "only dom0 writes orders");
    }
}

#[test]
fn a_guest_keeps_the_grant_frames_that_its_file_asks_for() {
    let mut bench = Bench::new();
    let guest = bench.create("a", "max_grant_frames = 0x80; memory = 512").unwrap();
    assert_eq!(bench.guest("a").orders.grant_base, 128 * 512);
    assert_eq!(bench.world().machines[&guest].setting("max_grant_frames"), "384");
}

#[test]
fn a_guest_keeps_its_event_channels() {
    let mut bench = Bench::new();
    for (lines, channels) in
        [("", "1024"), ("max_event_channels = 64; vcpus = 2; maxvcpus = 4", "68")]
    {
        let guest = bench.create(channels, lines).unwrap();
        assert_eq!(bench.world().machines[&guest].setting("max_event_channels"), channels);
    }
}

#[test]
fn the_gpu_takes_a_free_pci_slot_and_keeps_it() {
    let mut bench = Bench::new();
    bench.world().used_slots = vec![0x10];
    let guest = bench.create("a", "").unwrap();
    let slot = |bench: &mut Bench| {
        let key = key_of(bench.guest("a").model.unwrap(), keys::GUEST);
        bench.world().text(&key).unwrap().parse::<DeviceOrders>().unwrap().pci_slot
    };
    assert_eq!(slot(&mut bench), 0x11);
    bench.world().used_slots.clear();
    bench.world().set_life(guest, Life::Shutdown(Reason::Reboot));
    bench.supervise();
    assert_eq!((slot(&mut bench), bench.id("a") > guest), (0x11, true));
}

#[test]
fn guests_beyond_the_bars_or_by_choice_trap() {
    let mut bench = Bench::new();
    let lines = [("a", "vgpu = 'aperture=trap'"), ("b", ""), ("c", ""), ("d", "")];
    let apertures = lines.map(|(name, line)| {
        let id = bench.create(name, line).unwrap();
        let slices = bench.world().machines[&id].iomem.len();
        (bench.guest(name).aperture(), slices)
    });
    assert_eq!(apertures, [("trap", 0), ("map", 2), ("map", 2), ("trap", 0)]);
}

#[test]
fn what_does_not_fit_is_refused_before_anything_is_created() {
    let mut bench = Bench::new();
    bench.host.down(None, false).unwrap();
    bench.host.up(bdf(FIRST), Wishes { guests: Some(4), ..Wishes::default() }).unwrap();
    let last = bench.create("a", "vgpu = 'vram=1.5G'").unwrap() + 1;
    let error = bench.create("b", "vgpu = 'vram=513'").unwrap_err();
    assert_eq!(error.kind, Kind::NoRoom);
    assert!(error.what.ends_with("has 512 MiB free"), "{error}");
    assert_eq!(bench.create("a", "").unwrap_err().kind, Kind::Conflict);
    assert_eq!(bench.create("b", "vgpu = 'gpu=00:06.0'").unwrap_err().kind, Kind::Unavailable);
    assert_eq!(bench.create("b", "vgpu = 'vram=32'").unwrap(), last + 1, "no number was used up");
    for name in ["c", "d"] {
        bench.create(name, "vgpu = 'vram=32'").unwrap();
    }
    assert!(bench.create("e", "vgpu = 'vram=32'").unwrap_err().what.contains("limited to 4"));
}

#[test]
fn of_two_gpus_the_named_or_the_roomier_is_taken() {
    let mut bench = Bench::new();
    bench.host.up(bdf(SECOND), Wishes::default()).unwrap();
    let lines = [("a", ""), ("b", ""), ("c", "vgpu = 'gpu=00:06.0'"), ("d", "vgpu = 'vram=1.5G'")];
    let gpus =
        lines.map(|(name, line)| bench.create(name, line).map(|_| bench.guest(name).gpu).unwrap());
    assert_eq!(gpus, [FIRST, SECOND, SECOND, FIRST]);
    assert_eq!(bench.guest("b").orders.slot, Some(0), "each GPU has its own slots");
}

/// How many changing calls a creation makes.
fn calls_to_create() -> usize {
    let mut bench = Bench::new();
    bench.arrange(Mishap::None);
    bench.create("a", "").unwrap();
    bench.world().calls
}

#[test]
fn a_failure_at_any_step_leaves_nothing() {
    let steps = (1..=calls_to_create()).map(Mishap::FailAt);
    for mishap in steps.chain([Mishap::ModelCrashes, Mishap::A3Refuses]) {
        let mut bench = Bench::new();
        let before = bench.inventory();
        bench.arrange(mishap);
        bench.create("a", "").unwrap_err();
        assert_eq!(bench.inventory(), before);
    }
}

#[test]
fn the_supervisor_clears_up_after_a_create_killed_at_any_step() {
    for step in 1..=calls_to_create() {
        let mut bench = Bench::new();
        let before = bench.inventory();
        bench.arrange(Mishap::KilledAt(step));
        bench.create("a", "").unwrap_err();
        bench.arrange(Mishap::None);
        bench.supervise();
        assert_eq!(bench.inventory(), before, "killed at {step}");
    }
}

#[test]
fn an_a3_that_fails_says_why_and_is_removed() {
    let mut bench = Bench::new();
    let before = bench.inventory();
    bench.arrange(Mishap::A3Fails);
    let error = bench.host.up(bdf(SECOND), Wishes::default()).unwrap_err();
    assert!(error.what.ends_with("did not start: wrong board"), "{error}");
    assert_eq!(bench.inventory(), before);
}

#[test]
fn up_may_be_repeated_but_not_with_another_size() {
    let mut bench = Bench::new();
    assert_eq!(bench.world().named("gxen-a3").unwrap().setting("memory"), "32");
    let same = Wishes { guests: Some(64), policy: Some(Policy::Shared), ..Wishes::default() };
    assert!(!bench.host.up(bdf(FIRST), same).unwrap());
    let policy = key_of(bench.id("gxen-a3"), keys::POLICY);
    assert_eq!(bench.world().text(&policy).unwrap(), "shared");
    for other in [Wishes { guests: Some(8), ..same }, Wishes { slice_us: Some(100), ..same }] {
        assert_eq!(bench.host.up(bdf(FIRST), other).unwrap_err().kind, Kind::Conflict);
    }
}

#[test]
fn down_takes_a_gpu_from_its_guests_only_by_force() {
    let mut bench = Bench::new();
    bench.create("a", "").unwrap();
    assert!(bench.host.down(None, false).unwrap_err().what.ends_with("in use by a"));
    assert_eq!(bench.host.down(None, true).unwrap(), [bdf(FIRST)]);
    assert_eq!(bench.guest("a").state, State::Lost);
}

#[test]
fn down_can_shut_down_the_guests_of_its_gpu_first() {
    let mut bench = Bench::new();
    bench.host.up(bdf(SECOND), Wishes::default()).unwrap();
    bench.create("a", "vgpu = 'gpu=00:05.0'").unwrap();
    bench.create("b", "vgpu = 'gpu=00:06.0'").unwrap();
    bench.host.shut_down_guests(Some(bdf(FIRST))).unwrap();
    assert_eq!(bench.host.down(Some(bdf(FIRST)), false).unwrap(), [bdf(FIRST)]);
    assert!(bench.world().named("a").is_none());
    assert_eq!(bench.guest("b").state, State::Running);
}
