//! A machine with one healthy guest, which nothing that the others do may harm.

use gxen_machine::driver::{Driver, Place};
use gxen_machine::{Config, Costs, Guest, GuestConfig, Holdings, Machine, Matrices, Operation};
use gxen_machine::{MIB, MILLISECOND, SECOND};
use gxen_protocol::{GuestOrders, Options};

use super::choices::Choices;
use crate::heap;

/// The other guests' watchdog. The model really runs an endless kernel for this long.
pub const TIMEOUT_MS: u64 = 8;
/// Their RAM.
pub const RAM_BYTES: u64 = 8 * MIB;
/// How long the healthy guest may be kept waiting.
const PATIENCE_NS: u64 = 500 * MILLISECOND;
/// A3's few lists of guests keep their room when guests go.
const HEAP_SLACK_BYTES: u64 = 1024;

/// A small guest with a short watchdog.
pub fn small_guest(trap_apertures: bool) -> GuestConfig {
    let usual = GuestConfig::default();
    let orders = GuestOrders { timeout_ms: TIMEOUT_MS, ..usual.orders };
    GuestConfig { orders, ram_bytes: RAM_BYTES, trap_apertures }
}

/// Loads a driver that keeps clear of the VRAM which loading has used, since clearing that again
/// word by word would cost more than all the rest of a scene.
pub fn load(guest: &Guest) -> Driver {
    let driver = Driver::load(guest.clone());
    let mut driver = driver.unwrap_or_else(|error| panic!("{error}: {:#?}", guest.machine()));
    driver.allocate(Place::Vram, MIB).unwrap();
    driver
}

/// What must be the same once the other guests have gone.
#[derive(Debug, PartialEq, Eq)]
struct Held {
    xen: Holdings,
    free_vram_bytes: u64,
    grant_maps: u64,
    guests: u32,
}

impl Held {
    fn of(machine: &Machine) -> Self {
        let status = machine.status().expect("A3 runs");
        Self {
            xen: machine.holdings(),
            free_vram_bytes: status.free_vram_bytes,
            grant_maps: status.grant_maps,
            guests: status.guests,
        }
    }
}

pub struct Scene {
    pub machine: Machine,
    healthy: Matrices,
    held: Held,
    heap: u64,
}

impl Scene {
    pub fn new(options: Options) -> Self {
        // A slow GPU and quick polls make hangs cheap to simulate.
        let costs = Costs { thousand_gpu_units: 200_000, relax: 100_000, ..Costs::default() };
        let machine = Machine::new(Config { options, costs, ..Config::default() }).unwrap();
        let config = GuestConfig { ram_bytes: MIB, ..GuestConfig::default() };
        let driver = load(&machine.create_guest(config).unwrap());
        let mut healthy = Matrices::new(driver, 4, 1).unwrap();
        healthy.compute(Operation::Add).unwrap();
        machine.run_for(SECOND);
        Self { held: Held::of(&machine), heap: heap::used(), machine, healthy }
    }

    /// Adds a guest that may do as it likes, even with the pages that A3 lends it.
    pub fn add(&self, config: GuestConfig) -> Guest {
        let guest = self.machine.create_guest(config);
        let guest = guest.unwrap_or_else(|error| panic!("{error}: {:#?}", self.machine));
        guest.expect_loans();
        guest
    }

    /// Gives the healthy guest more work if it has none.
    pub fn keep_busy(&mut self) {
        assert_eq!(self.healthy.keep_busy(), Ok(()), "{:#?}", self.machine);
    }

    /// Checks that the healthy guest still gets right answers, and soon.
    pub fn check_health(&mut self) {
        self.keep_busy();
        let wrong = self.healthy.finish(PATIENCE_NS).map(|tally| tally.wrong);
        let machine = &self.machine;
        assert_eq!(wrong, Ok(0), "{machine:#?}");
        assert_eq!(self.healthy.driver.faults(), [], "{machine:#?}");
        assert_eq!(machine.violations(), [""; 0], "{machine:#?}");
        let status = machine.status().expect("A3 runs");
        assert_eq!((status.lost, status.gpu_resets), (false, 0), "{machine:#?}");
    }

    /// Destroys the other guests, and checks that they leave nothing behind.
    pub fn finish(mut self, others: impl IntoIterator<Item = Guest>) {
        self.check_health();
        others.into_iter().for_each(|guest| guest.destroy());
        self.check_health();
        self.machine.run_for(SECOND);
        assert_eq!(Held::of(&self.machine), self.held, "{:#?}", self.machine);
        let (before, after) = (self.heap, heap::used());
        assert!(after <= before + HEAP_SLACK_BYTES, "A3's heap grew from {before} to {after}");

        let turns = self.machine.counters().a3_turns;
        self.machine.run_for(10 * SECOND);
        assert!(self.machine.counters().a3_turns <= turns + 1, "A3 has not gone back to sleep");
        self.machine.kill_a3();
    }
}

/// Lets a little time pass, or now and then enough for each of A3's timers.
pub fn pause(machine: &Machine, choices: &mut Choices) {
    let milliseconds = choices.pick(&[0, 0, 0, 1, 1, 5, 20, 60, 600, 3000]);
    machine.run_for(milliseconds * MILLISECOND + u64::from(choices.byte()) * 1000);
}
