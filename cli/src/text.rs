//! Everything that reaches the terminal.
//!
//! Threat: names and reasons come from files and from other domains, and may hold escape sequences.

use std::fmt::{Arguments, Display};
use std::io::{self, ErrorKind, Write};

use crate::error::{Error, Result};

/// `text` on one line, with every character that could steer a terminal spelled out.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let invisible = matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || invisible {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// `text` between backquotes, as messages cite it.
pub fn cite(text: &str) -> String {
    format!("`{}`", printable(text))
}

/// Writes a command's result to standard output. A reader that has left, such as `head`, is no failure.
pub fn print(result: impl Display) -> Result<()> {
    match write!(io::stdout().lock(), "{result}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(Error::failed(
            format!("cannot write to standard output: {error}"),
            "check where the output goes",
        )),
        _ => Ok(()),
    }
}

/// Writes a JSON document to standard output.
pub fn print_json(value: &serde_json::Value) -> Result<()> {
    print(format_args!("{value:#}\n"))
}

/// Writes progress or a warning to standard error.
pub fn note(message: Arguments<'_>) {
    let lines: Vec<_> = message.to_string().lines().map(printable).collect();
    // With standard error gone there is nobody left to tell.
    let _ = io::stderr().write_all(format!("gxen: {}\n", lines.join("\n")).as_bytes());
}

/// Writes what is wrong, but stops nothing, to standard error.
pub fn warn(warnings: &[Error]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

/// The candidate that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, candidates: &[&'a str]) -> Option<&'a str> {
    let distance = |candidate: &str| strsim::damerau_levenshtein(typed, candidate);
    let best = candidates.iter().copied().min_by_key(|candidate| distance(candidate))?;
    (distance(best) <= best.len().div_ceil(3)).then_some(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelled_out_and_accents_kept() {
        assert_eq!(printable("é \"a\"\x1b[2J\n\u{202e}"), "é \"a\"\\u{1b}[2J\\n\\u{202e}");
    }

    #[test]
    fn only_near_words_are_suggested() {
        assert_eq!(closest("wieght", &["vram", "weight"]), Some("weight"));
        assert_eq!(closest("colour", &["vram", "weight"]), None);
    }
}
