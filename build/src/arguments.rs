//! The command line.

use std::path::{self, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use lexopt::prelude::*;

use crate::lab::{Options, Stage};

/// The help text.
pub const USAGE: &str = "\
Usage: cargo xtask TASK

  images            Build the unikernel images into target/images
  package           Build the Debian package into target/debian
  lab run SCRIPT    Run a shell script in dom0, with A3 up
  lab bare SCRIPT   Run a shell script on bare Linux, with nouveau on the model
  lab start [bare]  Boot a lab and leave it up
  lab do SCRIPT     Install what has changed in that lab, and run a script there
  lab stop          End that lab

Options of the lab:
  --add FILE        Put a file or folder in /added
  --out FOLDER      Where the files in /out end up [target/lab-out]
  --cold            Leave the GPU untouched: start no A3, load no nouveau
  --fresh           Install Gxen, but no board profile
  --plain           Boot Xen without Gxen
  --no-build        With `lab do`: build and install nothing
  --gpus N          The number of GPUs, 1 or 2
  --cpus N          The number of emulated CPUs [1]
  --timeout SECONDS The script's deadline [900]
  --trace FILE      Have the model trace its accesses
  --keep            Keep the logs even if all goes well
";

/// What to do.
pub enum Task {
    /// Print the help text.
    Help,
    /// Boot a lab and run a script there.
    Run(PathBuf, Options),
    /// Boot a lab and leave it up.
    Start(Options),
    /// Run a script in that lab.
    Do {
        /// The script.
        script: PathBuf,
        /// How to run it.
        options: Options,
        /// Whether to bring our programs up to date first.
        build: bool,
    },
    /// End that lab.
    Stop,
    /// Build the images.
    Images,
    /// Build the package.
    Package,
}

/// Reads the command line.
pub fn parse(mut parser: lexopt::Parser) -> Result<Task> {
    let mut options = Options::new(Stage::Provisioned);
    let mut build = true;
    let mut words = Vec::new();
    while let Some(argument) = parser.next()? {
        match argument {
            Value(word) => words.push(word.string()?),
            Short('h') | Long("help") => return Ok(Task::Help),
            Long("add") => options.added.push(parser.value()?.into()),
            Long("out") => options.out = parser.value()?.into(),
            Long("cold") => options.cold = true,
            Long("fresh") => options.stage = Stage::Installed,
            Long("plain") => options.stage = Stage::Plain,
            Long("no-build") => build = false,
            Long("gpus") => options.gpus = parser.value()?.parse().context("--gpus")?,
            Long("cpus") => options.cpus = parser.value()?.parse().context("--cpus")?,
            Long("timeout") => {
                let seconds: u32 = parser.value()?.parse().context("--timeout")?;
                options.deadline = Duration::from_secs(seconds.into());
            }
            Long("trace") => options.trace = Some(path::absolute(parser.value()?)?),
            Long("keep") => options.keep = true,
            _ => bail!("{}; see `cargo xtask --help`", argument.unexpected()),
        }
    }
    ensure!(matches!(options.gpus, 1 | 2), "--gpus must be 1 or 2");
    Ok(match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["help"] => Task::Help,
        ["images"] => Task::Images,
        ["package"] => Task::Package,
        ["lab", "run", script] => Task::Run(script.into(), options),
        ["lab", "start"] => Task::Start(options),
        ["lab", "start", "bare"] => Task::Start(Options { stage: Stage::Bare, ..options }),
        ["lab", "do", script] => Task::Do { script: script.into(), options, build },
        ["lab", "stop"] => Task::Stop,
        ["lab", "bare", script] => {
            Task::Run(script.into(), Options { stage: Stage::Bare, ..options })
        }
        _ => bail!("no task is written `{}`; see `cargo xtask --help`", words.join(" ")),
    })
}
