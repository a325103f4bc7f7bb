//! A3's logic: VRAM, shadow tables, channels and scheduling.
//!
//! Each part uses only those before it:
//!
//! - `gpu` is the only code that touches the hardware, and `outbox` the only one that sends events.
//! - `memory` decides what the hardware may reach for a guest.
//! - `guest` holds one guest, and answers its requests.
//! - `schedule` decides who has the GPU, and takes it back; `turns` decides who has A3.
//!
//! Invariant: the GPU runs only on tables, instance blocks, rings and contexts that A3 wrote.
//! Threat: every request, and every byte of a guest's VRAM and RAM, is hostile and may change
//! at any time.
#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]
#![deny(clippy::indexing_slicing, clippy::string_slice)]

// One set of paths, whether it is built into an image or into the in-process machine.
extern crate no_std_compat as std;

mod error;
mod gpu;
mod guest;
mod mediator;
mod memory;
mod outbox;
mod platform;
pub mod quota;
mod schedule;
mod turns;

pub use error::{Refusal, StartError, TransferError};
pub use mediator::Mediator;
pub use platform::{Broken, DMA_PAGES, GrantMap, LinkId, Mapped, Platform};
