//! `gxen save` and `gxen restore`.

use std::path::PathBuf;

use crate::control::{Host, supervisor};
use crate::error::Result;
use crate::saved::SavedFile;
use crate::text::{self, printable};

/// Arguments of `gxen save`.
#[derive(clap::Args)]
pub struct Save {
    /// The guest's name or domain number
    name: String,
    /// The file to write; an earlier one is replaced only on success
    file: PathBuf,
}

/// Arguments of `gxen restore`.
#[derive(clap::Args)]
pub struct Restore {
    /// A file that `gxen save` wrote
    file: PathBuf,
    /// Leave the guest paused
    #[arg(long, short)]
    paused: bool,
}

/// Suspends a guest to a file, and destroys its domains.
pub fn save(args: &Save) -> Result<()> {
    let (name, file) = (printable(&args.name), printable(&args.file.to_string_lossy()));
    let mut host = Host::connect()?;
    supervisor::ensure(&host.places)?;
    text::note(format_args!("saving {name}"));
    host.save(&args.name, &args.file)?;
    text::note(format_args!("{name} is saved in {file}"));
    Ok(())
}

/// Brings a saved guest back.
pub fn restore(args: &Restore) -> Result<()> {
    let file = SavedFile::open(&args.file)?;
    let name = printable(&file.saved.name);
    let mut host = Host::connect()?;
    supervisor::ensure(&host.places)?;
    text::note(format_args!("restoring {name}"));
    let id = host.restore(&file, args.paused)?;
    let state = if args.paused { "paused" } else { "running" };
    text::note(format_args!("{name} is {state} as domain {id}"));
    Ok(())
}
