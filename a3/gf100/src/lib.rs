//! Registers, page tables and channel structures of NVIDIA's GF100.
#![no_std]
#![forbid(unsafe_code)]

mod access;

pub use access::{Clock, Mmio};
