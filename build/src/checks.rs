//! `cargo xtask test`: every check of the project, as CI runs them.

use std::process::Command;
use std::time::Instant;

use anyhow::Result;

use crate::host::{self, Checked, Need, progress};
use crate::lab::suite::{self, Choice};
use crate::tally::{FAILED, PASSED, Tally};
use crate::{images, workspace};

const SHELLCHECK: Need = Need { file: "shellcheck", package: "shellcheck" };

/// The checks that are one Cargo command each.
const CARGO_CHECKS: &[(&str, &str)] = &[
    ("rustfmt", "fmt --all --check"),
    ("Clippy", "clippy --quiet --locked --workspace --all-targets -- -D warnings"),
    ("tests", "test --quiet --locked --workspace --no-fail-fast"),
    ("loom", "test --quiet -p gxen-grant --features loom --test loom"),
];

/// How much of the lab to run.
#[derive(Clone, Copy)]
pub enum Extent {
    /// None of it.
    Quick,
    /// What CI has time for.
    Core,
    /// Every test.
    All,
}

/// Runs the checks and counts them.
pub fn run(extent: Extent) -> Result<Tally> {
    let mut tally = Tally::default();
    let mut check = |name: &str, check: &dyn Fn() -> Result<()>| {
        progress!("checking {name}");
        let start = Instant::now();
        tally.report(&match check() {
            Ok(()) => format!("{PASSED}{name} ({} s)", start.elapsed().as_secs()),
            Err(error) => format!("{FAILED}{name}: {error:#}"),
        });
    };
    check("shellcheck", &shellcheck);
    for (name, arguments) in CARGO_CHECKS {
        check(name, &|| cargo(arguments));
    }
    check("Clippy on the images", &images::lint);
    check("images", &|| images::build().map(drop));
    match extent {
        Extent::Quick => {}
        Extent::Core => suite::run(Choice::Core, &mut tally)?,
        Extent::All => suite::run(Choice::Named(&[]), &mut tally)?,
    }
    Ok(tally)
}

fn cargo(arguments: &str) -> Result<()> {
    // Incremental compilation slows a first build, which is the one that CI makes.
    workspace::cargo().env("CARGO_INCREMENTAL", "0").args(arguments.split(' ')).run()
}

fn shellcheck() -> Result<()> {
    host::require(&[SHELLCHECK])?;
    let scripts = Command::new("grep")
        .args(["-rlE", r"^(#!/.*sh|# shellcheck shell=.*)$"])
        .args(["--exclude-dir=target", "--exclude-dir=.git", "--exclude=*.md", "--exclude=*.rs"])
        .current_dir(workspace::root())
        .read()?;
    // The lab's /bin/sh is BusyBox's, which has what dash has.
    let mut command = Command::new("shellcheck");
    command.args(["--external-sources", "--shell=dash"]).args(scripts.lines());
    command.current_dir(workspace::root()).run()
}
