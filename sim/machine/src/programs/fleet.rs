//! Many guests that compute at once.

use gxen_protocol::Options;

use crate::driver::Driver;
use crate::{Config, Error, Guest, GuestConfig, Machine, Matrices, SECOND};

/// How long a fleet may go without any interrupt before it counts as stuck.
const PATIENCE_NS: u64 = 600 * SECOND;

/// One guest of a fleet.
#[derive(Debug)]
pub struct Member {
    /// `guest-1` and so on.
    pub name: String,
    /// The guest.
    pub guest: Guest,
    /// What it runs.
    pub program: Matrices,
}

/// A machine whose guests each add and multiply matrices in turn.
#[derive(Debug)]
pub struct Fleet {
    /// The machine.
    pub machine: Machine,
    /// Its guests.
    pub members: Vec<Member>,
}

impl Fleet {
    /// Starts a machine with room for this many guests, and none yet.
    pub fn new(config: Config, guests: u32) -> Result<Self, Error> {
        let options = Options { guests, ..config.options };
        Ok(Self { machine: Machine::new(Config { options, ..config })?, members: Vec::new() })
    }

    /// Boots one more guest, with matrices of this side.
    pub fn add(&mut self, config: GuestConfig, side: u32) -> Result<(), Error> {
        let number = self.members.len() + 1;
        let guest = self.machine.create_guest(config)?;
        let program = Matrices::new(Driver::load(guest.clone())?, side, number as u64)?;
        self.members.push(Member { name: format!("guest-{number}"), guest, program });
        Ok(())
    }

    /// Keeps every guest busy for this much virtual time.
    pub fn run_for(&mut self, nanoseconds: u64) -> Result<(), Error> {
        let deadline = self.machine.now() + nanoseconds;
        while self.machine.now() < deadline {
            self.round(u64::MAX, deadline)?;
        }
        Ok(())
    }

    /// Runs until every guest has finished `rounds` operations in all.
    pub fn run_rounds(&mut self, rounds: u64) -> Result<(), Error> {
        while self.members.iter().any(|member| member.program.tally.rounds < rounds) {
            if !self.round(rounds, self.machine.now() + PATIENCE_NS)? {
                return Err(crate::driver::Error::Timeout.into());
            }
        }
        Ok(())
    }

    /// Lets each guest act, and sleeps if none has more to do. False if that lasts to `deadline`.
    fn round(&mut self, rounds: u64, deadline: u64) -> Result<bool, Error> {
        let interrupts = self.machine.counters().guest_interrupts;
        let mut all_done = true;
        for Member { program, .. } in &mut self.members {
            program.poll()?;
            if program.tally.rounds < rounds {
                program.keep_busy()?;
                all_done = false;
            }
        }
        let woken = all_done || self.machine.counters().guest_interrupts != interrupts;
        Ok(woken || self.machine.run_until_interrupt(deadline.saturating_sub(self.machine.now())))
    }
}
