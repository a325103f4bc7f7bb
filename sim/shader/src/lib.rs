//! An interpreter for Fermi compute shaders.
//!
//! A [`Launch`] runs a grid in bounded steps against a [`Memory`].
//!
//! Invariant: no launch and no code can make it panic, overrun a step's budget or allocate
//! more than a fixed amount.
//! Threat: guests write both.

#![forbid(unsafe_code)]

mod config;
mod fault;
mod launch;
mod memory;

pub use config::{CONSTANT_BANKS, Config, ConstantBuffer};
pub use fault::{BadLaunch, Cause, Fault};
pub use launch::{Launch, Status, Step};
pub use memory::{FlatMemory, Memory, PAGE_BYTES};
