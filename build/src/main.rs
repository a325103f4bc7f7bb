//! `cargo xtask`: builds Gxen's images and package, and runs its lab and its checks.

#![forbid(unsafe_code)]

mod arguments;
mod host;
mod lab;
mod workspace;

use std::io;
use std::process::ExitCode;

use anyhow::Result;

use crate::arguments::Task;

/// The status when xtask itself fails, as `env` and `timeout` have it: unlike a script's usual ones.
const OWN_FAILURE: u8 = 125;

fn main() -> ExitCode {
    ExitCode::from(arguments::parse(lexopt::Parser::from_env()).and_then(run).unwrap_or_else(
        |error| {
            eprintln!("xtask: error: {error:#}");
            OWN_FAILURE
        },
    ))
}

fn run(task: Task) -> Result<u8> {
    match task {
        Task::Help => print!("{}", arguments::USAGE),
        Task::Run(script, options) => {
            return lab::run(&options, &host::read(script)?, &mut io::stdout());
        }
    }
    Ok(0)
}
