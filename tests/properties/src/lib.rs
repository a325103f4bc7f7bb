//! Properties that hold whatever guests, device models, xenstored or a file may say.
//!
//! Each `check` reads its bytes as a series of choices, acts them out on the real code, and panics
//! if a property fails. The tests give it bytes from fixed seeds; `tests/fuzz` gives it libFuzzer's.

pub mod heap;
pub mod operations;
pub mod profile;
pub mod registers;
pub mod ring;
mod support;
pub mod tables;
#[cfg(test)]
mod tests;
pub mod xenstore;
