//! Counts the checks that pass and fail, and sums them up.

use std::fmt;

/// How the line about a check starts.
pub const PASSED: &str = "ok: ";
/// The same if it has failed.
pub const FAILED: &str = "FAILED: ";

/// The results of checks.
#[derive(Default)]
pub struct Tally {
    passed: usize,
    failures: Vec<String>,
}

impl Tally {
    /// Prints a line, and counts it if it is a check's result.
    pub fn report(&mut self, line: &str) {
        println!("{line}");
        self.passed += usize::from(line.starts_with(PASSED));
        if line.starts_with(FAILED) {
            self.failures.push(line.into());
        }
    }

    /// Prints the summary, and returns the exit status.
    pub fn finish(self) -> u8 {
        println!("{self}");
        u8::from(!self.failures.is_empty())
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.failures.iter().try_for_each(|line| writeln!(f, "{line}"))?;
        write!(f, "{} passed, {} failed", self.passed, self.failures.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_repeats_each_failure() {
        let mut tally = Tally::default();
        for line in ["ok: a", "    noise ok: ", "FAILED: b", "ok: c"] {
            tally.report(line);
        }
        assert_eq!(tally.to_string(), "FAILED: b\n2 passed, 1 failed");
        assert_eq!(tally.finish(), 1);
    }
}
