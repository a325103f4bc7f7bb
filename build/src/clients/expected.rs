//! The list of the tests that do not pass, and why.
//!
//! One list holds for bare Linux and for guests, and any other outcome than it gives is wrong,
//! a pass included. So no test can pass on one and fail or skip on the other unnoticed.

use anyhow::{Context, Result, bail, ensure};
use lab_piglit::Outcome;

use crate::{host, workspace};

/// The list, in the checkout.
pub const FILE: &str = "tests/lab/clients/expected.txt";

/// A kind of outcome, and why some tests have it.
pub struct Cause {
    /// Whether they skip, or else fail.
    pub skips: bool,
    /// The reason.
    pub text: String,
    patterns: Vec<String>,
}

/// The list.
pub struct Expected(Vec<Cause>);

impl Expected {
    /// Reads the checkout's.
    pub fn load() -> Result<Self> {
        Self::parse(&String::from_utf8(host::read(workspace::root().join(FILE))?)?).context(FILE)
    }

    /// Reads lines `fail: CAUSE` and `skip: CAUSE`, each above the indented patterns of its tests.
    pub fn parse(text: &str) -> Result<Self> {
        let mut causes = Vec::<Cause>::new();
        for (line, number) in text.lines().zip(1..) {
            let words = line.trim();
            if words.is_empty() || words.starts_with('#') {
                continue;
            }
            match (line.split_once(": "), causes.last_mut()) {
                (_, Some(cause)) if line.starts_with(' ') => cause.patterns.push(words.into()),
                (Some((kind @ ("fail" | "skip"), text)), _) if !text.trim().is_empty() => {
                    let text = text.trim().into();
                    causes.push(Cause { skips: kind == "skip", text, patterns: Vec::new() });
                }
                _ => bail!("line {number} is not `fail: CAUSE`, `skip: CAUSE` or a test below one"),
            }
        }
        for cause in &causes {
            ensure!(!cause.patterns.is_empty(), "no test is listed below `{}`", cause.text);
        }
        Ok(Self(causes))
    }

    /// The first cause that lists the test.
    pub fn cause(&self, name: &str) -> Option<&Cause> {
        self.0.iter().find(|cause| cause.patterns.iter().any(|pattern| matches(pattern, name)))
    }

    /// The patterns that match none of these names.
    pub fn unused<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = &'a String> {
        let patterns = self.0.iter().flat_map(|cause| &cause.patterns);
        patterns.filter(|pattern| !names.iter().any(|name| matches(pattern, name)))
    }

    /// What is wrong with a test's outcome, if anything is.
    pub fn complaint(&self, name: &str, outcome: Outcome) -> Option<String> {
        let happened = match outcome {
            Outcome::Pass => "passed",
            Outcome::Skip => "skipped",
            Outcome::Fail => "failed",
            Outcome::Crash => "crashed",
            Outcome::Timeout => "did not end in time",
            Outcome::Lost => return Some("took the GPU or the machine down".into()),
        };
        let Some(cause) = self.cause(name) else {
            return (outcome != Outcome::Pass).then(|| format!("{happened}, but should pass"));
        };
        let kind = if cause.skips { "skip" } else { "fail" };
        let listed = format!("{happened}, but is listed to {kind} ({})", cause.text);
        match outcome {
            Outcome::Pass => Some(format!("{listed}; take it off {FILE}")),
            _ => (cause.skips != (outcome == Outcome::Skip)).then_some(listed),
        }
    }
}

/// Whether the name fits the pattern, in which `*` stands for any text.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('*') else { return pattern == name };
    let Some(rest) = name.strip_prefix(start) else { return false };
    (0..=rest.len()).filter_map(|at| rest.get(at..)).any(|rest| matches(pattern, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_listed_outcome_is_right() {
        use Outcome::*;
        let list =
            Expected::parse("skip: old chip\n  a@new\n# All else\nfail: bug\n  a@*-x*").unwrap();
        let right = |name| {
            let outcomes = [Pass, Skip, Fail, Crash, Timeout, Lost].into_iter();
            outcomes.filter(|&it| list.complaint(name, it).is_none()).collect::<Vec<_>>()
        };
        assert_eq!(right("a@newer"), [Pass]);
        assert_eq!(right("a@new"), [Skip]);
        assert_eq!(right("a@b-y-x"), [Fail, Crash, Timeout]);
        assert!(list.complaint("a@-x", Pass).unwrap().contains("(bug); take it off"));
        assert_eq!(list.unused(&["a@new"]).collect::<Vec<_>>(), ["a@*-x*"]);
    }

    #[test]
    fn a_bad_list_is_refused_by_its_line() {
        for (text, named) in [
            ("  a", "line 1"),
            ("fail: \n  a", "line 1"),
            ("fail: bug\n  a\nb", "line 3"),
            ("fail: bug", "`bug`"),
        ] {
            let error = Expected::parse(text).err().unwrap();
            assert!(error.to_string().contains(named), "{text}: {error}");
        }
    }

    #[test]
    fn the_checkout_has_a_good_list() {
        Expected::load().unwrap();
    }
}
