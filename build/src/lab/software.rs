//! What the lab lays over Debian's system: its own tools, our programs and the added files.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::archive::Archive;
use super::job::Job;
use super::{Options, SETUP_DEADLINE, machine_file};
use crate::workspace;

const PROGRAMS: &str = "usr/local/bin";

/// The tools with which a machine boots and takes jobs.
pub fn tools(_: &Options) -> Result<Archive> {
    let mut files = Archive::default();
    files.copy(PROGRAMS, &machine_file("host"))?;
    Ok(files)
}

/// The files for `/added`.
pub fn added(options: &Options) -> Result<Archive> {
    let mut files = Archive::default();
    let mut names = Vec::new();
    for path in &options.added {
        let name = path.file_name().with_context(|| format!("{} has no name", path.display()))?;
        ensure!(!names.contains(&name), "two added files are named {}", name.display());
        names.push(name);
        files.copy(Path::new("added").join(name), path)?;
    }
    Ok(files)
}

/// Builds our programs, and returns the job that installs them with `files`.
pub fn setup(options: &Options, mut files: Archive) -> Result<Job> {
    files.program(format!("{PROGRAMS}/gxen-matrix"), workspace::MATRIX.stripped()?);
    let script = if options.cold { "" } else { "lab-nouveau" };
    Ok(Job { files, ..Job::new(script, SETUP_DEADLINE) })
}
