//! `gxen-matrix`: runs compute shaders on a guest's GPU and checks their results on the CPU.
//!
//! It often runs on an emulated CPU, so its own work grows no faster than its output.

mod faulty;
mod gpu;
mod large;
mod leftovers;
mod matrix;
mod options;
mod privileged;
mod random;
mod raw;
mod selftest;
mod spin;

use std::process::ExitCode;

use options::{Command, USAGE};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const BAD_USAGE: u8 = 2;

fn main() -> ExitCode {
    let outcome = match Command::parse(std::env::args_os().skip(1)) {
        Ok(Command::Matrix(job)) => matrix::run(&job),
        Ok(Command::Spin) => spin::run(),
        Ok(Command::Selftest) => selftest::run(),
        Ok(Command::Privileged) => privileged::run(),
        Ok(Command::Leftovers(role, duration)) => leftovers::run(role, duration),
        Ok(Command::Large(mib)) => large::run(mib),
        Ok(Command::Fault(name)) => faulty::run(&name),
        Ok(Command::Faults) => {
            faulty::names().for_each(|name| println!("{name}"));
            Ok(())
        }
        Ok(Command::Help) => {
            println!("{USAGE}");
            Ok(())
        }
        Err(error) => {
            eprintln!("gxen-matrix: {error}\n\n{USAGE}");
            return ExitCode::from(BAD_USAGE);
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("gxen-matrix: {error}");
            ExitCode::FAILURE
        }
    }
}
