//! A xenstore client and the xenbus state machines, without a heap.
//!
//! [`Client`] speaks the [`wire`] format. [`frontend`] and [`backend`] say what each end of a
//! device does about the other's [`State`].
//!
//! Threat: xenstored is trusted, but it relays values and watch events that other domains choose.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

pub mod backend;
mod client;
pub mod frontend;
mod state;
pub mod wire;

pub use client::{Client, Error, Token, Transport};
pub use state::State;
