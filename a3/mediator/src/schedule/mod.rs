//! Who has the GPU.
//!
//! A running kernel cannot be preempted, so a guest may overrun its slice. It is charged for all
//! the time that it took, and the guest with the least time for its weight goes next.
//! Under the `shared` policy guests are admitted side by side for as long as channel ids last.

mod account;
mod watch;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use gxen_protocol::{Options, Policy};

pub use self::account::Account;
use self::account::{Place, virtual_time};
use self::watch::Watch;
use crate::gpu::Device;
use crate::guest::Guest;
use crate::{LinkId, Platform};

pub type Guests = BTreeMap<LinkId, Box<Guest>>;

pub struct Scheduler {
    pub policy: Policy,
    slice: u64,
    patience: u64,
    ready: BTreeSet<(u128, LinkId)>,
    held: BTreeSet<(u64, LinkId)>,
    /// The guests that are on the GPU or leaving it.
    resident: Vec<LinkId>,
    /// The least virtual time among guests with work. It never goes back.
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
            floor: 0,
            watch: Watch::default(),
            touched: Vec::new(),
        }
    }

    /// Changes the policy. What guests owed under the old one is forgotten.
    pub fn set_policy(&mut self, policy: Policy, guests: &mut Guests) {
        if core::mem::replace(&mut self.policy, policy) != policy {
            for guest in guests.values_mut() {
                guest.account.virtual_time = self.floor;
                self.touched.push(guest.link);
            }
        }
    }

    /// Forgets a guest that has no channels left.
    pub fn remove(&mut self, guest: &mut Guest) {
        match core::mem::replace(&mut guest.account.place, Place::Idle) {
            Place::Idle => {}
            Place::Ready(time) => drop(self.ready.remove(&(time, guest.link))),
            Place::Held(time) => drop(self.held.remove(&(time, guest.link))),
            Place::On(_) | Place::Leaving => self.resident.retain(|link| *link != guest.link),
        }
    }

    /// Files a guest that is off the GPU according to its work and its account.
    pub fn update(&mut self, guest: &mut Guest, now: u64) {
        let was = guest.account.place;
        if matches!(was, Place::On(_) | Place::Leaving) {
            return;
        }
        self.remove(guest);
        if !guest.has_work() {
            return;
        }
        let account = &mut guest.account;
        if account.allowed_at() > now {
            account.place = Place::Held(account.allowed_at());
            self.held.insert((account.allowed_at(), guest.link));
            return;
        }
        if !matches!(was, Place::Ready(_)) {
            // Time that it did not want is not saved up, beyond enough to go next.
            let credit = virtual_time(self.slice, &guest.orders);
            account.virtual_time = account.virtual_time.max(self.floor.saturating_sub(credit));
        }
        account.place = Place::Ready(account.virtual_time);
        self.ready.insert((account.virtual_time, guest.link));
    }

    /// Moves guests on and off the GPU. Returns when to do so again.
    pub fn dispatch(
        &mut self,
        dev: &mut Device<'_, impl Platform>,
        guests: &mut Guests,
        interrupt: bool,
    ) -> Option<u64> {
        let now = dev.now();
        while let Some(&(time, link)) = self.held.first().filter(|(time, _)| *time <= now) {
            self.held.remove(&(time, link));
            if let Some(guest) = guests.get_mut(&link) {
                self.update(guest, now);
            }
        }
        if interrupt {
            self.take_interrupts(dev, guests);
        }
        if self.watch.due.is_some_and(|time| time <= now) {
            self.look(dev, guests);
        }
        let review_at = self.review(dev, guests);
        let admitted = self.admit(dev, guests);
        dev.commit();
        let review_at = if admitted { Some(dev.now()) } else { review_at };
        [review_at, self.watch.due, self.held.first().map(|(time, _)| *time)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Lets each guest on the GPU go on, or sends it off. Returns when to decide again.
    fn review(&mut self, dev: &mut Device<'_, impl Platform>, guests: &mut Guests) -> Option<u64> {
        let (mut next, mut left) = (None::<u64>, false);
        for index in 0..self.resident.len() {
            let Some(guest) = self.resident.get(index).and_then(|it| guests.get_mut(it)) else {
                continue;
            };
            let Place::On(since) = guest.account.place else { continue };
            match self.stay(guest, since, dev.now(), dev.gpu.channels.room()) {
                Ok(until) => {
                    next = [next, until].into_iter().flatten().min();
                    if until.is_some() && !guest.has_work() {
                        guest.account.awaited.get_or_insert(dev.now());
                    }
                    self.run(dev, guest);
                }
                Err(Leave) => {
                    // A wait in vain has cost the others as much as one that ended in work.
                    if let Some(since) = guest.account.awaited.take() {
                        let waited = dev.now().saturating_sub(since).min(self.patience);
                        guest.account.virtual_time += virtual_time(waited, &guest.orders);
                    }
                    guest.unlist(dev);
                    guest.account.place = Place::Leaving;
                    left = true;
                }
            }
        }
        if left {
            dev.commit();
            self.watch.hurry(dev.now());
            self.look(dev, guests);
        }
        next
    }

    /// Whether a guest may stay on the GPU, and until when.
    fn stay(&self, guest: &Guest, since: u64, now: u64, room: usize) -> Result<Option<u64>, Leave> {
        let account = &guest.account;
        let crowded = self.policy == Policy::Fair && self.resident.len() > 1;
        let held = account.allowed_at() > now;
        if crowded || held || guest.stopping() || guest.ids_needed() > room {
            return Err(Leave);
        }
        let Some(&(rival, _)) = self.ready.first() else { return Ok(None) };
        let owed = account.virtual_time <= rival;
        if !guest.has_work() {
            // A guest that waits for each kernel is about to send the next.
            let end = account.idle_since.saturating_add(self.patience);
            return if owed && now < end { Ok(Some(end)) } else { Err(Leave) };
        }
        match since.saturating_add(self.slice) {
            end if now < end => Ok(Some(end)),
            _ if owed => Ok(None),
            _ => Err(Leave),
        }
    }

    fn run(&mut self, dev: &mut Device<'_, impl Platform>, guest: &mut Guest) {
        if guest.run(dev) {
            guest.account.awaited = None;
            let was_running = core::mem::replace(&mut guest.account.running, true);
            if !was_running && !self.ready.is_empty() {
                // The others waited while the GPU was kept idle for it.
                let waited = dev.now().saturating_sub(guest.account.idle_since).min(self.patience);
                guest.account.virtual_time += virtual_time(waited, &guest.orders);
            }
            self.watch.start(dev.now());
        }
    }

    /// Puts the guests that are owed the most on the GPU. True if there were any.
    fn admit(&mut self, dev: &mut Device<'_, impl Platform>, guests: &mut Guests) -> bool {
        let mut any = false;
        while let Some(&(time, link)) = self.ready.first()
            && let Some(guest) = guests.get_mut(&link)
            && (self.policy == Policy::Shared || self.resident.is_empty())
            && guest.ids_needed() <= dev.gpu.channels.room()
        {
            self.ready.pop_first();
            self.resident.push(link);
            self.floor = self.floor.max(time);
            guest.account.running = guest.run(dev);
            guest.account.place = Place::On(dev.now());
            self.watch.start(dev.now());
            any = true;
        }
        any
    }
}

/// The guest has to leave the GPU.
struct Leave;
