//! Workloads that measure how A3 shares the GPU and what it costs, on the in-process machine.
#![forbid(unsafe_code)]

mod mapped;
pub mod mixes;
mod tenants;

pub use mapped::Mapped;
pub use tenants::{Habit, Host, Load, Outcome};

/// What can go wrong in a workload.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
