//! Runs a plan's tests, and reads their results from what piglit prints.

use std::error::Error;
use std::mem;
use std::path::Path;
use std::time::{Duration, Instant};

use lab_piglit::{Outcome, Plan, Step, Verdict};
use serde_json::Value;

use crate::excerpt::{Excerpt, KernelLog};
use crate::process::{Event, Process};

/// The one program that takes many tests, each as its first argument would be.
const SHADER_RUNNER: &str = "shader_runner";
const MOST_IN_A_PROCESS: usize = 200;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Fails unless the first `count` probes find that the GPU works, and that programs get it.
pub fn probe(plan: &Plan, count: usize) -> Result<()> {
    for (command, wanted) in plan.probes.iter().take(count) {
        let (mut process, mut output) = (Process::start(command)?, String::new());
        let deadline = Instant::now() + plan.limit;
        let end = loop {
            match process.next(deadline) {
                Event::Line(line) => output += &format!("\n{line}"),
                Event::Ended(status) if !status.success() => break format!("failed ({status})"),
                Event::Ended(_) if output.contains(wanted) => break String::new(),
                Event::Ended(_) => break format!("did not name {wanted}"),
                Event::Late => break "did not end".into(),
            }
        };
        if !end.is_empty() {
            let command = command.join(" ");
            return Err(format!("programs do not get the GPU: `{command}` {end}{output}").into());
        }
    }
    Ok(())
}

/// Runs every step, and reports each verdict as soon as it is known.
pub fn steps(plan: &Plan, mut report: impl FnMut(Verdict)) -> Result<()> {
    let mut log = KernelLog::open();
    let mut left = &plan.steps[..];
    while !left.is_empty() {
        let batch = batch(left);
        let (mut start, shared) = (Instant::now(), batch.len() > 1);
        let mut process = Some(Process::start(&command(batch))?);
        for (index, step) in batch.iter().enumerate() {
            let Some(running) = &mut process else { break };
            let (outcome, goes_on, excerpt) = follow(running, shared, start, plan.limit);
            let failed = !matches!(outcome, Outcome::Pass | Outcome::Skip);
            // A failure may have cost the process its channel, and the next test must not pay.
            if !goes_on || failed && batch.get(index + 1).is_none_or(|next| next.should_pass) {
                process = None;
            }
            let milliseconds =
                mem::replace(&mut start, Instant::now()).elapsed().as_millis() as u64;
            let mut output = [excerpt.lines(), log.news()].concat();
            if outcome == Outcome::Pass {
                output.clear();
            } else if step.should_pass || outcome == Outcome::Timeout {
                let blame = |error| format!("after {}, {error}\n{}", step.name, output.join("\n"));
                probe(plan, 1).map_err(blame)?;
                start = Instant::now();
            }
            report(Verdict { name: step.name.clone(), outcome, milliseconds, output });
            left = &left[1..];
        }
    }
    Ok(())
}

/// The first steps, as many as one process can run. As in piglit, they share a folder.
fn batch(steps: &[Step]) -> &[Step] {
    fn folder(step: &Step) -> Option<&Path> {
        let [program, file, ..] = &step.command[..] else { return None };
        Path::new(file).parent().filter(|_| program == SHADER_RUNNER)
    }
    let first = folder(&steps[0]);
    let alike = steps.iter().take_while(|step| first.is_some() && folder(step) == first);
    &steps[..alike.count().clamp(1, MOST_IN_A_PROCESS)]
}

fn command(batch: &[Step]) -> Vec<String> {
    let mut words = batch[0].command.clone();
    if batch.len() > 1 {
        words.splice(1..2, batch.iter().map(|step| step.command[1].clone()));
        words.push("-report-subtests".into());
    }
    words
}

/// Reads one test's output, and tells whether the process goes on to another. In a `shared`
/// process, each test is a subtest.
fn follow(
    process: &mut Process,
    shared: bool,
    start: Instant,
    limit: Duration,
) -> (Outcome, bool, Excerpt) {
    let (mut excerpt, mut result) = (Excerpt::default(), None);
    let outcome = loop {
        match process.next(start + limit) {
            Event::Line(line) => match said(&line) {
                Some(Said::Subtest(outcome)) if shared => return (outcome, true, excerpt),
                Some(Said::Result(outcome)) => result = Some(outcome),
                _ => excerpt.add(&line),
            },
            Event::Ended(status) => match result {
                Some(outcome) if status.success() => break outcome,
                Some(Outcome::Fail) if status.code().is_some() => break Outcome::Fail,
                _ => {
                    excerpt.add(&status.to_string());
                    break Outcome::Crash;
                }
            },
            Event::Late => break Outcome::Timeout,
        }
    };
    (outcome, false, excerpt)
}

/// A result that piglit printed.
enum Said {
    Subtest(Outcome),
    Result(Outcome),
}

fn said(line: &str) -> Option<Said> {
    let outcome = |word: &Value| match word.as_str() {
        Some("pass" | "warn") => Outcome::Pass,
        Some("skip") => Outcome::Skip,
        _ => Outcome::Fail,
    };
    let json: Value = serde_json::from_str(line.split_once("PIGLIT: ")?.1).ok()?;
    match json.get("subtest") {
        Some(subtest) => Some(Said::Subtest(outcome(subtest.as_object()?.values().next()?))),
        None => Some(Said::Result(outcome(json.get("result")?))),
    }
}
