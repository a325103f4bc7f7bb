//! The PCI function: what its owner calls.

use crate::aperture::Window;
use crate::board::{Board, Config, Timer};
use crate::copy::CopyEngine;
use crate::fifo::Fifo;
use crate::graph::Graph;
use crate::master::Master;
use crate::memory::{Memory, PAGE, Physical, pieces};
use crate::work::Budget;
use crate::{Activity, Bar, Bus, Counters, Failure, Reset, Unit, Work};

/// A GF100.
#[derive(Debug)]
pub struct Gpu {
    pub(crate) config: Config,
    pub(crate) master: Master,
    pub(crate) board: Board,
    pub(crate) timer: Timer,
    pub(crate) memory: Memory,
    /// BAR1 and BAR3.
    pub(crate) windows: [Window; 2],
    pub(crate) fifo: Fifo,
    pub(crate) graph: Graph,
    pub(crate) copy: CopyEngine,
    pub(crate) failure: Option<(Failure, Reset)>,
    pub(crate) activity: Activity,
}

impl Default for Gpu {
    fn default() -> Self {
        Self::new()
    }
}

impl Gpu {
    /// A cold GPU: its VBIOS has run, but no driver has. Bus mastering and MSI are off.
    pub fn new() -> Self {
        Self {
            config: Config::new(),
            master: Master::new(),
            board: Board::new(),
            timer: Timer::default(),
            memory: Memory::new(),
            windows: Default::default(),
            fifo: Fifo::new(),
            graph: Graph::new(),
            copy: CopyEngine::new(),
            failure: None,
            activity: Activity::Idle,
        }
    }

    /// Makes the GPU cold again, with its VRAM and configuration space. The counters go on.
    pub fn reset(&mut self) {
        let old = std::mem::take(self).memory;
        self.memory.observed = old.observed;
        self.memory.counters = old.counters;
        self.memory.counters.function_resets += 1;
    }

    /// Reads configuration space.
    pub fn read_config(&mut self, offset: u64, data: &mut [u8]) {
        self.memory.counters.config_reads += 1;
        self.config.read(offset, data);
    }

    /// Writes configuration space.
    pub fn write_config(&mut self, bus: &mut dyn Bus, offset: u64, data: &[u8]) {
        self.memory.counters.config_writes += 1;
        self.configure(offset, data);
        self.signal(bus);
    }

    /// Sets the bus master and MSI enable bits, as a host's PCI code does for a driver.
    pub fn enable_dma_and_msi(&mut self) {
        self.configure(Config::COMMAND_OFFSET, &[0x06]);
        self.configure(Config::MSI_CONTROL_OFFSET, &[0x01]);
    }

    pub(crate) fn configure(&mut self, offset: u64, data: &[u8]) {
        if self.config.write(offset, data) {
            self.reset();
        }
        self.memory.bus_master = self.config.bus_master();
    }

    /// Reads any number of bytes from a BAR. What does not answer reads as all ones.
    pub fn read(&mut self, bus: &mut dyn Bus, bar: Bar, offset: u64, data: &mut [u8]) {
        let counters = &mut self.memory.counters;
        counters.device_reads += 1;
        match bar {
            Bar::Bar0 => counters.bar0_reads += 1,
            Bar::Bar1 => counters.bar1_reads += 1,
            Bar::Bar3 => counters.bar3_reads += 1,
        }
        data.fill(0xff);
        if self.fails(Failure::AllOnes) {
            return;
        }
        self.run_timer(bus);
        for (offset, range) in pieces(offset, inside(bar, offset, data.len()), PAGE) {
            match bar {
                Bar::Bar0 => self.read_bar0(bus, offset as u32, &mut data[range]),
                _ => self.read_window(bus, bar, offset, &mut data[range]),
            }
        }
        self.signal(bus);
    }

    /// Writes any number of bytes to a BAR.
    pub fn write(&mut self, bus: &mut dyn Bus, bar: Bar, offset: u64, data: &[u8]) {
        let counters = &mut self.memory.counters;
        counters.device_writes += 1;
        match bar {
            Bar::Bar0 => counters.bar0_writes += 1,
            Bar::Bar1 => counters.bar1_writes += 1,
            Bar::Bar3 => counters.bar3_writes += 1,
        }
        if self.fails(Failure::AllOnes) && (bar, offset) != (Bar::Bar0, Master::ENABLE.into()) {
            return;
        }
        self.run_timer(bus);
        for (offset, range) in pieces(offset, inside(bar, offset, data.len()), PAGE) {
            match bar {
                Bar::Bar0 => self.write_bar0(bus, offset as u32, &data[range]),
                _ => self.write_window(bus, bar, offset, &data[range]),
            }
        }
        self.signal(bus);
    }

    /// Reads one word from a BAR.
    pub fn read32(&mut self, bus: &mut dyn Bus, bar: Bar, offset: u64) -> u32 {
        let mut bytes = [0; 4];
        self.read(bus, bar, offset, &mut bytes);
        u32::from_le_bytes(bytes)
    }

    /// Writes one word to a BAR.
    pub fn write32(&mut self, bus: &mut dyn Bus, bar: Bar, offset: u64, value: u32) {
        self.write(bus, bar, offset, &value.to_le_bytes());
    }

    /// Runs channels and engines until nothing is runnable, or for about `budget`
    /// thread-instructions' worth of work. Channels and engines run at no other time.
    pub fn step(&mut self, bus: &mut dyn Bus, budget: u64) -> Work {
        let before = self.memory.counters;
        let mut budget = Budget::new(budget);
        self.run_timer(bus);
        self.activity = match self.failure {
            Some(_) => Activity::Idle,
            None => self.schedule(bus, &mut budget),
        };
        self.signal(bus);
        let after = &self.memory.counters;
        Work {
            thread_instructions: after.thread_instructions - before.thread_instructions,
            bytes_copied: after.bytes_copied - before.bytes_copied,
            bytes_filled: after.bytes_filled - before.bytes_filled,
            methods: after.methods - before.methods,
            context_switches: after.context_switches - before.context_switches,
            cost: budget.spent(),
            activity: self.activity,
        }
    }

    /// What the last step left, or `Runnable` if a write since then may have made work.
    pub fn activity(&self) -> Activity {
        self.activity
    }

    /// The bus's time at which PTIMER's alarm needs a step, if it is set.
    pub fn alarm(&self) -> Option<u64> {
        self.timer.deadline()
    }

    /// Counts of everything so far.
    pub fn counters(&self) -> &Counters {
        &self.memory.counters
    }

    /// Chooses whether [`Bus::observe`] sees every access.
    pub fn set_observed(&mut self, observed: bool) {
        self.memory.observed = observed;
    }

    /// Breaks the GPU until the given reset.
    pub fn inject(&mut self, failure: Failure, until: Reset) {
        self.failure = Some((failure, until));
    }

    /// Ends an injected failure without a reset.
    pub fn heal(&mut self) {
        self.failure = None;
        self.activity = Activity::Runnable;
    }

    /// Reads VRAM from outside the GPU, unseen and uncounted.
    pub fn peek_vram(&self, address: u64, data: &mut [u8]) {
        for (address, range) in pieces(address, data.len(), PAGE) {
            self.memory.vram.read(address, &mut data[range]);
        }
    }

    /// Writes VRAM from outside the GPU, unseen and uncounted.
    pub fn poke_vram(&mut self, address: u64, data: &[u8]) {
        for (address, range) in pieces(address, data.len(), PAGE) {
            self.memory.vram.write(address, &data[range]);
        }
    }

    /// The page table entry that an engine would use at `address`, for the instance block at this
    /// address of VRAM, and the size of its page. It reads and fills the TLB, but raises no fault.
    pub fn translate(
        &mut self,
        bus: &mut dyn Bus,
        instance: u64,
        address: u64,
    ) -> Option<(u64, u64)> {
        let mut port = self.memory.port(bus, Unit::PageWalk);
        port.space = port.read_space(Physical { address: instance, system: false });
        port.find(address).ok().map(|mapping| (mapping.entry, mapping.bytes))
    }

    /// The host memory that VRAM's contents take.
    pub fn resident_vram_bytes(&self) -> u64 {
        self.memory.vram.resident_bytes()
    }

    pub(crate) fn fails(&self, failure: Failure) -> bool {
        self.failure.is_some_and(|(injected, _)| injected == failure)
    }

    fn run_timer(&mut self, bus: &dyn Bus) {
        if self.timer.deadline().is_some() {
            self.timer.advance(bus.now());
        }
    }
}

/// How many of `len` bytes at `offset` are inside the BAR.
fn inside(bar: Bar, offset: u64, len: usize) -> usize {
    len.min(bar.bytes().saturating_sub(offset) as usize)
}
