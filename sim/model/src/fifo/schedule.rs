//! Who runs next.
//!
//! Invariant: an engine changes hands only between methods. Channels that want the same engine
//! get it in the playlist's order, each for its timeslice.

use super::{FaultUnit, Wait, origin};
use crate::engine::{EngineId, Resident};
use crate::master::ENABLE_FIFO;
use crate::words::bit;
use crate::work::{Budget, SWITCH_COST};
use crate::{Activity, Bus, Gpu};

impl Gpu {
    /// Runs channels and engines until nothing moves or the budget is spent.
    pub(crate) fn schedule(&mut self, bus: &mut dyn Bus, budget: &mut Budget) -> Activity {
        // What PGRAPH gets even if others have spent the budget, so that none can starve it.
        let graph_share = budget.left() / 4;
        loop {
            let before = budget.spent();
            let mut moved = self.unload_leavers(bus);
            moved |= self.run_channels(bus, budget);
            let copied = self.run_engine(bus, EngineId::Copy, budget, graph_share);
            if !copied || budget.left() == 0 {
                self.run_mmio_list(bus, budget);
                self.run_engine(bus, EngineId::Graph, budget, graph_share);
            }
            if !moved && budget.spent() == before {
                let waits = |&id: &u8| self.wants_to_run(id) == Some(Wait::Semaphore);
                let waiting = self.fifo.playlist.iter().any(waits);
                return if waiting { Activity::Waiting } else { Activity::Idle };
            }
            if budget.left() == 0 {
                return Activity::Runnable;
            }
        }
    }

    /// Gives each channel that can use it one turn. Returns whether any stopped wanting one.
    fn run_channels(&mut self, bus: &mut dyn Bus, budget: &mut Budget) -> bool {
        let mut changed = false;
        for index in 0..self.fifo.playlist.len() {
            let id = self.fifo.playlist[index];
            let Some(wait) = self.wants_to_run(id) else { continue };
            let ready = match wait {
                Wait::Nothing | Wait::Semaphore => true,
                Wait::Engine(engine) => self.is_turn_of(id, engine, bus.now()),
                Wait::Pbdma(pbdma) => !self.fifo.interrupts.holds_exception(pbdma),
                Wait::FaultRecord => !self.fifo.interrupts.holds_fault(FaultUnit::Fifo),
                Wait::Recovery => false,
            };
            if ready {
                self.take_turn(bus, id, budget);
                changed |= self.wants_to_run(id) != Some(wait);
            }
        }
        changed
    }

    /// Returns whether the engine had work. It gets the rest of the budget, or `share` if more.
    fn run_engine(
        &mut self,
        bus: &mut dyn Bus,
        id: EngineId,
        budget: &mut Budget,
        share: u64,
    ) -> bool {
        if !self.engine(id).runnable() {
            return false;
        }
        let mut allowed = Budget::new(budget.left().max(share));
        self.on_engine(bus, id, |engine, port, _| engine.run(port, &mut allowed));
        budget.spend(allowed.spent().max(1));
        true
    }

    /// What a channel waits for, if it has commands and no engine is still at its last one.
    fn wants_to_run(&self, id: u8) -> Option<Wait> {
        let channel = self.fifo.channel(id);
        let held = |engine| {
            let engine = self.engine(engine);
            let is_ours =
                |r: Resident| r.channel == Some(id) && Some(r.instance) == channel.instance();
            engine.seat().resident.is_some_and(is_ours) && engine.busy()
        };
        let wants = channel.pending
            && channel.schedulable()
            && self.master.enables(ENABLE_FIFO)
            && !EngineId::ALL.into_iter().any(held);
        wants.then_some(channel.wait)
    }

    /// Whether a channel that has a method for `engine` may send it now.
    fn is_turn_of(&self, id: u8, engine: EngineId, now: u64) -> bool {
        let unit = self.engine(engine);
        let barred = self.fifo.blocked_engines | self.fifo.faulted_engines;
        if unit.busy() || !unit.enabled() || bit(barred, engine as u32) {
            return false;
        }
        let queued = Some(Wait::Engine(engine));
        let mut last = self.fifo.last_user[engine as usize];
        if let Some(resident) = unit.seat().resident {
            let Some(owner) = resident.channel.filter(|_| !resident.leaving) else { return false };
            let wants = self.wants_to_run(owner);
            if now < resident.expiry && (wants == queued || wants == Some(Wait::Nothing)) {
                return owner == id;
            }
            last = owner;
        }
        let playlist = &self.fifo.playlist;
        let next = playlist.iter().position(|&listed| listed == last).map_or(0, |at| at + 1);
        let mut order = playlist[next..].iter().chain(&playlist[..next]);
        order.find(|&&other| other == id || self.wants_to_run(other) == queued) == Some(&id)
    }

    /// Puts a channel on an engine if it is its turn. Returns whether it may send methods.
    pub(super) fn claim(
        &mut self,
        bus: &mut dyn Bus,
        engine: EngineId,
        id: u8,
        timeslice: u64,
        budget: &mut Budget,
    ) -> bool {
        let now = bus.now();
        let Some(instance) = self.fifo.channel(id).instance() else { return false };
        if !self.is_turn_of(id, engine, now) {
            return false;
        }
        if self.engine(engine).seat().channel() != Some(id) {
            budget.spend(SWITCH_COST);
            self.unload(bus, engine);
            if self.engine(engine).busy() {
                return false;
            }
            let mut port = self.memory.port(bus, origin(id, instance));
            let resident = Resident::read(&mut port, engine, instance);
            self.fifo.last_user[engine as usize] = id;
            self.load(bus, engine, Resident { expiry: now.saturating_add(timeslice), ..resident });
        }
        !self.engine(engine).busy()
    }

    /// Tells a channel to leave the engines that it is on.
    pub(super) fn dismiss(&mut self, id: u8) {
        for engine in EngineId::ALL {
            if let Some(resident) = &mut self.engine_mut(engine).0.seat_mut().resident {
                resident.leaving |= resident.channel == Some(id);
            }
        }
    }

    /// Takes dismissed channels off engines that are at rest. Returns whether there were any.
    pub(super) fn unload_leavers(&mut self, bus: &mut dyn Bus) -> bool {
        let mut any = false;
        for id in EngineId::ALL {
            let engine = self.engine_mut(id).0;
            let Some(resident) = engine.seat().resident else { continue };
            if resident.leaving && !engine.busy() {
                any = true;
                match resident.channel {
                    Some(_) => self.unload(bus, id),
                    None => engine.seat_mut().resident = None,
                }
            }
        }
        any
    }
}
