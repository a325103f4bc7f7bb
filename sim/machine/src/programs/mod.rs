//! What guests run on their driver.

mod fleet;
mod matrix;

pub use fleet::{Fleet, Member};
pub use matrix::{Matrices, Operation, Tally};
