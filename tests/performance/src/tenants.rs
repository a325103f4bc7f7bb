//! Guests that submit kernels of a known length. Their shares are worked out from the kernels
//! that finished, and not from A3's accounts.

use std::collections::VecDeque;

use gxen_machine::driver::{Channel, Commands, Driver, Fence, PAGE, Place};
use gxen_machine::{Config, Costs, GuestConfig, MIB, Machine};
use gxen_protocol::{GuestOrders, Options, Policy};
use gxen_shader::kernels::{LOOP_TURN_INSTRUCTIONS, counted_loop};

use crate::Result;

/// Nanoseconds of virtual time for each thread-instruction.
const INSTRUCTION_NS: u64 = 8;

/// How a guest submits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    /// It keeps this many kernels queued. With 1, it waits for each before it sends the next.
    Queue(usize),
    /// It sends one, waits for it, and then rests this long.
    Rest(u64),
    /// It sends this many, waits for them all, and then rests this long.
    Batch(usize, u64),
}

/// One guest's settings and work.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Its weight.
    pub weight: u32,
    /// Its cap.
    pub cap: u32,
    /// Its VRAM.
    pub vram_bytes: u64,
    /// The length of each kernel.
    pub kernel_ns: u64,
    /// How it submits them.
    pub habit: Habit,
}

impl Load {
    /// A guest that always has kernels of this length queued.
    pub fn new(weight: u32, kernel_ns: u64) -> Self {
        Self { weight, cap: 100, vram_bytes: 32 * MIB, kernel_ns, habit: Habit::Queue(4) }
    }
}

struct Tenant {
    load: Load,
    driver: Driver,
    channel: Channel,
    kernel: Commands,
    /// What is queued, and since when.
    queued: VecDeque<(Fence, u64)>,
    rested_at: u64,
    interrupts: u64,
    done_ns: u64,
    longest_wait_ns: u64,
}

/// What happened in a stretch of time.
#[derive(Debug)]
pub struct Outcome {
    /// For each guest, the part of that time which its finished kernels took.
    pub used: Vec<f64>,
    /// The same by A3's accounts.
    pub charged: Vec<f64>,
    /// For each guest, the longest time from submitting a kernel to seeing it done.
    pub longest_wait_ns: Vec<u64>,
    /// A3's virtual time for each request that it handled.
    pub a3_ns_per_request: f64,
}

impl Outcome {
    /// The part of the time in which the GPU ran kernels.
    pub fn throughput(&self) -> f64 {
        self.used.iter().sum()
    }

    /// Each guest's percentage of that.
    pub fn shares(&self) -> Vec<f64> {
        self.used.iter().map(|used| 100.0 * used / self.throughput()).collect()
    }
}

/// A machine with busy guests.
pub struct Host {
    /// The machine.
    pub machine: Machine,
    tenants: Vec<Tenant>,
}

impl Host {
    /// Boots a guest for each load.
    pub fn new(policy: Policy, loads: &[Load]) -> Result<Self> {
        let machine = Machine::new(Config {
            options: Options { guests: loads.len() as u32, policy, ..Options::default() },
            costs: Costs { thousand_gpu_units: 1000 * INSTRUCTION_NS, ..Costs::default() },
            watch: false,
            ..Config::default()
        })?;
        let tenants = loads.iter().map(|load| Tenant::new(&machine, *load)).collect::<Result<_>>();
        Ok(Self { tenants: tenants?, machine })
    }

    /// Changes a guest's orders.
    pub fn configure(&self, guest: usize, change: impl FnOnce(&mut GuestOrders)) {
        self.tenants[guest].driver.bus.configure(change);
    }

    fn charged(&self) -> Vec<u64> {
        let state = |tenant: &Tenant| tenant.driver.bus.state().unwrap_or_default();
        self.tenants.iter().map(|tenant| state(tenant).gpu_time_ns).collect()
    }

    /// Lets the guests work for this long.
    pub fn run(&mut self, nanoseconds: u64) -> Result<Outcome> {
        let (start, before, charged) =
            (self.machine.now(), self.machine.counters(), self.charged());
        self.tenants.iter_mut().for_each(|it| (it.done_ns, it.longest_wait_ns) = (0, 0));
        while self.machine.now() < start + nanoseconds {
            let interrupts = self.machine.counters().guest_interrupts;
            let mut wake = start + nanoseconds;
            for tenant in &mut self.tenants {
                wake = wake.min(tenant.act(&self.machine)?);
            }
            if self.machine.counters().guest_interrupts == interrupts {
                self.machine.run_until_interrupt(wake.saturating_sub(self.machine.now()));
            }
        }
        let (elapsed, after) = ((self.machine.now() - start) as f64, self.machine.counters());
        let requests = (after.requests - before.requests).max(1);
        let charged = self.charged().into_iter().zip(charged);
        Ok(Outcome {
            used: self.tenants.iter().map(|it| it.done_ns as f64 / elapsed).collect(),
            charged: charged.map(|(after, before)| (after - before) as f64 / elapsed).collect(),
            longest_wait_ns: self.tenants.iter().map(|it| it.longest_wait_ns).collect(),
            a3_ns_per_request: (after.a3_ns - before.a3_ns) as f64 / requests as f64,
        })
    }
}

impl Tenant {
    fn new(machine: &Machine, mut load: Load) -> Result<Self> {
        let Load { weight, cap, vram_bytes, .. } = load;
        let orders = GuestOrders { weight, cap, vram_bytes, ..GuestOrders::default() };
        let guest = machine.create_guest(GuestConfig { orders, ..GuestConfig::default() })?;
        let mut driver = Driver::load(guest)?;
        let space = driver.new_space()?;
        let channel = driver.open_channel(space)?;
        let pages = driver.create(space, Place::Vram, 2 * PAGE)?.address;
        let turn_ns = LOOP_TURN_INSTRUCTIONS * INSTRUCTION_NS;
        let turns = load.kernel_ns / turn_ns;
        load.kernel_ns = turns * turn_ns;
        let kernel = Commands::new().launch(&counted_loop(turns as u32, pages + PAGE), pages);
        driver.run(channel, Commands::new())?;
        let queued = VecDeque::new();
        let [rested_at, interrupts, done_ns, longest_wait_ns] = [0; 4];
        Ok(Self {
            load,
            driver,
            channel,
            kernel,
            queued,
            rested_at,
            interrupts,
            done_ns,
            longest_wait_ns,
        })
    }

    /// Notes what has finished, and submits more. Returns when it wants to act again unasked.
    fn act(&mut self, machine: &Machine) -> Result<u64> {
        let (depth, rest) = match self.load.habit {
            Habit::Queue(depth) => (depth, 0),
            Habit::Rest(rest) => (1, rest),
            Habit::Batch(depth, rest) => (depth, rest),
        };
        // Like a program asleep in its driver, it learns nothing without an interrupt.
        let interrupts = self.driver.bus.interrupts();
        let woken = std::mem::replace(&mut self.interrupts, interrupts) != interrupts;
        while let Some(&(fence, since)) = self.queued.front()
            && woken
            && self.driver.is_done(fence)?
        {
            self.queued.pop_front();
            self.done_ns += self.load.kernel_ns;
            self.longest_wait_ns = self.longest_wait_ns.max(machine.now() - since);
            self.rested_at = machine.now() + rest;
        }
        if matches!(self.load.habit, Habit::Batch(..)) && !self.queued.is_empty() {
            return Ok(u64::MAX);
        } else if machine.now() < self.rested_at {
            return Ok(self.rested_at);
        }
        while self.queued.len() < depth {
            let since = machine.now();
            self.queued.push_back((self.driver.submit(self.channel, self.kernel.clone())?, since));
        }
        Ok(u64::MAX)
    }
}
