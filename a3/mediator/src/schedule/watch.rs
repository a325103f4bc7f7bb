//! Watches the guests that are on the GPU: their progress, their time, their fences and faults.
//!
//! A3 cannot add a fence of its own to a guest's ring, since a method's data may continue in the
//! next entry. It looks when the guest's own fences interrupt, and otherwise at growing intervals.

use alloc::vec::Vec;

use super::account::Place;
use super::{Guests, Scheduler};
use crate::gpu::{Culprit, Device};
use crate::{LinkId, Platform};

const MIN_INTERVAL_NS: u64 = 20_000;
/// The first interval while nobody waits for the GPU.
const CALM_INTERVAL_NS: u64 = 4_000_000;
const MAX_INTERVAL_NS: u64 = 100_000_000;

#[derive(Default)]
pub struct Watch {
    /// When to look next; none while nothing runs.
    pub due: Option<u64>,
    /// Time is charged up to here.
    charged: u64,
    /// When something last happened.
    event: u64,
    /// What the last look cost. A3 spends at most a quarter of its time looking.
    cost: u64,
}

impl Watch {
    /// Work has been given to the GPU.
    pub fn start(&mut self, now: u64) {
        if self.due.is_none() {
            self.charged = now;
            self.due = Some(now.saturating_add(CALM_INTERVAL_NS.max(3 * self.cost)));
        }
        self.event = now;
    }

    /// Starts the intervals again from their shortest.
    pub fn hurry(&mut self, now: u64) {
        if self.due.is_none() {
            self.charged = now;
        }
        self.event = now;
    }
}

impl Scheduler {
    /// Gives each interrupt to its owner.
    pub(super) fn take_interrupts(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        guests: &mut Guests,
    ) {
        let pending = dev.take_interrupts();
        let faulted = !pending.culprits.is_empty();
        for Culprit { link, channel, trouble } in pending.culprits {
            if let Some(guest) = guests.get_mut(&link) {
                guest.blame(dev, channel, trouble);
                self.touched.push(link);
            }
        }
        dev.rearm();
        if pending.fence || faulted {
            self.watch.hurry(dev.now());
            self.poll(dev, guests);
        }
        if pending.fence {
            // The interrupt names no channel.
            for link in &self.resident {
                let Some(guest) = guests.get_mut(link) else { continue };
                if core::mem::take(&mut guest.account.moved) || self.resident.len() == 1 {
                    guest.outbox.fence = true;
                    self.touched.push(*link);
                }
            }
            self.watch.due = self.watch.due.min(Some(dev.now() + self.interval(0, true)));
        }
    }

    /// Polls, and lets go of the guests that have left the engine.
    pub(super) fn look(&mut self, dev: &mut Device<'_, impl Platform>, guests: &mut Guests) {
        let mut gone = self.poll(dev, guests);
        gone.retain(|link| guests.get_mut(link).is_some_and(|guest| guest.release(dev)));
        if gone.is_empty() {
            return;
        }
        // What they raised last must not be taken for the next guest's.
        for link in &gone {
            guests.entry(*link).and_modify(|guest| guest.account.moved = true);
        }
        self.take_interrupts(dev, guests);
        for link in gone {
            let Some(guest) = guests.get_mut(&link) else { continue };
            self.remove(guest);
            // As if it had been ready all along, so that it keeps what it is owed.
            guest.account.place = Place::Ready(guest.account.virtual_time);
            self.update(guest, dev.now());
            self.touched.push(link);
        }
        if self.resident.is_empty() {
            self.watch.due = None;
        }
    }

    fn interval(&self, age: u64, eager: bool) -> u64 {
        let least = MIN_INTERVAL_NS.max(3 * self.watch.cost);
        // While the GPU waits for A3 to notice, at most a 32nd of the wait is lost.
        let interval =
            if eager { age / 32 } else { (age / 2).max(self.slice.min(CALM_INTERVAL_NS)) };
        interval.min(MAX_INTERVAL_NS).max(least)
    }

    /// Reads progress, charges time and runs the watchdog.
    /// Returns the guests that are leaving and are off the engine.
    fn poll(&mut self, dev: &mut Device<'_, impl Platform>, guests: &mut Guests) -> Vec<LinkId> {
        let start = dev.now();
        let elapsed = start.saturating_sub(core::mem::replace(&mut self.watch.charged, start));
        let mut seen = Vec::new();
        for link in &self.resident {
            let Some(guest) = guests.get_mut(link) else { continue };
            let running = core::mem::take(&mut guest.account.running);
            seen.push((*link, running, guest.read_progress(dev, elapsed), false));
        }
        let engine = dev.on_engine();
        self.watch.cost = dev.now().saturating_sub(start).min(MAX_INTERVAL_NS);

        let (mut gone, mut busy, mut leaving) = (Vec::new(), false, false);
        for (link, _, moved, used) in &mut seen {
            let Some(guest) = guests.get_mut(link) else { continue };
            let poll = guest.judge(engine, *moved, elapsed);
            *used = poll.moved || poll.on_engine;
            guest.account.moved |= poll.moved;
            guest.outbox.fence |= poll.finished && self.resident.len() > 1;
            if poll.finished {
                guest.account.idle_since = start;
            }
            let hung = guest.watchdog(dev);
            if hung {
                guest.account.strike(dev.now());
            }
            if hung || !guest.outbox.is_empty() {
                self.touched.push(*link);
            }
            guest.account.running = guest.running();
            busy |= guest.account.running;
            if guest.account.place == Place::Leaving {
                leaving = true;
                gone.extend((hung || !poll.on_engine).then_some(*link));
            }
        }

        // The time goes to those that were seen to use it, or else to all that had work there.
        let any_used = seen.iter().any(|(.., used)| *used);
        seen.retain(|(_, running, _, used)| if any_used { *used } else { *running });
        let (mut capped, mut least) = (false, self.ready.first().map(|(time, _)| *time));
        for (link, ..) in &seen {
            let Some(guest) = guests.get_mut(link) else { continue };
            guest.account.charge(&guest.orders, elapsed / seen.len() as u64, start);
            capped |= guest.orders.cap < 100;
            least = Some(least.unwrap_or(u128::MAX).min(guest.account.virtual_time));
        }
        self.floor = self.floor.max(least.unwrap_or(0));

        let contended = capped || !self.ready.is_empty() || self.resident.len() > 1;
        let age = start.saturating_sub(self.watch.event);
        let age = if contended && !leaving { age.min(self.slice) } else { age };
        let interval = self.interval(age, leaving);
        self.watch.due = (busy || leaving).then(|| dev.now().saturating_add(interval));
        gone
    }
}
