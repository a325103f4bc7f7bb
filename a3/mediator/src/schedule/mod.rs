//! Who has the GPU.
//!
//! A running kernel cannot be preempted, so a guest may overrun its slice. It is charged for all
//! the time that it took, and the guest with the least time for its weight goes next.
//! Under the `shared` policy guests are admitted side by side for as long as channel ids last.

mod rhythm;
mod seat;
mod watch;

use std::collections::BTreeSet;
use std::ops::Range;
use std::vec::Vec;

use gxen_protocol::{Options, Policy};

use self::seat::Place;
pub use self::seat::{Seat, Seats};
use self::watch::Watch;
use crate::gpu::Device;
use crate::guest::virtual_time;
use crate::{LinkId, Platform};

pub struct Scheduler {
    pub policy: Policy,
    slice: u64,
    patience: u64,
    ready: BTreeSet<(u128, LinkId)>,
    held: BTreeSet<(u64, LinkId)>,
    /// The guests that are on the GPU or leaving it.
    resident: Vec<LinkId>,
    /// The least virtual time among guests with work, and the most that this has ever been.
    least: u128,
    floor: u128,
    watch: Watch,
    /// Guests that have something new to be told or to clean up.
    pub touched: Vec<LinkId>,
}

impl Scheduler {
    pub fn new(options: &Options) -> Self {
        Self {
            policy: options.policy,
            slice: u64::from(options.slice_us) * 1000,
            patience: u64::from(options.patience_us) * 1000,
            ready: BTreeSet::new(),
            held: BTreeSet::new(),
            resident: Vec::new(),
            least: 0,
            floor: 0,
            watch: Watch::default(),
            touched: Vec::new(),
        }
    }

    /// Changes the policy. What guests owed under the old one is forgotten.
    pub fn set_policy(&mut self, policy: Policy, seats: &mut Seats) {
        if std::mem::replace(&mut self.policy, policy) != policy {
            for (&link, seat) in seats {
                seat.guest.settle_at(self.floor);
                self.touched.push(link);
            }
        }
    }

    /// Forgets a guest that has no channels left.
    pub fn remove(&mut self, seat: &mut Seat) {
        let link = seat.guest.link();
        seat.awaited = None;
        match std::mem::replace(&mut seat.place, Place::Idle) {
            Place::Idle => {}
            Place::Ready(time) => drop(self.ready.remove(&(time, link))),
            Place::Held(time) => drop(self.held.remove(&(time, link))),
            Place::On(_) | Place::Leaving => self.resident.retain(|other| *other != link),
        }
    }

    /// Files a guest that is off the GPU according to its work and its account.
    pub fn update(&mut self, seat: &mut Seat, now: u64) {
        let (was, link, has_work) = (seat.place, seat.guest.link(), seat.guest.has_work());
        let pause = has_work.then(|| seat.rhythm.resume(now)).flatten();
        if matches!(was, Place::On(_) | Place::Leaving) {
            return;
        }
        self.remove(seat);
        if !has_work {
            return;
        }
        let allowed_at = seat.guest.account().allowed_at();
        if allowed_at > now {
            seat.place = Place::Held(allowed_at);
            self.held.insert((allowed_at, link));
            return;
        }
        if !matches!(was, Place::Ready(_)) {
            // Time that it did not want is not saved up, beyond enough to go next, unless it only
            // paused between kernels.
            let kept = pause.map_or(0, |pause| seat.rhythm.pay_for_pause(pause));
            let behind =
                |time: u128, owed| time.saturating_sub(virtual_time(owed, seat.guest.orders()));
            let earliest = behind(self.least, self.slice).min(behind(self.floor, kept));
            seat.guest.settle_at(seat.virtual_time().max(earliest));
        }
        seat.place = Place::Ready(seat.virtual_time());
        self.ready.insert((seat.virtual_time(), link));
    }

    /// Moves guests on and off the GPU. Returns when to do so again.
    pub fn dispatch(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        seats: &mut Seats,
        interrupt: bool,
    ) -> Option<u64> {
        let now = dev.now();
        while let Some(&(time, link)) = self.held.first().filter(|(time, _)| *time <= now) {
            self.held.remove(&(time, link));
            if let Some(seat) = seats.get_mut(&link) {
                self.update(seat, now);
            }
        }
        if interrupt {
            self.take_interrupts(dev, seats);
        }
        if self.watch.due.is_some_and(|time| time <= now) {
            self.look(dev, seats);
        }
        let review_at = self.review(dev, seats);
        let admitted = self.admit(dev, seats);
        dev.commit();
        let review_at = if admitted { Some(dev.now()) } else { review_at };
        [review_at, self.watch.due, self.held.first().map(|(time, _)| *time)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Lets each guest on the GPU go on, or sends it off. Returns when to decide again.
    fn review(&mut self, dev: &mut Device<'_, impl Platform>, seats: &mut Seats) -> Option<u64> {
        let (mut next, mut left) = (None::<u64>, false);
        let rival = self.ready.first().and_then(|&(virtual_time, link)| {
            Some(Rival { virtual_time, stay: seats.get(&link)?.rhythm.kernel().max(self.slice) })
        });
        for index in 0..self.resident.len() {
            let Some(seat) = self.resident.get(index).and_then(|it| seats.get_mut(it)) else {
                continue;
            };
            let (Place::On(since), now) = (seat.place, dev.now()) else { continue };
            match self.stay(seat, rival, since..now, dev.gpu.channels.room()) {
                Ok(until) => {
                    next = [next, until].into_iter().flatten().min();
                    if until.is_some() && !seat.guest.has_work() {
                        seat.awaited.get_or_insert(now);
                    } else {
                        seat.end_wait(now);
                    }
                    if seat.guest.run(dev) {
                        seat.running = true;
                        self.watch.start(dev.now());
                    }
                }
                Err(Leave) => {
                    seat.end_wait(now);
                    seat.guest.unlist(dev);
                    seat.place = Place::Leaving;
                    left = true;
                }
            }
        }
        if left {
            dev.commit();
            self.watch.hurry(dev.now());
            self.look(dev, seats);
        }
        next
    }

    /// Whether a guest that has been on the GPU for this time may stay, and until when.
    fn stay(
        &self,
        seat: &Seat,
        rival: Option<Rival>,
        Range { start: since, end: now }: Range<u64>,
        room: usize,
    ) -> Result<Option<u64>, Leave> {
        let guest = &seat.guest;
        let crowded = self.policy == Policy::Fair && self.resident.len() > 1;
        let held = guest.account().allowed_at() > now;
        if crowded || held || guest.stopping() || guest.ids_needed() > room {
            return Err(Leave);
        }
        let Some(rival) = rival else { return Ok(None) };
        let owed = seat.virtual_time() <= rival.virtual_time;
        if !guest.has_work() {
            let end = seat.rhythm.worth_waiting_until(self.patience, rival.stay);
            return end.filter(|&end| owed && now < end).map(Some).ok_or(Leave);
        }
        match since.saturating_add(self.slice) {
            end if now < end => Ok(Some(end)),
            _ if owed => Ok(None),
            _ => Err(Leave),
        }
    }

    /// Puts the guests that are owed the most on the GPU. True if there were any.
    fn admit(&mut self, dev: &mut Device<'_, impl Platform>, seats: &mut Seats) -> bool {
        let mut any = false;
        while let Some(&(time, link)) = self.ready.first()
            && let Some(seat) = seats.get_mut(&link)
            && (self.policy == Policy::Shared || self.resident.is_empty())
            && seat.guest.ids_needed() <= dev.gpu.channels.room()
        {
            self.ready.pop_first();
            self.resident.push(link);
            self.note_least(time);
            seat.running = seat.guest.run(dev);
            seat.place = Place::On(dev.now());
            self.watch.start(dev.now());
            any = true;
        }
        any
    }

    fn note_least(&mut self, virtual_time: u128) {
        (self.least, self.floor) = (virtual_time, self.floor.max(virtual_time));
    }
}

/// The guest that would have the GPU next, and about how long it would keep it.
#[derive(Clone, Copy)]
struct Rival {
    virtual_time: u128,
    stay: u64,
}

/// The guest has to leave the GPU.
struct Leave;
