//! The rings and event channels between the device models and A3.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, atomic::AtomicU32};

use gxen_grant::ring::{LINK_WORDS, Link};
use gxen_mediator::LinkId;

use crate::DomainId;

/// The pages that a device model shares with A3.
pub(crate) type RingMemory = Arc<[AtomicU32]>;

/// A test's code that rewrites those pages while A3 uses them.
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
