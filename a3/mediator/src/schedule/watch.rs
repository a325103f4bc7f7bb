//! Watches the guests that are on the GPU: their progress, their time, their fences and faults.
//!
//! A3 cannot add a fence of its own to a guest's ring, since a method's data may continue in the
//! next entry. It looks when the guest's own fences interrupt, and otherwise at growing intervals.

use std::vec::Vec;

use super::seat::Place;
use super::{Scheduler, Seat, Seats};
use crate::gpu::{Culprit, Device, RealId};
use crate::guest::Verdict;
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
        self.hurry(now);
        self.due.get_or_insert(now.saturating_add(CALM_INTERVAL_NS.max(3 * self.cost)));
    }

    /// Starts the intervals again from their shortest.
    pub fn hurry(&mut self, now: u64) {
        if self.due.is_none() {
            self.charged = now;
        }
        self.event = now;
    }
}

/// What one look found of a guest on the GPU.
struct Seen {
    link: LinkId,
    /// It had work there since the last look.
    had_work: bool,
    /// Its channels have moved on.
    moved: bool,
    /// It has moved on, or holds the engine.
    used: bool,
    /// It is leaving, and is off the engine.
    gone: bool,
}

impl Scheduler {
    /// Gives each interrupt to its owner.
    pub(super) fn take_interrupts(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        seats: &mut Seats,
    ) {
        let pending = dev.take_interrupts();
        let faulted = !pending.culprits.is_empty();
        for Culprit { link, channel, trouble } in pending.culprits {
            if let Some(seat) = seats.get_mut(&link) {
                seat.guest.blame(dev, channel, trouble);
                self.touched.push(link);
            }
        }
        dev.rearm();
        if pending.fence || faulted {
            self.watch.hurry(dev.now());
            self.poll(dev, seats);
        }
        if pending.fence {
            // The interrupt names no channel.
            for link in &self.resident {
                let Some(seat) = seats.get_mut(link) else { continue };
                if std::mem::take(&mut seat.moved) || self.resident.len() == 1 {
                    seat.guest.pass_fence();
                    self.touched.push(*link);
                }
            }
            self.watch.due = self.watch.due.min(Some(dev.now() + self.interval(0, true)));
        }
    }

    /// Polls, and lets go of the guests that have left the engine.
    pub(super) fn look(&mut self, dev: &mut Device<'_, impl Platform>, seats: &mut Seats) {
        let mut gone = self.poll(dev, seats);
        gone.retain(|link| seats.get_mut(link).is_some_and(|seat| seat.guest.release(dev)));
        if gone.is_empty() {
            return;
        }
        // What they raised last must not be taken for the next guest's.
        for link in &gone {
            seats.entry(*link).and_modify(|seat| seat.moved = true);
        }
        self.take_interrupts(dev, seats);
        for link in gone {
            let Some(seat) = seats.get_mut(&link) else { continue };
            self.remove(seat);
            // As if it had been ready all along, so that it keeps what it is owed.
            seat.place = Place::Ready(seat.virtual_time());
            self.update(seat, dev.now());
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
    fn poll(&mut self, dev: &mut Device<'_, impl Platform>, seats: &mut Seats) -> Vec<LinkId> {
        let start = dev.now();
        let elapsed = start.saturating_sub(std::mem::replace(&mut self.watch.charged, start));
        let mut seen = Vec::new();
        for &link in &self.resident {
            let Some(seat) = seats.get_mut(&link) else { continue };
            let had_work = std::mem::take(&mut seat.running);
            let moved = seat.guest.read_progress(dev, elapsed);
            seen.push(Seen { link, had_work, moved, used: false, gone: false });
        }
        let engine = dev.on_engine();
        self.watch.cost = dev.now().saturating_sub(start).min(MAX_INTERVAL_NS);

        for seen in &mut seen {
            if let Some(seat) = seats.get_mut(&seen.link) {
                self.conclude(dev, seat, seen, engine, elapsed);
            }
        }
        let capped = self.charge(seats, &seen, elapsed);
        self.plan_look(seats, capped, dev.now());
        seen.iter().filter(|seen| seen.gone).map(|seen| seen.link).collect()
    }

    /// Notes which of a guest's channels have finished, and kills those that hang.
    fn conclude(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        seat: &mut Seat,
        seen: &mut Seen,
        engine: Option<RealId>,
        elapsed: u64,
    ) {
        let guest = &mut seat.guest;
        let Verdict { on_engine, finished } = guest.judge(engine, seen.moved, elapsed);
        seat.moved |= seen.moved;
        if finished && self.resident.len() > 1 {
            guest.pass_fence();
        }
        if finished && !guest.has_work() {
            seat.rhythm.pause(self.watch.charged);
        }
        let hung = guest.watchdog(dev);
        if hung || guest.has_news() {
            self.touched.push(seen.link);
        }
        seat.running = guest.running();
        seen.used = seen.moved || on_engine;
        seen.gone = seat.place == Place::Leaving && (hung || !on_engine);
    }

    /// Shares the time out among those that were seen to use it, or else among all that had work.
    /// True if any of them has a cap.
    fn charge(&mut self, seats: &mut Seats, seen: &[Seen], elapsed: u64) -> bool {
        let any_used = seen.iter().any(|seen| seen.used);
        let payers = seen.iter().filter(|seen| if any_used { seen.used } else { seen.had_work });
        let share = elapsed.checked_div(payers.clone().count() as u64).unwrap_or(0);
        let (mut capped, mut least) = (false, self.ready.first().map(|(time, _)| *time));
        for payer in payers {
            let Some(seat) = seats.get_mut(&payer.link) else { continue };
            seat.guest.charge(share, self.watch.charged);
            seat.rhythm.run(share, payer.moved || !seat.running);
            capped |= seat.guest.orders().cap < 100;
            least = Some(least.unwrap_or(u128::MAX).min(seat.virtual_time()));
        }
        self.note_least(least.unwrap_or(self.least));
        capped
    }

    /// Decides when to look next, if anything is left to look at.
    fn plan_look(&mut self, seats: &Seats, capped: bool, now: u64) {
        let mut resident = self.resident.iter().filter_map(|link| seats.get(link));
        let leaving = resident.clone().any(|seat| seat.place == Place::Leaving);
        let busy = resident.any(|seat| seat.running);
        let contended = capped || !self.ready.is_empty() || self.resident.len() > 1;
        let age = self.watch.charged.saturating_sub(self.watch.event);
        let age = if contended && !leaving { age.min(self.slice) } else { age };
        self.watch.due = (busy || leaving).then(|| now.saturating_add(self.interval(age, leaving)));
    }
}
