//! Turns the unpacked system into what the emulator boots: Xen, Linux and a root disk.
//!
//! An emulated CPU is slow, so whatever can be done beforehand is: nothing is left compressed,
//! and the loader's cache and the modules' indexes are ready.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::cache::Cache;
use super::debian::{self, Tree};
use crate::archive::Archive;
use crate::host::{self, Checked};

/// Modules that bare Linux and dom0 load before they have a root.
pub const MACHINE_MODULES: &[&str] =
    &["virtio_blk", "crc32c_generic", "erofs", "overlay", "9pnet_virtio", "9p"];
/// Modules that a guest loads before it has a root.
pub const GUEST_MODULES: &[&str] = &["xen-blkfront", "crc32c_generic", "erofs", "overlay"];
/// Other modules that are kept ready to load.
const OTHER_MODULES: &[&str] = &[
    "nouveau",
    "xen-evtchn",
    "xen-gntdev",
    "xen-gntalloc",
    "xen-privcmd",
    "xenfs",
    "xen-pciback",
    "xen-blkback",
];

/// A second prefix in the root, with those modules uncompressed. `/usr` has all, as Debian ships.
const READY_PREFIX: &str = "opt/lab";

/// Where a bzImage's header keeps the size of its real-mode part, and its payload's place.
const SETUP_SECTORS: usize = 0x1f1;
const PAYLOAD_OFFSET: usize = 0x248;
const PAYLOAD_LENGTH: usize = 0x24c;
const SECTOR: usize = 512;

/// The system, ready to boot.
#[derive(Hash)]
pub struct System {
    folder: PathBuf,
    /// The kernel's release, as `uname -r` prints it.
    pub release: String,
}

impl System {
    /// Makes the system, unless it is in the cache.
    pub fn prepare(cache: &Cache) -> Result<Self> {
        let tree = debian::SYSTEM.unpack(cache)?;
        let kernel = fs::read_dir(tree.join("usr/lib/modules"))?.next().context("no kernel")??;
        let release = kernel.file_name().to_string_lossy().into_owned();
        let folder = cache.entry("disk", (&tree, include_str!("system.rs")), |folder| {
            Builder { tree: &tree, release: &release, folder, root: folder.join("root") }.build()
        })?;
        Ok(Self { folder, release })
    }

    /// The hypervisor.
    pub fn xen(&self) -> PathBuf {
        self.folder.join("xen")
    }

    /// The kernel, as an ELF file.
    pub fn kernel(&self) -> PathBuf {
        self.folder.join("vmlinux")
    }

    /// The root disk.
    pub fn disk(&self) -> PathBuf {
        self.folder.join("root.erofs")
    }

    /// An initramfs that loads `modules`, mounts the root disk and lays `files` over it.
    pub fn initramfs(&self, modules: &[&str], files: &Archive) -> Result<Vec<u8>> {
        let root = self.folder.join("root");
        let ready = root.join(READY_PREFIX).join("lib/modules").join(&self.release);
        let mut archive = Archive::default();
        archive.copy("init", &super::machine_file("init"))?;
        archive.copy("bin/busybox", &root.join("usr/bin/busybox"))?;
        for (index, module) in load_order(&ready, modules)?.iter().enumerate() {
            archive.copy(format!("modules/{index:02}.ko"), &ready.join(module))?;
        }
        archive.include("files", files);
        Ok(archive.to_bytes())
    }
}

struct Builder<'a> {
    tree: &'a Tree,
    release: &'a str,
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
        self.prepare_modules()?;
        self.decompress(&self.tree.join("boot/xen-4.20-amd64.gz"), &self.folder.join("xen"))?;
        self.extract_kernel()?;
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
        link("boot/vmlinuz", &format!("vmlinuz-{}", self.release))?;
        let applets = Command::new(self.tree.join("usr/bin/busybox")).arg("--list-full").read()?;
        for applet in applets.lines().filter(|applet| applet.contains('/')) {
            link(&format!("usr/{}", applet.trim_start_matches("usr/")), "/usr/bin/busybox")?;
        }
        fs::write(self.root.join("etc/passwd"), "root:x:0:0:root:/root:/bin/sh\n")?;
        fs::write(self.root.join("etc/group"), "root:x:0:\n")?;
        Command::new(self.tree.join("usr/sbin/ldconfig")).arg("-r").arg(&self.root).run()
    }

    /// Copies the modules that the lab loads, without the type information and the signature
    /// that take the kernel longer to check than the rest takes to load.
    fn prepare_modules(&self) -> Result<()> {
        let stock = self.root.join("usr/lib/modules").join(self.release);
        let ready = self.root.join(READY_PREFIX).join("lib/modules").join(self.release);
        self.index_modules("usr")?;
        let names = [MACHINE_MODULES, GUEST_MODULES, OTHER_MODULES].concat();
        for module in load_order(&stock, &names)? {
            let copy = ready.join(module.trim_end_matches(".xz"));
            fs::create_dir_all(copy.parent().context("a module has no folder")?)?;
            self.decompress(&stock.join(module), &copy)?;
            Command::new("objcopy").arg("--remove-section=.BTF").arg(copy).run()?;
        }
        for list in ["modules.order", "modules.builtin", "modules.builtin.modinfo"] {
            fs::copy(stock.join(list), ready.join(list))?;
        }
        self.index_modules(READY_PREFIX)
    }

    fn index_modules(&self, prefix: &str) -> Result<()> {
        self.tool("usr/sbin/depmod").arg("-b").arg(self.root.join(prefix)).arg(self.release).run()
    }

    fn extract_kernel(&self) -> Result<()> {
        let image = host::read(self.tree.join(format!("boot/vmlinuz-{}", self.release)))?;
        let compressed = self.folder.join("vmlinux.zst");
        fs::write(&compressed, payload(&image).context("the kernel is not a bzImage")?)?;
        self.decompress(&compressed, &self.folder.join("vmlinux"))?;
        Ok(fs::remove_file(compressed)?)
    }

    /// Debian's zstd reads gzip and xz as well.
    fn decompress(&self, from: &Path, to: &Path) -> Result<()> {
        self.tool("usr/bin/zstd").arg("-dcq").arg(from).stdout(File::create(to)?).read().map(drop)
    }
}

/// The compressed kernel within a bzImage, less the size that follows it.
fn payload(image: &[u8]) -> Option<&[u8]> {
    let word = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let start = (usize::from(*image.get(SETUP_SECTORS)?) + 1) * SECTOR + word(PAYLOAD_OFFSET)?;
    image.get(start..)?.get(..word(PAYLOAD_LENGTH)?.checked_sub(size_of::<u32>())?)
}

/// The files below `folder` of the modules `names`, each after those that it needs.
fn load_order(folder: &Path, names: &[&str]) -> Result<Vec<String>> {
    let index = String::from_utf8(host::read(folder.join("modules.dep"))?)?;
    let mut order = Vec::new();
    for name in names {
        let file = format!("/{name}.ko");
        let mut entries = index.lines().filter_map(|line| line.split_once(':'));
        let (module, needs) = entries.find(|(path, _)| path.contains(&file)).unwrap_or_default();
        ensure!(!module.is_empty(), "the kernel has no module {name}");
        for path in needs.split_whitespace().rev().chain([module]).map(str::to_owned) {
            if !order.contains(&path) {
                order.push(path);
            }
        }
    }
    Ok(order)
}
