//! The GPU in its slot, and the clock.
//!
//! Invariant: time passes only here, and the GPU works for all of it.

use std::fmt;
use std::time::{Duration, Instant};

use gxen_model::{Access, Activity, Gpu, Refused};
use gxen_protocol::Width;

use super::watcher::{Actor, Watcher};
use super::xen::Xen;
use crate::{Costs, DomainId, MICROSECOND, driver::Bar};

/// While nothing else runs, the GPU works this long between two looks for an interrupt.
const QUANTUM_NS: u64 = 20 * MICROSECOND;
/// It is not worth starting the model for less work than this.
const LEAST_UNITS: u64 = 1024;
/// How many of the model's reports are kept.
const REPORTS: usize = 256;

/// What a machine has counted. The model keeps [more](gxen_model::Gpu::counters).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Reads of the GPU's BARs, by A3 or through a mapped aperture.
    pub device_reads: u64,
    /// Writes to them.
    pub device_writes: u64,
    /// Guest accesses that went to a device model.
    pub traps: u64,
    /// Requests that A3 took from rings.
    pub requests: u64,
    /// A3's calls to map, unmap and copy grants.
    pub hypercalls: u64,
    /// A3's turns.
    pub a3_turns: u64,
    /// The time that they took.
    pub a3_ns: u64,
    /// The longest of them.
    pub longest_turn_ns: u64,
    /// The time that the GPU spent working.
    pub gpu_busy_ns: u64,
    /// MSIs sent to guests.
    pub guest_interrupts: u64,
}

pub(crate) struct Board {
    pub gpu: Gpu,
    pub xen: Xen,
    pub watcher: Watcher,
    pub now: u64,
    pub costs: Costs,
    pub counters: Counters,
    /// The model's own words on its first faults and errors.
    pub reports: Vec<String>,
    /// Real time spent in the model's steps, and in A3's turns apart from those.
    pub model_cpu: Duration,
    pub a3_cpu: Duration,
    /// The GPU has done the work of all time before this.
    worked_until: u64,
    msi: bool,
}

/// What the GPU can reach.
struct Slot<'a> {
    now: u64,
    actor: Actor,
    xen: &'a mut Xen,
    watcher: &'a mut Watcher,
    reports: &'a mut Vec<String>,
    msi: &'a mut bool,
}

impl gxen_model::Bus for Slot<'_> {
    fn now(&self) -> u64 {
        self.now
    }

    fn dma_read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Refused> {
        data.copy_from_slice(&self.xen.dma(address).ok_or(Refused)?[..data.len()]);
        Ok(())
    }

    fn dma_write(&mut self, address: u64, data: &[u8]) -> Result<(), Refused> {
        self.xen.dma(address).ok_or(Refused)?[..data.len()].copy_from_slice(data);
        Ok(())
    }

    fn interrupt(&mut self) {
        *self.msi = true;
    }

    fn observe(&mut self, access: &Access) {
        self.watcher.see(self.actor, access, self.xen);
    }

    fn report(&mut self, what: fmt::Arguments<'_>) {
        if self.reports.len() < REPORTS {
            self.reports.push(what.to_string());
        }
    }
}

fn model_bar(bar: Bar) -> gxen_model::Bar {
    match bar {
        Bar::Registers => gxen_model::Bar::Bar0,
        Bar::One => gxen_model::Bar::Bar1,
        Bar::Three => gxen_model::Bar::Bar3,
    }
}

impl Board {
    pub fn new(costs: Costs, watch: bool) -> Self {
        let mut gpu = Gpu::new();
        gpu.set_observed(watch);
        Self {
            gpu,
            xen: Xen::default(),
            watcher: Watcher::default(),
            now: 0,
            costs,
            counters: Counters::default(),
            reports: Vec::new(),
            model_cpu: Duration::ZERO,
            a3_cpu: Duration::ZERO,
            worked_until: 0,
            msi: false,
        }
    }

    /// Passes the GPU through to a domain.
    pub fn assign_to_a3(&mut self, domain: DomainId) {
        self.xen.assign_gpu(domain);
        self.gpu.enable_dma_and_msi();
    }

    /// Gives the GPU to a computer without Xen, and returns that computer's memory.
    pub fn assign_to_host(&mut self, ram_bytes: u64) -> DomainId {
        self.gpu.enable_dma_and_msi();
        self.xen.create_host(ram_bytes)
    }

    pub fn bar_bytes(&self) -> (u64, u64) {
        (gxen_model::Bar::Bar1.bytes(), gxen_model::Bar::Bar3.bytes())
    }

    pub fn take_msi(&mut self) -> bool {
        std::mem::take(&mut self.msi)
    }

    fn plug(&mut self, actor: Actor) -> (&mut Gpu, Slot<'_>) {
        let Self { gpu, xen, watcher, reports, msi, .. } = self;
        (gpu, Slot { now: self.now, actor, xen, watcher, reports, msi })
    }

    pub fn read(&mut self, actor: Actor, bar: Bar, offset: u64, width: Width) -> u64 {
        self.counters.device_reads += 1;
        self.pass(self.costs.device_read);
        let (gpu, mut slot) = self.plug(actor);
        let mut bytes = [0; 8];
        gpu.read(&mut slot, model_bar(bar), offset, &mut bytes[..width as usize]);
        u64::from_le_bytes(bytes)
    }

    pub fn write(&mut self, actor: Actor, bar: Bar, offset: u64, width: Width, value: u64) {
        self.counters.device_writes += 1;
        self.pass(self.costs.device_write);
        let (gpu, mut slot) = self.plug(actor);
        gpu.write(&mut slot, model_bar(bar), offset, &value.to_le_bytes()[..width as usize]);
    }

    /// Lets time pass while a processor is busy.
    pub fn pass(&mut self, nanoseconds: u64) {
        self.now += nanoseconds;
        if self.gpu.activity() == Activity::Idle {
            self.worked_until = self.worked_until.max(self.now);
        } else if self.units_owed() >= LEAST_UNITS {
            self.work();
            if self.gpu.activity() != Activity::Runnable {
                self.worked_until = self.worked_until.max(self.now);
            }
        }
    }

    /// Lets time pass until the GPU interrupts, or it is `deadline`.
    pub fn idle_until(&mut self, deadline: u64) {
        while !self.msi && self.now < deadline {
            if self.gpu.activity() == Activity::Idle {
                return self.pass(deadline - self.now);
            }
            let before = self.now;
            self.now = deadline.min(before + QUANTUM_NS);
            if self.worked_until < self.now {
                self.work();
            }
            if self.gpu.activity() != Activity::Runnable {
                // Only a processor can give it more to do, and none runs.
                self.now = if self.msi { self.worked_until.max(before) } else { deadline };
                self.worked_until = self.worked_until.max(self.now);
            }
        }
    }

    fn units_owed(&self) -> u64 {
        self.now.saturating_sub(self.worked_until) * 1000 / self.costs.thousand_gpu_units
    }

    fn work(&mut self) {
        let budget = self.units_owed();
        let (gpu, mut slot) = self.plug(Actor::A3);
        let start = Instant::now();
        let cost = gpu.step(&mut slot, budget).cost;
        self.model_cpu += start.elapsed();
        let nanoseconds = (cost * self.costs.thousand_gpu_units).div_ceil(1000);
        self.worked_until += nanoseconds;
        self.counters.gpu_busy_ns += nanoseconds;
    }
}
