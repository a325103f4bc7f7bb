//! Memory that two domains share: the grants that open it and the rings that run over it.
//!
//! Shared memory appears here as slices of atomics, so a peer that rewrites it at any moment can
//! cause wrong values but no undefined behaviour.
#![cfg_attr(not(test), no_std)]
#![forbid(unsafe_code)]

pub mod ring;
pub mod stream;
pub mod table;

/// The atomics that shared memory is made of.
pub mod atomic {
    #[cfg(not(feature = "loom"))]
    pub use core::sync::atomic::{AtomicU32, Ordering, fence};
    #[cfg(feature = "loom")]
    pub use loom::sync::atomic::{AtomicU32, Ordering, fence};
}
