//! Registers, page tables and channel structures of NVIDIA's GF100.
#![no_std]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::unreachable)]
#![deny(clippy::indexing_slicing)]

mod access;
pub mod channel;
pub mod fault;
mod kind;
pub mod mmu;
pub mod reg;
pub mod trap;

pub use access::{Clock, Mmio};
