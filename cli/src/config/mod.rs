//! A guest's xl file, read as `xl` reads it, and the virtual GPU that it asks for.

pub mod actions;
pub mod bdf;
mod decode;
mod guest;
mod lexer;
pub mod units;
pub mod vgpu;
mod warnings;
pub mod xl;

pub use guest::GuestConfig;

/// Something wrong with a piece of text, and how to mend it.
#[derive(Debug, PartialEq, Eq)]
pub struct Mistake {
    /// The line, counted from 1, where one is to blame.
    pub line: Option<usize>,
    /// What is wrong.
    pub what: String,
    /// What to write instead.
    pub advice: String,
}

impl Mistake {
    fn new(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { line: None, what: what.into(), advice: advice.into() }
    }

    fn at(self, line: usize) -> Self {
        Self { line: Some(line), ..self }
    }
}
