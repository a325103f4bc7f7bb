//! A grid in flight.

use crate::{BadLaunch, Cause, Config, Fault, Memory};

/// What one call of [`Launch::step`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Step<M> {
    /// Thread-instructions executed: each instruction counts once for each active lane.
    pub executed: u64,
    /// How the step ended.
    pub status: Status<M>,
}

/// How a step ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status<M> {
    /// The budget ran out, and work is left.
    More,
    /// Every thread of the grid has exited.
    Done,
    /// The shader was stopped. Further steps do nothing and report `Done`.
    Fault(Fault<M>),
}

/// A grid in flight. Dropping it kills the shader.
#[derive(Debug)]
pub struct Launch {
    config: Config,
}

impl Launch {
    /// Checks the parameters. No memory is touched before the first step.
    pub fn new(config: Config) -> Result<Self, BadLaunch> {
        config.check()?;
        Ok(Self { config })
    }

    /// Runs for about `budget` thread-instructions. An instruction uses up 32 of the budget
    /// however few lanes are active, so the budget bounds the time that a step takes.
    pub fn step<M: Memory>(&mut self, memory: &mut M, _budget: u64) -> Step<M::Fault> {
        let address = self.config.code_base.wrapping_add(self.config.entry.into());
        let mut word = [0; 8];
        let cause = match memory.read(address, &mut word) {
            Ok(()) => Cause::UnknownOpcode(u64::from_le_bytes(word)),
            Err(fault) => Cause::Memory(fault),
        };
        Step { executed: 0, status: Status::Fault(Fault { address, cause }) }
    }
}
