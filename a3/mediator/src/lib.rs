//! A3's logic: VRAM, shadow tables, channels and scheduling.
#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]
#![deny(clippy::indexing_slicing, clippy::string_slice)]

mod platform;

pub use platform::{Broken, DMA_PAGES, GrantMap, LinkId, Mapped, Platform};
