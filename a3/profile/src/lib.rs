//! The board profile: what stock nouveau did to bring one board up, in a form that A3 replays.
//!
//! Invariant: a [`Profile`] has been checked whole, so no step of a replay can be malformed.
//! Threat: the file is trusted, but it may be damaged, or belong to another board.
//!
//! `docs/profile.md` describes the format.
#![no_std]
#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    deny(
        clippy::arithmetic_side_effects,
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::unwrap_used
    )
)]

#[cfg(any(test, feature = "alloc"))]
extern crate alloc;

mod board;
mod checksum;
mod error;
mod format;
mod patch;
mod replay;
mod step;
#[cfg(test)]
mod tests;
#[cfg(any(test, feature = "alloc"))]
mod write;

pub use board::Board;
pub use error::Error;
pub use format::{MAX_PATCHES, Profile, Section, VERSION};
pub use patch::{Buffer, Patch};
pub use replay::{Placement, Stage};
pub use step::{Condition, MAX_DELAY_US, Step};
#[cfg(any(test, feature = "alloc"))]
pub use write::Contents;
