//! Turns the unpacked system into what the emulator boots: Xen, Linux and a root disk.
//!
//! An emulated CPU is slow, so whatever can be done beforehand is: nothing is left compressed,
//! and the loader's cache and the modules' indexes are ready.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::cache::Cache;
use super::debian::{self, Tree};
use super::kernel::{self, Kernel, Linux, READY};
use crate::archive::Archive;
use crate::host::{self, Checked};

/// The system, ready to boot.
#[derive(Hash)]
pub struct System {
    folder: PathBuf,
    /// The kernel whose modules are on the root disk.
    pub kernel: Kernel,
}

impl System {
    /// Makes the system, unless it is in the cache.
    pub fn prepare(cache: &Cache) -> Result<Self> {
        let tree = debian::SYSTEM.unpack(cache)?;
        let kernel = Kernel::prepare(cache, Linux::Stable)?;
        let folder = cache.entry("disk", (&kernel, include_str!("system.rs")), |folder| {
            Builder { tree: &tree, kernel: &kernel, folder, root: folder.join("root") }.build()
        })?;
        Ok(Self { folder, kernel })
    }

    /// The hypervisor.
    pub fn xen(&self) -> PathBuf {
        self.folder.join("xen")
    }

    /// The root disk.
    pub fn disk(&self) -> PathBuf {
        self.folder.join("root.erofs")
    }

    /// Whether the root disk has this kernel and its modules.
    pub fn has(&self, kernel: &Kernel) -> bool {
        kernel.release == self.kernel.release
    }

    /// An initramfs for `kernel` that loads `modules`, mounts the root disk and lays `files` over it.
    pub fn initramfs(&self, kernel: &Kernel, modules: &[&str], files: &Archive) -> Result<Vec<u8>> {
        let mut archive = Archive::default();
        archive.copy("init", &super::machine_file("init"))?;
        archive.copy("bin/busybox", &self.folder.join("root/usr/bin/busybox"))?;
        for (index, module) in kernel.load_order(modules)?.iter().enumerate() {
            archive.copy(format!("modules/{index:02}.ko"), module)?;
        }
        if !self.has(kernel) {
            archive.copy(format!("files/{READY}/{}", kernel.release), &kernel.ready())?;
        }
        archive.include("files", files);
        Ok(archive.to_bytes())
    }
}

struct Builder<'a> {
    tree: &'a Tree,
    kernel: &'a Kernel,
    folder: &'a Path,
    /// The root disk's files. They are hard links into the tree: replace them, never edit them.
    root: PathBuf,
}

impl Builder<'_> {
    fn build(&self) -> Result<()> {
        fs::create_dir(&self.root)?;
        let parts = ["boot", "etc", "usr"].map(|part| self.tree.join(part));
        Command::new("cp").arg("-al").args(parts).arg(&self.root).run()?;
        self.complete_root()?;
        self.add_modules()?;
        let xen = self.tree.join("boot/xen-4.20-amd64.gz");
        kernel::decompress(self.tree, &xen, &self.folder.join("xen"))?;
        self.tool("usr/bin/mkfs.erofs")
            .args(["--quiet", "--all-root", "-x-1", "-b4096"])
            .args([&self.folder.join("root.erofs"), &self.root])
            .run()
    }

    fn tool(&self, program: &str) -> Command {
        self.tree.command(program, Command::new)
    }

    /// Does what the packages' installation scripts would have.
    fn complete_root(&self) -> Result<()> {
        let folders = "added dev out proc root run/lock run/xen sys tmp var/lib/xen var/tmp \
            var/lib/dpkg var/log";
        for folder in folders.split_whitespace() {
            fs::create_dir_all(self.root.join(folder))?;
        }
        let link = |path: &str, target: &str| {
            let path = self.root.join(path);
            if path.is_symlink() || path.exists() { Ok(()) } else { symlink(target, path) }
        };
        for folder in ["bin", "sbin", "lib", "lib64"] {
            link(folder, &format!("usr/{folder}"))?;
        }
        link("var/run", "/run")?;
        link("var/lock", "/run/lock")?;
        link("boot/vmlinuz", &format!("vmlinuz-{}", self.kernel.release))?;
        let applets = Command::new(self.tree.join("usr/bin/busybox")).arg("--list-full").read()?;
        for applet in applets.lines().filter(|applet| applet.contains('/')) {
            link(&format!("usr/{}", applet.trim_start_matches("usr/")), "/usr/bin/busybox")?;
        }
        fs::write(self.root.join("etc/passwd"), "root:x:0:0:root:/root:/bin/sh\n")?;
        fs::write(self.root.join("etc/group"), "root:x:0:\n")?;
        Command::new(self.tree.join("usr/sbin/ldconfig")).arg("-r").arg(&self.root).run()
    }

    fn add_modules(&self) -> Result<()> {
        let kernel = self.kernel;
        for (modules, place) in [(kernel.stock(), "usr/lib/modules"), (kernel.ready(), READY)] {
            let place = self.root.join(place).join(&kernel.release);
            host::empty_folder(&place)?;
            Command::new("cp").arg("-alT").args([modules, place]).run()?;
        }
        Ok(())
    }
}
