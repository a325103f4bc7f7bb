//! Builds the two unikernel images.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::host::{self, Checked, progress};
use crate::workspace;

/// The images' packages and files: A3 and the device model.
pub const NAMES: [&str; 2] = ["gxen-a3", "gxen-dm"];

/// Each image must be smaller than this.
const BUDGET: usize = 1 << 20;

/// Builds the images, holds them to their budget, and returns the folder that has them.
pub fn build() -> Result<PathBuf> {
    let folder = workspace::target().join("images");
    fs::create_dir_all(&folder)?;
    for (name, image) in NAMES.into_iter().zip(compile(&NAMES)?) {
        host::replace(&folder.join(name), &image)?;
        progress!("{name} has {} KiB, of {} KiB allowed", image.len() >> 10, BUDGET >> 10);
        ensure!(image.len() < BUDGET, "{name} is over its budget");
    }
    Ok(folder)
}

/// Compiles the unikernel packages with these names, alike on any machine and in any folder.
pub fn compile(names: &[&str]) -> Result<Vec<Vec<u8>>> {
    cargo("build", names)?.run()?;
    names.iter().map(|name| host::read(workspace::target().join("image").join(name))).collect()
}

/// Runs Clippy on the images and on the lab's, with the code that only their profile compiles.
pub fn lint() -> Result<()> {
    let names = [&NAMES[..], &["gxen-selftest"]].concat();
    cargo("clippy", &names)?.args(["--", "-D", "warnings"]).run()
}

/// A Cargo command for unikernel packages. With the same flags, they share their macros' build.
fn cargo(subcommand: &str, names: &[&str]) -> Result<Command> {
    let paths = build_paths()?;
    let flags = paths.iter().map(|(path, name)| format!("--remap-path-prefix={path}={name}"));
    let mut cargo = workspace::cargo();
    cargo.args([subcommand, "--quiet", "--profile", "image"]);
    cargo.args(names.iter().flat_map(|name| ["--package", name]));
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.collect::<Vec<_>>().join("\x1f"));
    Ok(cargo)
}

/// The folders that differ between build machines, each with the name that stands for it.
fn build_paths() -> Result<Vec<(String, String)>> {
    let rustc = |arguments: &[&str]| Command::new("rustc").args(arguments).read();
    let home = workspace::path_from_env("CARGO_HOME")
        .or_else(|| Some(env::home_dir()?.join(".cargo")))
        .context("cannot find Cargo's home")?;
    let mut paths = vec![(workspace::root().display().to_string(), "gxen".to_owned())];
    // A registry's folder is named after its host.
    for registry in fs::read_dir(home.join("registry/src")).into_iter().flatten() {
        paths.push((registry?.path().display().to_string(), "crates".into()));
    }
    // Where the standard library's source is installed, rustc names that instead.
    let version = rustc(&["-vV"])?;
    let commit = version.lines().find_map(|line| line.strip_prefix("commit-hash: "));
    let source = format!("{}/lib/rustlib/src/rust", rustc(&["--print", "sysroot"])?.trim());
    paths.push((source, format!("/rustc/{}", commit.unwrap_or_default())));
    Ok(paths)
}
