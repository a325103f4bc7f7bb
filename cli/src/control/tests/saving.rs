//! `gxen save` and `gxen restore`.

use std::path::PathBuf;

use gxen_profile::{Board, Contents};

use super::*;
use crate::error::Kind;
use crate::saved::SavedFile;
use crate::status::State;
use crate::xen::{Life, Reason, Suspension};

/// Enough for a few pieces.
fn channels() -> Vec<u8> {
    (0..600u32).flat_map(|index| index.wrapping_mul(0x9e37_79b9).to_le_bytes()).collect()
}

impl Bench {
    /// A bench whose GPUs are different boards, with the guest `a` on the first.
    fn with_guest() -> Self {
        let mut bench = Self::new();
        bench.provision(FIRST, 1);
        bench.provision(SECOND, 2);
        fs::create_dir(bench.file().parent().unwrap()).unwrap();
        bench.create("a", "vgpu = 'vram=1G,cap=50'").unwrap();
        let model = bench.guest("a").model.unwrap();
        bench.world().channels.insert(model, channels());
        bench
    }

    fn provision(&self, gpu: &str, vbios_checksum: u32) {
        let (vram_bytes, tpcs) = (1 << 30, [1, 0, 0, 0]);
        let board = Board { vbios_checksum, vram_bytes, gpcs: 1, tpcs, ..Board::default() };
        let profile = Contents { board, buffers: [1; 3], golden: vec![0; 8], ..Default::default() };
        fs::write(self.host.places.profile(bdf(gpu)), profile.to_bytes().unwrap()).unwrap();
    }

    fn file(&self) -> PathBuf {
        self.host.places.state.join("saved/a")
    }

    fn files(&self) -> usize {
        fs::read_dir(self.file().parent().unwrap()).unwrap().count()
    }

    fn save(&mut self) -> Result<()> {
        self.host.save("a", &self.file())
    }

    fn restore(&mut self) -> Result<DomId> {
        self.host.restore(&SavedFile::open(&self.file())?, false)
    }

    fn calls(&mut self, action: impl FnOnce(&mut Self)) -> usize {
        self.arrange(Mishap::None);
        action(self);
        self.world().calls
    }
}

#[test]
fn a_guest_comes_back_under_a_new_a3_with_its_channels_and_settings() {
    let mut bench = Bench::with_guest();
    bench.host.adjust("a", |orders| orders.weight = 7).unwrap();
    bench.save().unwrap();
    assert_eq!(bench.world().machines.len(), 1);
    bench.host.down(None, false).unwrap();
    bench.host.up(bdf(FIRST), Wishes::default()).unwrap();
    bench.create("b", "").unwrap();

    let id = bench.restore().unwrap();
    let GuestView { state, orders, model, .. } = bench.guest("a");
    assert_eq!((state, orders.guest, orders.slot), (State::Running, id, Some(1)));
    assert_eq!((orders.vram_bytes, orders.weight, orders.cap), (1 << 30, 7, 50));
    assert_eq!(bench.world().channels[&model.unwrap()], channels());
    assert!(bench.inventory().1.iter().all(|key| !key.ends_with("transfer")));
    assert_eq!(bench.restore().unwrap_err().kind, Kind::Conflict);

    bench.world().set_life(id, Life::Shutdown(Reason::Reboot));
    bench.supervise();
    assert!(bench.guest("a").orders.guest > id, "it reboots from its file");
}

#[test]
fn a_save_cut_off_at_any_step_leaves_a_running_guest_or_a_whole_file() {
    let calls = Bench::with_guest().calls(|bench| bench.save().unwrap());
    for mishap in (1..=calls).flat_map(|call| [Mishap::FailAt(call), Mishap::KilledAt(call)]) {
        let mut bench = Bench::with_guest();
        let id = bench.id("a");
        bench.arrange(mishap);
        let result = bench.save();
        bench.arrange(Mishap::None);
        if result.is_ok() || matches!(mishap, Mishap::KilledAt(_)) {
            bench.supervise();
        }
        assert_eq!(bench.files(), usize::from(bench.file().exists()), "no draft is left");
        if result.is_ok() {
            assert_eq!(bench.world().machines.len(), 1);
            bench.restore().unwrap();
        }
        let guest = bench.guest("a");
        assert_eq!((guest.state, guest.orders.guest == id), (State::Running, result.is_err()));
        assert!(bench.inventory().1.iter().all(|key| !key.ends_with("transfer")));
    }
}

#[test]
fn a_driver_that_does_not_suspend_fails_the_save_and_keeps_the_last_file() {
    let mut bench = Bench::with_guest();
    fs::write(bench.file(), "earlier").unwrap();
    let before = bench.inventory();
    bench.arrange(Mishap::DriverStaysAwake);
    let error = bench.save().unwrap_err();
    assert!(
        error.what.contains("runs on") && error.what.ends_with("channels are bound"),
        "{error}"
    );
    assert_eq!((bench.guest("a").state, bench.inventory()), (State::Running, before));
    assert_eq!((fs::read(bench.file()).unwrap(), bench.files()), (b"earlier".into(), 1));
}

#[test]
fn a_suspended_guest_is_woken_only_if_its_toolstack_has_given_up() {
    let mut bench = Bench::with_guest();
    let (id, suspended) = (bench.id("a"), Life::Shutdown(Reason::Suspend));
    bench.world().set_life(id, suspended);
    for (suspension, outcome, life) in [
        (Suspension::Attended, Outcome::Waiting, suspended),
        (Suspension::Meant, Outcome::Settled, suspended),
        (Suspension::Late, Outcome::Changed, Life::Running),
    ] {
        bench.world().suspension = suspension;
        assert_eq!(bench.look_once(), outcome);
        assert_eq!(bench.world().machines[&id].domain.life, life);
    }
}

#[test]
fn a_guest_that_cannot_suspend_is_refused_and_left_as_it_is() {
    let mut bench = Bench::with_guest();
    let id = bench.id("a");
    bench.world().set_life(id, Life::Paused);
    assert!(bench.save().unwrap_err().what.ends_with("it is paused"));
    assert_eq!(bench.guest("a").state, State::Paused);
    bench.world().set_life(id, Life::Running);
    bench.host.down(None, true).unwrap();
    assert!(bench.save().unwrap_err().what.ends_with("it is lost"));
    assert_eq!(bench.files(), 0);
}

#[test]
fn only_a_gpu_with_the_same_profile_and_enough_room_takes_a_saved_guest() {
    let mut bench = Bench::with_guest();
    bench.save().unwrap();
    bench.host.up(bdf(SECOND), Wishes::default()).unwrap();
    let last = bench.create("b", "vgpu = 'vram=1.5G,gpu=00:05.0'").unwrap() + 1;
    assert_eq!(bench.restore().unwrap_err().kind, Kind::NoRoom);
    bench.host.down(Some(bdf(FIRST)), true).unwrap();
    let error = bench.restore().unwrap_err();
    assert!(error.what.contains("another board profile"), "{error}");

    bench.provision(SECOND, 1);
    assert_eq!(bench.restore().unwrap(), last + 1, "no number was used up");
    assert_eq!(bench.guest("a").gpu, SECOND);
}

#[test]
fn a_restore_cut_off_at_any_step_leaves_nothing_but_the_file() {
    let mut bench = Bench::with_guest();
    bench.save().unwrap();
    let before = bench.inventory();
    let calls = bench.calls(|bench| _ = bench.restore().unwrap());
    bench.save().unwrap();
    for mishap in (1..=calls).flat_map(|call| [Mishap::FailAt(call), Mishap::KilledAt(call)]) {
        bench.arrange(mishap);
        bench.restore().unwrap_err();
        bench.arrange(Mishap::None);
        if matches!(mishap, Mishap::KilledAt(_)) {
            bench.supervise();
        }
        assert_eq!(bench.inventory(), before);
    }
    bench.restore().unwrap();
}
