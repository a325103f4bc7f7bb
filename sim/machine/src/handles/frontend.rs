//! A device model in the hands of a test.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use gxen_mediator::LinkId;
use gxen_protocol::{Event, Raw, Request};
use gxen_vgpu::Host;

use crate::{DomainId, Grant, Machine, world::device_model::Stub};

/// All the powers of a device model's domain: its ring, its event channel and its guest's grant
/// table. Nothing happens to any of them but what the caller does.
#[derive(Debug)]
pub struct Frontend {
    machine: Machine,
    link: LinkId,
}

impl Frontend {
    pub(crate) fn new(machine: Machine, link: LinkId) -> Self {
        Self { machine, link }
    }

    fn with<T>(&self, call: impl FnOnce(&mut Stub<'_>) -> T) -> T {
        call(&mut Stub { world: &mut self.machine.world(), link: self.link })
    }

    /// Puts any four words on the ring, without signalling. False if it is full or closed.
    pub fn send(&self, request: Raw) -> bool {
        self.with(|stub| stub.send(request))
    }

    /// Signals A3, which takes as long as a trap.
    pub fn notify(&self) {
        self.with(|stub| {
            stub.notify();
            stub.world.board.pass(stub.world.board.costs.trap);
            stub.world.run_domains();
        });
    }

    /// Copies out the next event, without telling A3 that it is consumed.
    pub fn receive(&self) -> Option<Raw> {
        self.with(|stub| stub.receive())
    }

    /// Publishes that every event received so far is consumed.
    pub fn consume(&self) {
        self.with(|stub| stub.consume());
    }

    /// Sends a request and returns A3's reply, showing `each` the events that come before it.
    /// `None` if A3 closes the link or never replies.
    pub fn call(&self, request: Request, mut each: impl FnMut(Event)) -> Option<u64> {
        self.send(request.encode(true)).then(|| self.notify())?;
        loop {
            let mut any = false;
            while let Some(raw) = self.receive() {
                any = true;
                match Event::decode(raw).expect("A3 sends only valid events") {
                    Event::Reply { value } => {
                        self.consume();
                        return Some(value);
                    }
                    event => each(event),
                }
            }
            if any {
                self.consume();
                self.notify();
            } else {
                self.with(|stub| stub.wait()).ok()?;
            }
        }
    }

    /// Does with an event what an honest device model does to the grant table.
    pub fn obey(&self, event: Event) {
        self.with(|stub| match event {
            Event::Grant { slot, frame } => stub.grant(slot, frame),
            Event::Revoke { slot } => stub.revoke(slot),
            _ => {}
        });
    }

    /// A3's domain; `None` if it is not running.
    pub fn backend(&self) -> Option<DomainId> {
        self.machine.world().a3.as_ref().map(|a3| a3.domain)
    }

    /// Writes the grant table entry of a slot.
    pub fn grant(&self, slot: u32, grant: Grant) {
        self.with(|stub| stub.grant_as(slot, grant));
    }

    /// Ends the grant in a slot. False if A3 has it mapped.
    pub fn revoke(&self, slot: u32) -> bool {
        self.with(|stub| stub.try_revoke(slot))
    }

    /// Every word of the shared pages; none if the link is closed.
    pub fn ring_words(&self) -> Vec<u32> {
        let world = self.machine.world();
        let memory = world.links.open.get(&self.link).map_or(&[][..], |open| &open.memory);
        memory.iter().map(|word| word.load(Relaxed)).collect()
    }

    /// Overwrites a word of the shared pages.
    pub fn scribble(&self, word: usize, value: u32) {
        let world = self.machine.world();
        world.links.open.get(&self.link).inspect(|open| open.memory[word].store(value, Relaxed));
    }

    /// Runs `race` on the shared pages each time that A3 has just copied a request out of them.
    pub fn race(&self, race: impl FnMut(&[AtomicU32]) + 'static) {
        let mut world = self.machine.world();
        world.links.open.entry(self.link).and_modify(|open| open.race = Some(Box::new(race)));
    }

    /// Whether A3 has stopped listening to the event channel for now.
    pub fn throttled(&self) -> bool {
        self.machine.world().links.open.get(&self.link).is_some_and(|open| open.throttled)
    }
}
