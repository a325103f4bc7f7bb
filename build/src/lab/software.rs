//! What the lab lays over Debian's system: its own tools, our programs and the added files.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::cache::Cache;
use super::job::Job;
use super::kernel::{self, Kernel, Linux};
use super::system::System;
use super::{Options, SETUP_DEADLINE, Stage, emulator, machine_file, release};
use crate::archive::Archive;
use crate::package::{self, Compression};
use crate::{host, images, workspace};

const PROGRAMS: &str = "usr/local/bin";
/// What `lab-linux` and `lab-config` know of the guests' kernels.
const KERNELS: &str = "var/lib/lab/linux";

/// The scripts from the given folders of `tests/lab/machine`, and those that every machine has.
fn scripts(folders: &[&str]) -> Result<Archive> {
    let mut files = Archive::default();
    for folder in ["common"].iter().chain(folders) {
        files.copy(PROGRAMS, &machine_file(folder))?;
    }
    Ok(files)
}

/// The initramfs of bare Linux or dom0.
pub fn initramfs(system: &System, kernel: &Kernel, stage: Stage) -> Result<Vec<u8>> {
    let folders: &[_] = if stage == Stage::Bare { &["host"] } else { &["host", "dom0"] };
    system.initramfs(kernel, kernel::MACHINE_MODULES, &scripts(folders)?)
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
    for name in &options.images {
        files.file(Path::new("added").join(name), images::compile(&[name])?.concat());
    }
    for commit in &options.packages {
        let package = release::package(&Cache::open()?, commit)?;
        files.copy(format!("added/{}.deb", commit.replace('/', "-")), &package)?;
    }
    Ok(files)
}

/// Builds our programs, and returns the jobs that install them, by name. A running machine can
/// take the jobs again; guests get their share at their next boot.
pub fn installation(
    cache: &Cache,
    system: &System,
    stage: Stage,
    kernels: &[Linux],
    added: Archive,
) -> Result<Vec<(&'static str, Job)>> {
    let job = |script: &str, files| Job { files, ..Job::new(script, SETUP_DEADLINE) };
    let matrix = workspace::MATRIX.stripped()?;
    let mut files = added;
    if stage == Stage::Bare {
        files.program(format!("{PROGRAMS}/gxen-matrix"), matrix);
        return Ok(vec![("tools", job("", files))]);
    }

    let mut guest = scripts(&["guest"])?;
    guest.include("", &files);
    guest.program(format!("{PROGRAMS}/gxen-matrix"), matrix);
    guest.program(format!("{PROGRAMS}/lab-agent"), workspace::LAB_AGENT.stripped()?);
    guest.program(format!("{PROGRAMS}/lab-accesses"), workspace::LAB_ACCESSES.stripped()?);
    guest.program(format!("{PROGRAMS}/lab-grants"), workspace::LAB_GRANTS.stripped()?);
    let mut images = Archive::default();
    for (index, &linux) in kernels.iter().enumerate() {
        let (kernel, name) = (Kernel::prepare(cache, linux)?, linux.name());
        let initramfs = format!("{KERNELS}/{name}.initramfs");
        files.file(&initramfs, system.initramfs(&kernel, kernel::GUEST_MODULES, &guest)?);
        let image = format!("boot/vmlinuz-{}", kernel.release);
        let modules = format!("usr/lib/modules/{}", kernel.release);
        if !system.has(&kernel) {
            images.copy(&image, &kernel.image())?;
            images.include(&modules, &kernel.stock_nouveau()?);
        }
        let provision = format!("--kernel /{image} --modules /{modules}\n");
        let lines = format!("kernel = \"/{image}\"\nramdisk = \"/{initramfs}\"\n");
        for name in [name].into_iter().chain((index == 0).then_some("default")) {
            images.file(format!("{KERNELS}/{name}.provision"), &*provision);
            images.file(format!("{KERNELS}/{name}.cfg"), &*lines);
        }
    }
    files.file("var/lib/lab/linux-options", emulator::linux_options() + "\n");
    files.program(format!("{PROGRAMS}/lab-exec"), workspace::LAB_EXEC.stripped()?);
    let mut jobs = vec![("kernels", job("", images)), ("tools", job("", files))];

    if stage >= Stage::Installed {
        let folder = workspace::target().join(format!("lab-package-{}", std::process::id()));
        let package = package::build(&folder, Compression::None).and_then(host::read);
        fs::remove_dir_all(folder)?;
        let mut files = Archive::default();
        files.file("var/lib/lab/gxen.deb", package?);
        jobs.push(("package", job("lab-install", files)));
    }
    Ok(jobs)
}
