//! A whole Gxen host in one process: the real mediator and virtual GPUs on the GPU model, with a
//! simulated Xen between them and a small driver in each guest.
//!
//! ```
//! use gxen_machine::{Config, GuestConfig, Machine, Matrices, Operation, driver::Driver};
//!
//! let machine = Machine::new(Config::default())?;
//! let guest = machine.create_guest(GuestConfig::default())?;
//! let mut program = Matrices::new(Driver::load(guest)?, 16, 1)?;
//! let tally = program.compute(Operation::Multiply)?;
//! assert_eq!((tally.checked, tally.wrong), (256, 0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The machine is deterministic, has one thread and runs on virtual time. The caller plays the
//! guests' processors and dom0. Each thing that it does takes the time that [`Costs`] gives, and
//! meanwhile the GPU, A3 and the device models run. Idle time is skipped.
//!
//! - `world` is all that runs by itself: the GPU, Xen, A3 and the device models.
//! - `handles` is the caller's way into it.
//! - `driver` stands in for nouveau, and `programs` run on that.
//! - `provision` records the board profile that A3 starts from.
#![forbid(unsafe_code)]

mod config;
pub mod driver;
mod error;
mod handles;
mod programs;
mod provision;
mod world;

pub use config::{Config, Costs, GuestConfig};
pub use error::Error;
pub use handles::{Bare, Frontend, Guest, Holdings, Machine, Saved};
pub use programs::{Fleet, Matrices, Member, Operation, Tally};
pub use provision::board_profile;
pub use world::board::Counters;
pub use world::side::in_a3;
pub use world::watcher::MARKER;
pub use world::xen::{DomainId, Grant};

/// A microsecond of virtual time, which counts in nanoseconds.
pub const MICROSECOND: u64 = 1000;
/// A millisecond.
pub const MILLISECOND: u64 = 1000 * MICROSECOND;
/// A second.
pub const SECOND: u64 = 1000 * MILLISECOND;
/// Bytes in a MiB.
pub const MIB: u64 = 1 << 20;
