//! `gxen`, the operator's tool. It runs in dom0, gives orders and is never on the data path.

mod commands;
mod config;
mod error;
mod text;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::Result;

/// Shares one GPU among Xen guests.
#[derive(Parser)]
#[command(name = "gxen", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print the virtual GPU settings that an xl file asks for; needs no Xen
    Check(commands::check::Args),
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Check(args) => commands::check::run(&args),
    }
}

fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            text::note(format_args!("{error}"));
            ExitCode::from(error.kind as u8)
        }
    }
}
