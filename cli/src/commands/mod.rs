//! One module for each subcommand: its arguments and its output.

pub mod check;
