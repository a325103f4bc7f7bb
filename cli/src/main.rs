//! `gxen`, the operator's tool. It runs in dom0, gives orders and is never on the data path.
//!
//! | Module | Holds |
//! |---|---|
//! | `commands`, `doctor`, `top` | Each command's arguments and output |
//! | `config` | A guest's xl file and its `vgpu` line |
//! | `control` | Starting, stopping and supervising A3s and guests |
//! | `status` | Their figures, as tables, JSON and metrics |
//! | `saved` | The file of `gxen save` |
//! | `xen` | Xenstore, `xl`, libxenctrl and sysfs |

mod commands;
mod config;
mod control;
mod doctor;
mod error;
mod saved;
mod status;
mod text;
mod top;
mod xen;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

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
    /// Let guests compute through A3 on a model of the GPU; needs no Xen, GPU or root
    Demo(commands::demo::Args),
    /// Check that this host can run Gxen, and print the fix for each failure
    Doctor(doctor::Args),
    /// Record a GPU's board profile, once for each board
    Provision(commands::provision::Args),
    /// Start A3, the domain that owns the GPU
    Up(commands::gpu::Up),
    /// Stop A3
    Down(commands::gpu::Down),
    /// Print the virtual GPU settings that an xl file asks for; needs no Xen
    Check(commands::check::Args),
    /// Start a guest with a virtual GPU
    Create(commands::guest::Create),
    /// List the GPUs and their guests
    List(commands::see::List),
    /// Show all that is known of one guest's virtual GPU
    Show(commands::see::Show),
    /// Watch each guest's share of the GPU, live
    Top(top::Args),
    /// Change a guest's weight, cap or timeout, or a GPU's policy
    Set(commands::set::Args),
    /// Reset one guest's virtual GPU
    Reset(commands::guest::Reset),
    /// Suspend a guest, with its virtual GPU, to a file
    Save(commands::save::Save),
    /// Bring a saved guest back
    Restore(commands::save::Restore),
    /// Show which registers a guest traps on, how often and at what cost
    Trace(commands::trace::Args),
    /// Print every figure in Prometheus's text format
    Metrics,
    /// Restart and clean up after guests; `up` and `create` start this for you
    Supervise,
    /// Make one domain the device model of another, to attach a guest by hand
    SetTarget(commands::guest::SetTarget),
    /// Print a shell's completion script
    Completions(commands::manual::Completions),
    /// Print the man page
    Manual,
    /// The init of the trusted guest that `provision` boots
    #[command(hide = true, name = gxen_provision::GUEST_COMMAND)]
    ProvisionGuest,
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(args) => commands::demo::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Provision(args) => commands::provision::run(args),
        Command::Up(args) => commands::gpu::up(&args),
        Command::Down(args) => commands::gpu::down(&args),
        Command::Check(args) => commands::check::run(&args),
        Command::Create(args) => commands::guest::create(&args),
        Command::List(args) => commands::see::list(&args),
        Command::Show(args) => commands::see::show(&args),
        Command::Top(args) => top::run(&args),
        Command::Set(args) => commands::set::run(&args),
        Command::Reset(args) => commands::guest::reset(&args),
        Command::Save(args) => commands::save::save(&args),
        Command::Restore(args) => commands::save::restore(&args),
        Command::Trace(args) => commands::trace::run(&args),
        Command::Metrics => commands::see::metrics(),
        Command::Supervise => match control::Host::connect()?.supervise()? {},
        Command::SetTarget(args) => commands::guest::set_target(&args),
        Command::Completions(args) => commands::manual::completions(&args, Cli::command()),
        Command::Manual => commands::manual::page(Cli::command()),
        Command::ProvisionGuest => gxen_provision::guest::main(),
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
