//! Holds the verdicts against the list, and sums them up by group.

use std::fmt::{self, Write};

use lab_piglit::{Outcome, Verdict};
use serde::Serialize;

use super::expected::Expected;
use super::rule::{GROUPS, Test};
use crate::tally::{FAILED, PASSED};

/// The results of a run. As JSON, this is what `--json` prints.
#[derive(Serialize)]
pub struct Report<'a> {
    /// `guest` or `bare`.
    machine: &'static str,
    /// Whether all is as it should be.
    pub ok: bool,
    /// What went wrong beside the tests.
    errors: Vec<String>,
    groups: Vec<Group>,
    tests: Vec<Entry<'a>>,
}

#[derive(Default, Serialize)]
struct Group {
    name: &'static str,
    passed: usize,
    failed: usize,
    skipped: usize,
    not_run: usize,
    /// How many of those that ran did not end as the list says.
    unexpected: usize,
}

#[derive(Serialize)]
struct Entry<'a> {
    group: &'static str,
    #[serde(flatten)]
    verdict: &'a Verdict,
    cause: Option<&'a str>,
    unexpected: Option<String>,
}

impl<'a> Report<'a> {
    /// Sums up the tests, each with its verdict if it ran.
    pub fn new(
        machine: &'static str,
        tests: &[(&Test, Option<&'a Verdict>)],
        expected: &'a Expected,
        errors: Vec<String>,
    ) -> Self {
        let (mut groups, mut entries) = (Vec::new(), Vec::new());
        for (name, _) in GROUPS {
            let mut group = Group { name, ..Group::default() };
            for &(_, verdict) in tests.iter().filter(|(test, _)| test.group == name) {
                *match verdict.map(|verdict| verdict.outcome) {
                    Some(Outcome::Pass) => &mut group.passed,
                    Some(Outcome::Skip) => &mut group.skipped,
                    Some(_) => &mut group.failed,
                    None => &mut group.not_run,
                } += 1;
                let Some(verdict) = verdict else { continue };
                let cause = expected.cause(&verdict.name).map(|cause| &*cause.text);
                let unexpected = expected.complaint(&verdict.name, verdict.outcome);
                group.unexpected += usize::from(unexpected.is_some());
                entries.push(Entry { group: name, verdict, cause, unexpected });
            }
            groups.extend(tests.iter().any(|(test, _)| test.group == name).then_some(group));
        }
        let ok = errors.is_empty() && groups.iter().all(Group::ok);
        Self { machine, ok, errors, groups, tests: entries }
    }
}

impl Group {
    fn ok(&self) -> bool {
        self.not_run + self.unexpected == 0
    }
}

/// Each unexpected result, then a check's line for each group.
impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for Entry { verdict, unexpected, .. } in &self.tests {
            let Some(complaint) = unexpected else { continue };
            writeln!(f, "{} {complaint}", verdict.name)?;
            verdict.output.iter().try_for_each(|line| writeln!(f, "    {line}"))?;
        }
        for group in &self.groups {
            let Group { name, passed, failed, skipped, not_run, unexpected } = *group;
            let mut line = format!("{name}: {passed} passed, {failed} failed, {skipped} skipped");
            if unexpected > 0 {
                write!(line, " ({unexpected} unexpected)")?;
            } else if failed + skipped > 0 {
                line += " (as listed)";
            }
            if not_run > 0 {
                write!(line, ", {not_run} not run")?;
            }
            writeln!(f, "{}{line}", if group.ok() { PASSED } else { FAILED })?;
        }
        self.errors.iter().try_for_each(|error| writeln!(f, "{FAILED}{error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_fails_by_what_is_unexpected_or_did_not_run() {
        let expected = Expected::parse("fail: not modelled\n  drawn").unwrap();
        let rows = [
            ("compute", "sum", Some(Outcome::Pass)),
            ("compute", "drawn", Some(Outcome::Crash)),
            ("buffers", "copy", Some(Outcome::Skip)),
            ("images", "late", None),
        ]
        .map(|(group, name, outcome)| {
            let test = Test { name: name.into(), group: group.into(), command: Vec::new() };
            let output = vec!["no context".into()];
            (
                test,
                outcome.map(|outcome| Verdict {
                    name: name.into(),
                    outcome,
                    milliseconds: 1,
                    output,
                }),
            )
        });
        let rows = rows.each_ref().map(|(test, verdict)| (test, verdict.as_ref()));
        let report = Report::new("guest", &rows, &expected, Vec::new());
        let lines = [
            "copy skipped, but should pass",
            "    no context",
            "ok: compute: 1 passed, 1 failed, 0 skipped (as listed)",
            "FAILED: buffers: 0 passed, 0 failed, 1 skipped (1 unexpected)",
            "FAILED: images: 0 passed, 0 failed, 0 skipped, 1 not run",
        ];
        assert_eq!(report.to_string().lines().collect::<Vec<_>>(), lines);
        assert!(!report.ok);
        assert_eq!(serde_json::json!(report)["tests"][1]["cause"], "not modelled");
        assert!(Report::new("guest", &rows[..2], &expected, Vec::new()).ok);
        assert!(!Report::new("guest", &rows[..2], &expected, vec!["no boot".into()]).ok);
    }
}
