//! Debian's kernels, each with the modules that the lab loads made ready.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use super::cache::Cache;
use super::debian::{self, Packages, Tree};
use crate::archive::Archive;
use crate::host::{self, Checked};

/// Modules that bare Linux and dom0 load before they have a root.
pub const MACHINE_MODULES: &[&str] =
    &["virtio_pci", "virtio_console", "virtio_blk", "erofs", "overlay", "9pnet_virtio", "9p"];
/// Modules that a guest loads before it has a root.
pub const GUEST_MODULES: &[&str] = &["xen-blkfront", "erofs", "overlay"];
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

/// Where a lab machine has the ready modules. `/usr` has Debian 13's, as they are shipped.
pub const READY: &str = "opt/lab/lib/modules";

/// Where a bzImage's header keeps the size of its real-mode part, and its payload's place.
const SETUP_SECTORS: usize = 0x1f1;
const PAYLOAD_OFFSET: usize = 0x248;
const PAYLOAD_LENGTH: usize = 0x24c;
const SECTOR: usize = 512;

/// One of Debian's stock kernels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Linux {
    /// Debian 12's.
    Old,
    /// Debian 13's, which dom0 always runs.
    Stable,
    /// The newest of Debian 13's backports.
    Newest,
}

impl Linux {
    /// What the command line and the lab's scripts call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Old => "6.1",
            Self::Stable => "stable",
            Self::Newest => "newest",
        }
    }

    fn packages(self) -> Packages {
        match self {
            Self::Old => debian::OLD_LINUX,
            Self::Stable => debian::SYSTEM,
            Self::Newest => debian::NEWEST_LINUX,
        }
    }
}

impl FromStr for Linux {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let mut all = [Self::Old, Self::Stable, Self::Newest].into_iter();
        all.find(|linux| linux.name() == name).context("the kernels are 6.1, stable and newest")
    }
}

/// A kernel, ready to boot.
#[derive(Hash)]
pub struct Kernel {
    folder: PathBuf,
    /// Its release, as `uname -r` prints it.
    pub release: String,
}

impl Kernel {
    /// Fetches and prepares the kernel, unless it is in the cache.
    pub fn prepare(cache: &Cache, linux: Linux) -> Result<Self> {
        let tools = debian::SYSTEM.unpack(cache)?;
        let tree = linux.packages().unpack(cache)?;
        let places = ["usr/lib/modules", "lib/modules"].map(|place| fs::read_dir(tree.join(place)));
        let modules = places.into_iter().flatten().flatten().next().context("no kernel")??;
        let release = modules.file_name().to_string_lossy().into_owned();
        let folder = cache.entry("kernel", (&tree, include_str!("kernel.rs")), |folder| {
            let kernel = Self { folder: folder.into(), release: release.clone() };
            // Newer packages leave it to their installation to copy the image to /boot.
            let images =
                [tree.join(format!("boot/vmlinuz-{release}")), modules.path().join("vmlinuz")];
            let image = images.iter().find(|image| image.is_file()).context("no kernel image")?;
            kernel.extract(&tools, image)?;
            kernel.prepare_modules(&tools, &modules.path())
        })?;
        Ok(Self { folder, release })
    }

    /// The kernel as Debian ships it.
    pub fn image(&self) -> PathBuf {
        self.folder.join("vmlinuz")
    }

    /// The kernel as an ELF file.
    pub fn elf(&self) -> PathBuf {
        self.folder.join("vmlinux")
    }

    /// The folder of all its modules as Debian ships them, with their indexes.
    pub fn stock(&self) -> PathBuf {
        self.folder.join("stock/lib/modules").join(&self.release)
    }

    /// The folder of the modules that are ready to load.
    pub fn ready(&self) -> PathBuf {
        self.folder.join("ready/lib/modules").join(&self.release)
    }

    /// The files of the ready modules `names`, each after those that it needs.
    pub fn load_order(&self, names: &[&str]) -> Result<Vec<PathBuf>> {
        let ready = self.ready();
        Ok(load_order(&ready, names)?.iter().map(|module| ready.join(module)).collect())
    }

    /// As much of the stock modules' folder as `gxen provision` reads.
    pub fn stock_nouveau(&self) -> Result<Archive> {
        let stock = self.stock();
        let mut files = Archive::default();
        for file in load_order(&stock, &["nouveau"])?.into_iter().chain(["modules.dep".into()]) {
            files.copy(&file, &stock.join(&file))?;
        }
        Ok(files)
    }

    fn extract(&self, tools: &Tree, image: &Path) -> Result<()> {
        fs::copy(image, self.image())?;
        let compressed = self.folder.join("payload");
        fs::write(&compressed, payload(&host::read(image)?).context("it is not a bzImage")?)?;
        decompress(tools, &compressed, &self.elf())?;
        Ok(fs::remove_file(compressed)?)
    }

    /// Copies the modules that the lab loads, without the type information and the signature
    /// that take the kernel longer to check than the rest takes to load.
    fn prepare_modules(&self, tools: &Tree, shipped: &Path) -> Result<()> {
        let index = |prefix: &str| {
            let mut depmod = tools.command("usr/sbin/depmod", Command::new);
            depmod.arg("-b").arg(self.folder.join(prefix)).arg(&self.release).run()
        };
        let (stock, ready) = (self.stock(), self.ready());
        fs::create_dir_all(&stock)?;
        Command::new("cp").arg("-alT").arg(shipped).arg(&stock).run()?;
        index("stock")?;
        let names = [MACHINE_MODULES, GUEST_MODULES, OTHER_MODULES].concat();
        for module in load_order(&stock, &names)? {
            let copy = ready.join(module.trim_end_matches(".xz"));
            fs::create_dir_all(copy.parent().context("a module has no folder")?)?;
            decompress(tools, &stock.join(module), &copy)?;
            Command::new("objcopy").arg("--remove-section=.BTF").arg(copy).run()?;
        }
        for list in ["modules.order", "modules.builtin", "modules.builtin.modinfo"] {
            fs::copy(stock.join(list), ready.join(list))?;
        }
        index("ready")
    }
}

/// Debian's zstd reads gzip and xz as well, and copies what is not compressed.
pub fn decompress(tools: &Tree, from: &Path, to: &Path) -> Result<()> {
    let mut zstd = tools.command("usr/bin/zstd", Command::new);
    zstd.arg("-dcqf").arg(from).stdout(File::create(to)?).read().map(drop)
}

/// The compressed kernel within a bzImage, less the size that follows it.
fn payload(image: &[u8]) -> Option<&[u8]> {
    let word = |at: usize| Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize);
    let start = (usize::from(*image.get(SETUP_SECTORS)?) + 1) * SECTOR + word(PAYLOAD_OFFSET)?;
    image.get(start..)?.get(..word(PAYLOAD_LENGTH)?.checked_sub(size_of::<u32>())?)
}

/// The files below `folder` of the modules `names`, each after those that it needs. A module that
/// is built into the kernel has none.
fn load_order(folder: &Path, names: &[&str]) -> Result<Vec<String>> {
    let list = |name: &str| anyhow::Ok(String::from_utf8(host::read(folder.join(name))?)?);
    let (index, built_in) = (list("modules.dep")?, list("modules.builtin")?);
    let mut order = Vec::new();
    for name in names {
        let file = format!("/{name}.ko");
        let mut entries = index.lines().filter_map(|line| line.split_once(':'));
        let Some((module, needs)) = entries.find(|(path, _)| path.contains(&file)) else {
            ensure!(built_in.contains(&file), "the kernel has no module {name}");
            continue;
        };
        // This library asks for its algorithm by name, which the index does not show.
        let mut paths = Vec::new();
        if needs.contains("/libcrc32c.ko") {
            paths = load_order(folder, &["crc32c_generic"])?;
        }
        paths.extend(needs.split_whitespace().rev().chain([module]).map(str::to_owned));
        for path in paths {
            if !order.contains(&path) {
                order.push(path);
            }
        }
    }
    Ok(order)
}
