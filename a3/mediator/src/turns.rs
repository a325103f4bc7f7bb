//! Which guest A3 serves next: those that want a turn, in order, and those that want one later.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::LinkId;

#[derive(Default)]
struct Wish {
    queued: bool,
    alarm: Option<u64>,
}

#[derive(Default)]
pub struct Turns {
    /// Each link whose ring is mapped. No other gets a turn.
    wishes: BTreeMap<LinkId, Wish>,
    queue: VecDeque<LinkId>,
    alarms: BTreeSet<(u64, LinkId)>,
}

impl Turns {
    pub fn connect(&mut self, link: LinkId) {
        self.wishes.entry(link).or_default();
    }

    pub fn disconnect(&mut self, link: LinkId) {
        self.set_alarm(link, None);
        self.wishes.remove(&link);
        self.queue.retain(|queued| *queued != link);
    }

    /// Gives a link a turn after those that wait already.
    pub fn wake(&mut self, link: LinkId) {
        if self.wishes.get_mut(&link).is_some_and(|it| !std::mem::replace(&mut it.queued, true)) {
            self.queue.push_back(link);
        }
    }

    /// Has a link woken at this time, in place of any other.
    pub fn set_alarm(&mut self, link: LinkId, time: Option<u64>) {
        let Some(wish) = self.wishes.get_mut(&link) else { return };
        if let Some(earlier) = std::mem::replace(&mut wish.alarm, time) {
            self.alarms.remove(&(earlier, link));
        }
        self.alarms.extend(time.map(|time| (time, link)));
    }

    /// The link whose turn it is.
    pub fn next(&mut self, now: u64) -> Option<LinkId> {
        while let Some(&(_, link)) = self.alarms.first().filter(|(time, _)| *time <= now) {
            self.set_alarm(link, None);
            self.wake(link);
        }
        let link = self.queue.pop_front()?;
        self.set_alarm(link, None);
        self.wishes.get_mut(&link)?.queued = false;
        Some(link)
    }

    /// When there will next be one.
    pub fn due(&self, now: u64) -> Option<u64> {
        self.queue.front().map(|_| now).or(self.alarms.first().map(|(time, _)| *time))
    }
}
