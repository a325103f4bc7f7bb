//! The subcommands: their arguments and their output.

pub mod check;
pub mod demo;
pub mod gpu;
pub mod guest;
pub mod manual;
pub mod provision;
pub mod save;
pub mod see;
pub mod set;
pub mod trace;
