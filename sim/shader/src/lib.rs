//! An interpreter for Fermi compute shaders.
//!
//! A [`Launch`] runs a grid in bounded steps against a [`Memory`]. It decodes each instruction
//! once and executes it for the 32 lanes of a warp together. [`asm`], [`kernels`] and
//! [`cuda`] make code for it without a compiler.
//!
//! - `launch` gives warps their turns, within the limits of `config`.
//! - `decode` turns words into the instructions of `isa`, which `caches` keeps.
//! - `execute` runs one: `alu` computes, `flow` follows branches, and `access` moves data to and
//!   from `memory` and `shared`. A warp's `registers` and `flags` hold one value for each of its
//!   `lanes`.
//!
//! Invariant: no launch and no code can make it panic, overrun a step's budget or allocate
//! more than a fixed amount.
//! Threat: guests write both.

#![forbid(unsafe_code)]

pub mod asm;
pub mod cuda;
pub mod kernels;

mod access;
mod alu;
mod caches;
mod config;
mod decode;
mod execute;
mod fault;
mod flags;
mod flow;
mod isa;
mod lanes;
mod launch;
mod memory;
mod registers;
mod shared;

pub use config::{CONSTANT_BANKS, Config, ConstantBuffer};
pub use fault::{BadLaunch, Cause, Fault};
pub use launch::{Launch, Status, Step};
pub use memory::{FlatMemory, Memory, PAGE_BYTES};
