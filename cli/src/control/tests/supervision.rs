//! What follows when a guest, a device model or A3 stops.

use gxen_protocol::Options;

use super::*;
use crate::config::xl::Value;
use crate::control::gpu::gpu_record;
use crate::control::{a3_file, key_of};
use crate::status::State;
use crate::xen::{Life, Reason};

const REBOOTED: Life = Life::Shutdown(Reason::Reboot);
const CRASHED: Life = Life::Shutdown(Reason::Crash);

#[test]
fn however_a_guest_ends_nothing_is_left() {
    let ends: [fn(&mut World, DomId); 5] = [
        |world, guest| world.set_life(guest, Life::Shutdown(Reason::Poweroff)),
        |world, guest| world.set_life(guest, CRASHED),
        |world, guest| world.destroy(guest),
        |world, guest| world.set_life(guest + 1, CRASHED),
        |world, guest| world.destroy(guest + 1),
    ];
    for end in ends {
        let mut bench = Bench::new();
        bench.create("bystander", "").unwrap();
        let before = bench.inventory();
        let guest = bench.create("a", "").unwrap();
        end(&mut bench.world(), guest);
        bench.supervise();
        assert_eq!(bench.inventory(), before);
    }
}

#[test]
fn a_list_straight_after_a_shutdown_does_not_count_the_guest() {
    let mut bench = Bench::new();
    let guest = bench.create("a", "").unwrap();
    bench.world().set_life(guest, Life::Shutdown(Reason::Poweroff));
    bench.host.catch_up().unwrap();
    let snapshot = bench.host.survey(Depth::Gpus).unwrap();
    assert!(snapshot.guests.is_empty());
    assert_eq!(snapshot.total(|gpu| gpu.free_vram_bytes), snapshot.total(|gpu| gpu.vram_bytes));
}

#[test]
fn the_operator_learns_that_a_device_model_died() {
    let mut bench = Bench::new();
    let model = bench.create("a", "").unwrap() + 1;
    bench.world().destroy(model);
    bench.supervise();
    let error = bench.host.guest("a", Depth::Gpus).unwrap_err();
    assert!(error.what.contains("its device model died"), "{error}");
}

#[test]
fn a_paused_or_suspended_guest_is_left_alone() {
    for life in [Life::Paused, Life::Shutdown(Reason::Suspend)] {
        let mut bench = Bench::new();
        let guest = bench.create("a", "").unwrap();
        let before = bench.inventory();
        bench.world().set_life(guest, life);
        bench.supervise();
        assert_eq!(bench.inventory(), before);
    }
}

#[test]
fn a_rebooted_guest_keeps_its_identity_and_its_live_settings() {
    let mut bench = Bench::new();
    let long_file = format!("#{}\nvif = ['bridge=x', 'mac=1']", "-".repeat(9000));
    let old = bench.create("a", &long_file).unwrap();
    let uuid = bench.world().machines[&old].domain.uuid;
    assert!(bench.host.adjust("a", |orders| orders.weight = 7).unwrap());
    let keys = bench.inventory().1.len();
    for _ in 0..2 {
        let id = bench.id("a");
        bench.world().set_life(id, REBOOTED);
        bench.supervise();
    }
    let view = bench.guest("a");
    assert_eq!((view.state, view.orders.guest, view.orders.weight), (State::Running, old + 4, 7));
    assert_eq!(view.orders.predecessor, Some(old + 2));
    assert_eq!(bench.inventory().1.len(), keys);
    let world = bench.world();
    let new = world.named("a").unwrap();
    let vifs = ["bridge=x,mac=00:16:3e:00:00:02", "mac=1"].map(|vif| Value::Atom(vif.into()));
    assert_eq!(
        (new.domain.uuid, &new.file.settings["vif"].value),
        (uuid, &Value::List(vifs.into()))
    );
}

#[test]
fn a_reboot_survives_the_supervisor_being_killed_at_any_step() {
    for step in 1.. {
        let mut bench = Bench::new();
        let guest = bench.create("a", "").unwrap();
        let (domains, keys) = bench.inventory();
        bench.world().set_life(guest, REBOOTED);
        bench.arrange(Mishap::KilledAt(step));
        drop(bench.host.begin());
        let finished = bench.world().calls < step;
        bench.arrange(Mishap::None);
        bench.supervise();
        let after = bench.inventory();
        assert_eq!((after.0.len(), after.1.len()), (domains.len(), keys.len()), "killed at {step}");
        assert_eq!(bench.guest("a").state, State::Running, "killed at {step}");
        if finished {
            break;
        }
    }
}

#[test]
fn the_files_own_actions_are_carried_out() {
    let mut bench = Bench::new();
    let once = bench.create("once", "on_reboot = 'destroy'").unwrap();
    let dumped = bench.create("dumped", "on_crash = 'coredump-restart'").unwrap();
    bench.world().set_life(once, REBOOTED);
    bench.world().set_life(dumped, CRASHED);
    bench.supervise();
    assert!(bench.world().named("once").is_none());
    assert_eq!(bench.world().dumps, [dumped]);
    assert!(bench.id("dumped") > dumped);
}

#[test]
fn a_preserved_guest_gives_back_its_vram_but_keeps_its_slot() {
    let mut bench = Bench::new();
    let kept = bench.create("kept", "on_crash = 'preserve'; vgpu = 'vram=2G'").unwrap();
    bench.world().set_life(kept, CRASHED);
    bench.create("b", "").unwrap();
    assert_eq!(
        (bench.guest("kept").state, bench.guest("b").orders.slot),
        (State::Stopped, Some(1))
    );
    bench.world().destroy(kept);
    bench.create("c", "").unwrap();
    assert_eq!(bench.guest("c").orders.slot, Some(0));
}

#[test]
fn guests_join_a_new_a3_whoever_starts_it() {
    for by_hand in [false, true] {
        let mut bench = Bench::new();
        let guest = bench.create("a", "").unwrap();
        let rebooting = bench.create("b", "").unwrap();
        let old = bench.id("gxen-a3");
        bench.world().destroy(old);
        bench.world().set_life(rebooting, REBOOTED);
        bench.supervise();
        assert_eq!(
            (bench.guest("a").state, bench.guest("b").state),
            (State::Lost, State::Rebooting)
        );
        assert!(!bench.host.adjust("a", |orders| orders.cap = 30).unwrap());
        if by_hand {
            let file = a3_file(&bench.host.places, bdf(FIRST), &Options::default()).unwrap();
            let id = bench.world().create(&file);
            bench.world().set_life(id, Life::Running);
            bench.supervise();
        } else {
            bench.host.up(bdf(FIRST), Wishes::default()).unwrap();
        }
        let (view, new) = (bench.guest("a"), bench.id("gxen-a3"));
        assert_eq!((view.state, view.orders.guest, view.orders.cap), (State::Running, guest, 30));
        let frontend = key_of(view.model.unwrap(), "device/vgpu/0");
        assert_eq!(bench.world().access[&frontend].1, new);
        assert_eq!(
            (bench.guest("b").state, bench.guest("b").orders.slot),
            (State::Running, Some(1))
        );
    }
}

#[test]
fn a_crashed_a3_is_started_again_unless_it_had_only_just_started() {
    let mut bench = Bench::new();
    bench.create("a", "").unwrap();
    bench.world().keys.insert(format!("{}/ready-since", gpu_record(bdf(FIRST))), b"0".into());
    for state in [State::Running, State::Lost] {
        let a3 = bench.id("gxen-a3");
        bench.world().set_life(a3, CRASHED);
        bench.supervise();
        assert_eq!(bench.guest("a").state, state);
    }
    assert!(bench.world().named("gxen-a3").is_none());
}

#[test]
fn a3_keeps_its_options_and_its_size_however_it_is_restarted() {
    let mut bench = Bench::new();
    let a3 = |bench: &Bench| {
        let world = bench.world();
        ["cmdline", "memory", "max_maptrack_frames"]
            .map(|key| world.named("gxen-a3").unwrap().setting(key).to_owned())
    };
    bench.host.down(None, false).unwrap();
    let wishes = Wishes { pinned_pages: Some(1 << 18), slice_us: Some(900), ..Wishes::default() };
    bench.host.up(bdf(FIRST), wishes).unwrap();
    let first = a3(&bench);
    assert!(first[0].contains("slice_us=900") && first[0].contains("pinned_pages=262144"));
    assert_eq!(first[1..], ["32", "65600"]);

    let ends: [fn(&mut Bench, DomId); 4] = [
        |bench, _| _ = bench.host.down(None, false).unwrap(),
        |bench, a3| bench.world().set_life(a3, REBOOTED),
        |bench, a3| bench.world().set_life(a3, CRASHED),
        |bench, a3| bench.world().destroy(a3),
    ];
    for end in ends {
        let old = bench.id("gxen-a3");
        end(&mut bench, old);
        bench.host.up(bdf(FIRST), Wishes::default()).unwrap();
        assert_eq!((bench.id("gxen-a3"), a3(&bench)), (old + 1, first.clone()));
    }

    bench.host.down(None, false).unwrap();
    bench.arrange(Mishap::A3Fails);
    bench.host.up(bdf(FIRST), Wishes { guests: Some(9), ..Wishes::default() }).unwrap_err();
    bench.arrange(Mishap::None);
    bench.host.up(bdf(FIRST), Wishes::default()).unwrap();
    assert_eq!(a3(&bench), first, "options that failed are not kept");
}

#[test]
fn a_guest_has_grants_for_all_its_ram_whatever_its_a3_allows() {
    let mut bench = Bench::new();
    bench.host.down(None, true).unwrap();
    bench.host.up(bdf(FIRST), Wishes { pinned_pages: Some(1 << 16), ..Wishes::default() }).unwrap();
    let guest = bench.create("a", "memory = 1024").unwrap();
    bench.world().set_life(guest, REBOOTED);
    bench.supervise();
    assert_eq!(bench.guest("a").orders.grant_count, 1 << 18);
    assert_eq!(bench.world().named("a").unwrap().setting("max_grant_frames"), "576");
}
