//! What `cargo xtask lab clients` and `lab-piglit`, its part inside the lab, tell each other.
//!
//! `lab-piglit` reads a [`Plan`]. It prints [`READY`] once it has found the GPU, and then a line
//! with the [`Verdict`] of each test, in the plan's order. If it stops early, the first test
//! without a verdict has taken the GPU or the machine down.

#![forbid(unsafe_code)]

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Starts the line before the first verdict. The seconds that each test may take follow.
pub const READY: &str = "ready ";

/// The tests to run.
#[derive(Deserialize, Serialize)]
pub struct Plan {
    /// In their order.
    pub steps: Vec<Step>,
    /// How long each may take, at a pace of 1.
    pub limit: Duration,
    /// Commands that fail unless the GPU works, each with a text that it must print. All run
    /// before the tests, and the first again after each test that hangs or should have passed.
    pub probes: Vec<(Vec<String>, String)>,
}

/// One test of a plan.
#[derive(Clone, Deserialize, Serialize)]
pub struct Step {
    /// Its name.
    pub name: String,
    /// Its program and arguments.
    pub command: Vec<String>,
    /// Whether it should pass. This decides what follows a failure, and never the verdict.
    pub should_pass: bool,
}

/// How a test ended.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// It passed.
    Pass,
    /// It found that it does not apply.
    Skip,
    /// It reported a failure.
    Fail,
    /// It ended without a result, or by a signal.
    Crash,
    /// It was killed at its limit.
    Timeout,
    /// The GPU or the machine did not work afterwards.
    Lost,
}

/// The result of a test.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Verdict {
    /// The test's name.
    pub name: String,
    /// How it ended.
    pub outcome: Outcome,
    /// How long it took.
    pub milliseconds: u64,
    /// Unless it passed, the telling lines of its output and of the kernel's log.
    pub output: Vec<String>,
}
