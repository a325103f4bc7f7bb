//! Everything that runs by itself, and the order in which it does.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, atomic::AtomicU32};

use gxen_grant::ring::{LINK_WORDS, Link};
use gxen_mediator::LinkId;

use crate::{Config, DomainId, a3::A3, board::Board, device_model::DeviceModel};

/// The pages that a device model shares with A3.
pub(crate) type RingMemory = Arc<[AtomicU32]>;

/// What a frontend stores in those pages.
type Race = Box<dyn FnMut(&[AtomicU32])>;

/// A ring, and the event channel beside it.
pub(crate) struct Connection {
    /// The guest that dom0 named for this link.
    pub guest: DomainId,
    pub memory: RingMemory,
    pub frontend: Link<RingMemory>,
    pub backend: Link<RingMemory>,
    /// While true, the frontend's signals stay pending and do not wake A3.
    pub throttled: bool,
    pub held_signal: bool,
    /// Runs each time that A3 has just taken a request.
    pub race: Option<Race>,
}

impl Connection {
    pub fn new(guest: DomainId) -> Self {
        let memory: RingMemory = (0..LINK_WORDS).map(|_| AtomicU32::new(0)).collect();
        Self {
            guest,
            frontend: Link::frontend(memory.clone()),
            backend: Link::backend(memory.clone()),
            memory,
            throttled: false,
            held_signal: false,
            race: None,
        }
    }
}

/// The rings, and the signals in flight.
#[derive(Default)]
pub(crate) struct Links {
    pub open: BTreeMap<LinkId, Connection>,
    /// Why each closed link was closed.
    pub closed: BTreeMap<LinkId, String>,
    pub to_a3: BTreeSet<LinkId>,
    pub to_models: BTreeSet<LinkId>,
}

impl Links {
    pub fn signal_a3(&mut self, link: LinkId) {
        match self.open.get_mut(&link) {
            Some(connection) if connection.throttled => connection.held_signal = true,
            Some(_) => _ = self.to_a3.insert(link),
            None => {}
        }
    }

    /// Ends a connection, and wakes its device model to find that out.
    pub fn close(&mut self, link: LinkId, why: String) {
        if self.open.remove(&link).is_some() {
            self.closed.insert(link, why);
            self.to_a3.remove(&link);
            self.to_models.insert(link);
        }
    }
}

pub(crate) struct World {
    pub config: Config,
    pub board: Board,
    pub a3: Option<A3>,
    pub links: Links,
    /// Each living guest's device model, dead or alive, by its own domain.
    pub models: BTreeMap<LinkId, DeviceModel>,
    /// When device models have asked to be woken.
    pub alarms: BTreeSet<(u64, LinkId)>,
    pub log: Vec<String>,
}

impl World {
    /// Gives a turn to each domain that has something to do. False if none has.
    pub fn run_domains(&mut self) -> bool {
        let a3_ran = self.run_a3();
        while let Some(&(_, link)) = self.alarms.first().filter(|(at, _)| *at <= self.board.now) {
            self.alarms.pop_first();
            self.links.to_models.insert(link);
        }
        // A device model that is waiting further up the stack, or in a test, keeps its signal.
        let waiting =
            |link: &_| self.models.get(link).is_some_and(|it| it.in_call || it.taken_over);
        let woken: Vec<LinkId> = self.links.to_models.extract_if(.., |l| !waiting(l)).collect();
        woken.iter().for_each(|&link| self.service(link));
        a3_ran || !woken.is_empty()
    }

    /// Runs whatever is ready, or else lets time pass until something is, or until `limit`.
    pub fn step(&mut self, limit: u64) {
        if !self.run_domains() {
            let a3 = self.a3.as_ref().and_then(|a3| a3.deadline);
            let alarm = self.alarms.first().map(|&(at, _)| at);
            self.board.idle_until([a3, alarm].into_iter().flatten().fold(limit, u64::min));
        }
    }

    /// Runs until `done` or `deadline`. Returns whether it was `done`.
    pub fn run_until(&mut self, deadline: u64, done: impl Fn(&Self) -> bool) -> bool {
        while !done(self) && self.board.now < deadline {
            self.step(deadline);
        }
        done(self)
    }
}
