//! Builds the Debian package, from `cli/dist` and the control files in `build/debian`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::archive::Archive;
use crate::host::{self, Checked, Need};
use crate::{images, workspace};

const NEEDS: &[Need] = &[Need { file: "dpkg-deb", package: "dpkg" }, host::BINUTILS];
const VERSION: &str = env!("CARGO_PKG_VERSION");

const MAN_PAGE: &str = "usr/share/man/man8/gxen.8";

/// The files that `gxen` prints, each with the arguments that make it do so.
const GENERATED: &[(&str, &[&str])] = &[
    (MAN_PAGE, &["manual"]),
    ("usr/share/bash-completion/completions/gxen", &["completions", "bash"]),
    ("usr/share/zsh/vendor-completions/_gxen", &["completions", "zsh"]),
    ("usr/share/fish/vendor_completions.d/gxen.fish", &["completions", "fish"]),
];

/// Whether to compress the package. The lab's slow CPU is better off without.
#[derive(Clone, Copy)]
pub enum Compression {
    /// As users get it.
    Xz,
    /// The same files, quick to pack and unpack.
    None,
}

/// Builds the package into `folder`, and returns its path.
pub fn build(folder: &Path, compression: Compression) -> Result<PathBuf> {
    host::require(NEEDS)?;
    let tree = folder.join("gxen");
    host::empty_folder(&tree)?;
    contents()?.unpack(&tree)?;
    Command::new("gzip").arg("-9n").arg(tree.join(MAN_PAGE)).run()?;
    let package = folder.join(format!("gxen_{VERSION}_amd64.deb"));
    let method = match compression {
        Compression::Xz => "-Zxz",
        Compression::None => "-Znone",
    };
    Command::new("dpkg-deb")
        .env("SOURCE_DATE_EPOCH", source_date())
        .args(["--root-owner-group", method, "--build"])
        .args([&tree, &package])
        .read()?;
    fs::remove_dir_all(tree)?;
    Ok(package)
}

fn contents() -> Result<Archive> {
    let root = workspace::root();
    let mut files = Archive::default();
    let images = images::build()?;
    for name in images::NAMES {
        files.file(format!("usr/lib/gxen/{name}"), host::read(images.join(name))?);
    }
    files.program("usr/bin/gxen", workspace::GXEN.stripped()?);
    files.copy("", &root.join("cli/dist"))?;
    let gxen = workspace::GXEN.build()?;
    for (path, arguments) in GENERATED {
        files.file(path, Command::new(&gxen).args(*arguments).read()?);
    }
    let licences =
        [host::read(root.join("LICENSE-MIT"))?, host::read(root.join("LICENSE-APACHE"))?];
    files.file("usr/share/doc/gxen/copyright", licences.join(&b'\n'));
    let control = format!(
        include_str!("../debian/control"),
        version = VERSION,
        kibibytes = files.size() >> 10,
        glibc = glibc_minor(&gxen)?
    );
    files.copy("DEBIAN", &root.join("build/debian"))?;
    files.file("DEBIAN/control", control);
    Ok(files)
}

/// The N of the oldest glibc 2.N with which `program` starts.
fn glibc_minor(program: &Path) -> Result<u32> {
    let headers = Command::new("objdump").arg("--private-headers").arg(program).read()?;
    let minor = |word: &str| word.strip_prefix("GLIBC_2.")?.split('.').next()?.parse().ok();
    headers.split_whitespace().filter_map(minor).max().context("gxen names no version of glibc")
}

/// The date of the package's files: that of the commit, so that two builds of it are alike.
fn source_date() -> String {
    std::env::var("SOURCE_DATE_EPOCH").unwrap_or_else(|_| {
        let mut git = Command::new("git");
        let date = git.args(["log", "-1", "--format=%ct"]).current_dir(workspace::root()).read();
        date.map_or_else(|_| "0".into(), |date| date.trim().into())
    })
}
