//! `gxen list`, `gxen show` and `gxen metrics`.

use crate::control::{Depth, Host, now};
use crate::error::Result;
use crate::status::{json, metrics, table};
use crate::text;

/// Arguments of `gxen list`.
#[derive(clap::Args)]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Arguments of `gxen show`.
#[derive(clap::Args)]
pub struct Show {
    /// The guest's name or domain number
    name: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Prints every GPU and guest.
pub fn list(args: &List) -> Result<()> {
    let mut host = Host::connect()?;
    host.catch_up()?;
    let snapshot = host.survey(Depth::Models)?;
    if snapshot.gpus.is_empty() {
        text::note(format_args!("no A3 is running; `gxen up` starts it"));
    }
    if args.json {
        text::print_json(&json::snapshot(&snapshot))
    } else {
        text::print(table::list(&snapshot, now()))
    }
}

/// Prints one guest.
pub fn show(args: &Show) -> Result<()> {
    let mut host = Host::connect()?;
    host.catch_up()?;
    let guest = host.guest(&args.name, Depth::Models)?;
    if args.json {
        text::print_json(&json::guest_in_full(&guest))
    } else {
        text::print(table::show(&guest))
    }
}

/// Prints every figure for Prometheus.
pub fn metrics() -> Result<()> {
    text::print(metrics::render(&Host::connect()?.survey(Depth::Models)?))
}
