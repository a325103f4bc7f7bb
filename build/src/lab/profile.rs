//! The board profile of the lab's GPU, which a boot of its own records once.

use std::io;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::cache::Cache;
use super::job::{self, Job};
use super::system::System;
use super::{Lab, Options, Stage};
use crate::archive::Archive;
use crate::workspace;

/// Where `gxen` keeps profiles.
const FOLDER: &str = "var/lib/gxen";

/// With the kernel, these decide what a profile holds.
const SOURCES: &[&str] = &[
    "a3/distil/src",
    "a3/profile/src",
    "cli/provision/src",
    "sim/model/src/board",
    "sim/model/src/graph/context.rs",
];

const PROVISION: &str = "gxen provision \"$(lab-gpus)\" && cp -r /var/lib/gxen/. /out";

/// The profile, in its place in dom0. `GXEN_LAB_BOARD` names a folder to use instead.
pub fn files(cache: &Cache, system: &System) -> Result<Archive> {
    let folder = match workspace::path_from_env("GXEN_LAB_BOARD") {
        Some(folder) => folder,
        None => recorded(cache, system)?,
    };
    let mut files = Archive::default();
    files.copy(FOLDER, &folder)?;
    Ok(files)
}

fn recorded(cache: &Cache, system: &System) -> Result<PathBuf> {
    let mut sources = Archive::default();
    for source in SOURCES {
        sources.copy(source, &workspace::root().join(source))?;
    }
    cache.entry("profile", (&system.kernel.release, sources), |folder| {
        let options = Options::new(Stage::Installed);
        let mut lab = Lab::boot(&options)?;
        let status = lab.run(&Job::new(PROVISION, options.deadline), &mut io::stderr())?;
        ensure!(status == 0, "gxen provision failed with status {status}");
        job::collect(&lab.folder.path, folder).map(drop)
    })
}
