//! `gxen create`, `gxen reset` and `gxen set-target`.

use std::path::PathBuf;

use crate::config::GuestConfig;
use crate::config::units::show_size;
use crate::control::{Host, supervisor};
use crate::error::Result;
use crate::text::{self, printable};
use crate::xen::DomId;

/// Arguments of `gxen create`.
#[derive(clap::Args)]
pub struct Create {
    /// The guest's xl file
    #[arg(value_name = "GUEST.cfg")]
    file: PathBuf,
    /// More lines for the file, as with `xl create`
    #[arg(value_name = "KEY=VALUE")]
    extra: Vec<String>,
    /// Leave the guest paused
    #[arg(long, short)]
    paused: bool,
}

/// Arguments of `gxen reset`.
#[derive(clap::Args)]
pub struct Reset {
    /// The guest's name or domain number
    name: String,
}

/// Arguments of `gxen set-target`.
#[derive(clap::Args)]
pub struct SetTarget {
    /// The device model's domain number
    model: DomId,
    /// The guest's domain number
    guest: DomId,
}

/// Starts a guest with a virtual GPU.
pub fn create(args: &Create) -> Result<()> {
    let config = GuestConfig::read(&args.file, &args.extra)?;
    let name = printable(config.name()?);
    text::warn(&config.warnings());
    let mut host = Host::connect()?;
    supervisor::ensure(&host.places)?;
    text::note(format_args!("creating {name} with {} of VRAM", show_size(config.vgpu.vram_bytes)));
    let directory = std::env::current_dir().unwrap_or_else(|_| "/".into());
    let id = host.create(&config, &directory, args.paused)?;
    let state = if args.paused { "paused" } else { "running" };
    text::note(format_args!("{name} is {state} as domain {id}"));
    Ok(())
}

/// Resets one virtual GPU.
pub fn reset(args: &Reset) -> Result<()> {
    Host::connect()?.reset(&args.name)?;
    text::note(format_args!("reset the virtual GPU of {}", printable(&args.name)));
    Ok(())
}

/// The one step of attaching by hand for which `xl` has no command.
pub fn set_target(args: &SetTarget) -> Result<()> {
    Host::connect()?.set_target(args.model, args.guest)
}
