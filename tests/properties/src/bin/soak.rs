//! The long run: guests compute and restart in turn, and nothing may go wrong, slow down or grow.
//!
//! Usage: `soak SECONDS`

use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use gxen_machine::driver::{Commands, Driver, PAGE, Place};
use gxen_machine::{Config, Fleet, GuestConfig, MILLISECOND, Matrices, Member, SECOND, Tally};
use gxen_properties::heap;
use gxen_protocol::GuestOrders;
use gxen_shader::kernels;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const GUESTS: usize = 4;
const SIDE: u32 = 24;
/// The rounds that each guest computes between two restarts.
const ROUNDS: u64 = 20;
/// The ways to restart. No factor is shared with [`GUESTS`], so a cycle has every pair.
const RESTARTS: [Restart; 5] =
    [Restart::Destroy, Restart::Reload, Restart::Reset, Restart::Reconnect, Restart::Hang];
/// The first cycles set the standard for the rest.
const FIRST_CYCLES: u32 = 2;
/// The machine has no domain ids for more.
const MAX_CYCLES: u32 = 4000;
const TIMEOUT_MS: u64 = 5;

/// What happens to a guest in the middle of a job.
#[derive(Clone, Copy)]
enum Restart {
    Destroy,
    Reload,
    Reset,
    Reconnect,
    Hang,
}

/// The highest figures of a cycle.
#[derive(Clone, Copy, Debug, Default)]
struct Worst {
    batch_ns: u64,
    heap_bytes: u64,
    grants: usize,
    maps: usize,
}

impl Worst {
    fn max(self, other: Self) -> Self {
        Self {
            batch_ns: self.batch_ns.max(other.batch_ns),
            heap_bytes: self.heap_bytes.max(other.heap_bytes),
            grants: self.grants.max(other.grants),
            maps: self.maps.max(other.maps),
        }
    }

    fn hold_to(self, first: Self) -> Result {
        let what = match self {
            _ if self.batch_ns > first.batch_ns + first.batch_ns / 10 => "throughput has sunk",
            _ if self.heap_bytes > first.heap_bytes => "A3's heap has grown",
            _ if self.grants > first.grants || self.maps > first.maps => "grants have leaked",
            _ => return Ok(()),
        };
        Err(format!("{what}: {self:?}, against {first:?} at first").into())
    }
}

fn guest_config(seat: usize) -> GuestConfig {
    let usual = GuestConfig::default();
    let orders = GuestOrders { timeout_ms: TIMEOUT_MS, ..usual.orders };
    GuestConfig { orders, trap_apertures: seat == 0, ..usual }
}

fn restart(fleet: &mut Fleet, seat: usize, how: Restart) -> Result {
    fleet.members.iter_mut().try_for_each(|member| member.program.keep_busy())?;
    let Member { name, mut guest, mut program } = fleet.members.remove(seat);
    if let Restart::Hang = how {
        let code = program.driver.create(program.space, Place::Vram, PAGE)?.address;
        let commands = Commands::new().launch(&kernels::endless_loop(), code);
        if program.driver.run(program.channel, commands).is_ok() {
            return Err("an endless kernel has ended".into());
        }
    }
    let driver = match how {
        Restart::Destroy | Restart::Hang => {
            guest.destroy();
            guest = fleet.machine.create_guest(guest_config(seat))?;
            Driver::load(guest.clone())?
        }
        Restart::Reconnect => {
            guest.reconnect()?;
            Driver::load(guest.clone())?
        }
        Restart::Reset => {
            guest.configure(|orders| orders.resets += 1);
            program.driver.reload()?
        }
        Restart::Reload => {
            program.driver.close_channel(program.channel)?;
            program.driver.reload()?
        }
    };
    let program = Matrices::new(driver, SIDE, fleet.machine.now())?;
    fleet.members.insert(seat, Member { name, guest, program });
    Ok(())
}

/// Has every guest finish this many rounds. Returns the virtual time that they took.
fn batch(fleet: &mut Fleet, rounds: u64) -> Result<u64> {
    let start = fleet.machine.now();
    fleet.run_rounds(rounds)?;
    for Member { name, program, .. } in &mut fleet.members {
        let Tally { wrong: 0, .. } = std::mem::take(&mut program.tally) else {
            return Err(format!("{name} got a wrong result").into());
        };
    }
    Ok(fleet.machine.now() - start)
}

fn cycle(fleet: &mut Fleet) -> Result<Worst> {
    let mut worst = Worst::default();
    for step in 0..GUESTS * RESTARTS.len() {
        restart(fleet, step % GUESTS, RESTARTS[step % RESTARTS.len()])?;
        batch(fleet, 1)?;
        let batch_ns = batch(fleet, ROUNDS)?;
        fleet.machine.run_for(SECOND);
        let held = fleet.machine.holdings();
        if let Some(violation) = fleet.machine.violations().pop() {
            return Err(violation.into());
        } else if held.zombies != 0 {
            return Err("a dead guest's pages are still mapped".into());
        }
        let heap_bytes = heap::used();
        worst = worst.max(Worst { batch_ns, heap_bytes, grants: held.grants, maps: held.maps });
    }
    Ok(worst)
}

fn soak() -> Result {
    let seconds = std::env::args().nth(1).and_then(|word| word.parse().ok());
    let length = Duration::from_secs(seconds.ok_or("give the number of seconds to run for")?);
    let mut fleet = Fleet::new(Config::default(), GUESTS as u32)?;
    (0..GUESTS).try_for_each(|seat| fleet.add(guest_config(seat), SIDE))?;

    let (start, mut first) = (Instant::now(), Worst::default());
    println!("cycle  restarts  batch (ms)  heap (bytes)  grants");
    for number in 1..=MAX_CYCLES {
        let worst @ Worst { batch_ns, heap_bytes, grants, .. } = cycle(&mut fleet)?;
        let restarts = number as usize * GUESTS * RESTARTS.len();
        let batch_ms = batch_ns as f64 / MILLISECOND as f64;
        println!("{number:5}  {restarts:8}  {batch_ms:10.2}  {heap_bytes:12}  {grants:6}");
        if number <= FIRST_CYCLES {
            first = first.max(worst);
            continue;
        }
        worst.hold_to(first)?;
        if start.elapsed() >= length {
            break;
        }
    }
    println!("every result was right, and nothing slowed down or grew");
    Ok(())
}

fn main() -> ExitCode {
    soak().map_or_else(
        |error| {
            eprintln!("soak: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
