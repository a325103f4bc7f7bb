//! What A3, the device models and dom0 say to each other. `docs/protocol.md` is the prose.
//!
//! Everything here is released interface: add to it, but change no meaning.
#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]
#![deny(clippy::indexing_slicing, clippy::string_slice)]

pub mod keys;
pub mod layout;
mod message;
mod record;
mod records;
pub mod transfer;

pub use message::{Aperture, BadMessage, Bar, Event, Pointer, Raw, Request, Width};
pub use record::{BadRecord, Field};
pub use records::{
    DeviceOrders, DeviceStatus, GpuStatus, GuestOrders, GuestState, Offer, Options, Policy, Reason,
};

/// The versions of the ring protocol that this release speaks, oldest first.
pub const VERSIONS: &[u32] = &[1];
