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
#![forbid(unsafe_code)]

mod a3;
mod bare;
mod board;
mod config;
mod device_model;
pub mod driver;
mod error;
mod fleet;
mod frontend;
mod guest;
mod machine;
mod matrix;
mod provision;
mod saved;
mod side;
mod watcher;
mod world;
mod xen;

pub use bare::Bare;
pub use board::Counters;
pub use config::{Config, Costs, GuestConfig};
pub use error::Error;
pub use fleet::{Fleet, Member};
pub use frontend::Frontend;
pub use guest::Guest;
pub use machine::{Holdings, Machine};
pub use matrix::{Matrices, Operation, Tally};
pub use provision::board_profile;
pub use saved::Saved;
pub use side::in_a3;
pub use watcher::MARKER;
pub use xen::{DomainId, Grant};

/// A microsecond of virtual time, which counts in nanoseconds.
pub const MICROSECOND: u64 = 1000;
/// A millisecond.
pub const MILLISECOND: u64 = 1000 * MICROSECOND;
/// A second.
pub const SECOND: u64 = 1000 * MILLISECOND;
/// Bytes in a MiB.
pub const MIB: u64 = 1 << 20;
