//! piglit and rusticl from Debian's packages, and the disk that lays them over the lab's system.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::rule::{self, Test};
use crate::archive::Archive;
use crate::host::{self, Checked};
use crate::lab::cache::Cache;
use crate::lab::debian;
use crate::workspace;

const PIGLIT: &str = "usr/lib/x86_64-linux-gnu/piglit";

/// What the system lacks for piglit: each package, and the files of it that are kept.
const PACKAGES: [(&str, &str); 11] = [
    ("mesa-opencl-icd", "*/libRusticlOpenCL.* */rusticl.icd"),
    ("libclc-19", "*/spirv*.spv"),
    ("libclang-common-19-dev", "*/opencl-c*.h ./usr/lib/clang"),
    ("libclang-cpp19", "./usr/lib"),
    ("libllvmspirvlib19.1", "./usr/lib"),
    ("ocl-icd-libopencl1", "./usr/lib"),
    ("libwaffle-1-0", "./usr/lib"),
    ("libxcb-dri2-0", "./usr/lib"),
    ("libxkbcommon0", "./usr/lib"),
    ("clinfo", "./usr/bin"),
    ("mesa-drm-shim", "*/libnouveau_*"),
];

/// The programs, in the cache.
#[derive(Hash)]
pub struct Programs {
    folder: PathBuf,
    /// The folder of the packages that they come from.
    pub packages: PathBuf,
}

impl Programs {
    /// Downloads and unpacks them, unless they are in the cache.
    pub fn prepare(cache: &Cache) -> Result<Self> {
        let names: Vec<_> = PACKAGES.iter().map(|&(name, _)| name).chain(["piglit"]).collect();
        let packages = debian::download(cache, "clients-packages", &names)?;
        let key = (&packages, include_str!("programs.rs"), include_str!("rule.rs"));
        let folder = cache.entry("clients", key, |folder| {
            let root = folder.join("root");
            fs::create_dir(&root)?;
            for (name, files) in PACKAGES {
                extract(&packages, name, files.split(' ').map(String::from), &root)?;
            }
            let files = rule::FILES.map(|files| format!("./{PIGLIT}/{files}"));
            extract(&packages, "piglit", files, &root)?;
            let tests = rule::applying(&root.join(PIGLIT))?;
            prune(&root.join(PIGLIT), &tests)?;
            Ok(fs::write(folder.join("tests.json"), serde_json::to_vec(&tests)?)?)
        })?;
        Ok(Self { folder, packages })
    }

    /// Every test that applies.
    pub fn tests(&self) -> Result<Vec<Test>> {
        Ok(serde_json::from_slice(&host::read(self.folder.join("tests.json"))?)?)
    }

    /// The folder of the files, which are to be linked and never edited.
    pub fn root(&self) -> PathBuf {
        self.folder.join("root")
    }

    /// Makes a disk of the programs and `lab-client`, with a copy of Mesa's cache if there is
    /// one, and with `files`.
    pub fn pack(
        &self,
        cache: &Cache,
        shaders: Option<&Path>,
        files: &Archive,
        disk: &Path,
    ) -> Result<()> {
        let root = disk.with_extension("root");
        host::empty_folder(&root)?;
        link(&self.root(), &root)?;
        if let Some(shaders) = shaders {
            fs::create_dir_all(root.join(SHADERS))?;
            link(shaders, &root.join(SHADERS))?;
        }
        wrapper()?.unpack(&root)?;
        files.unpack(&root)?;
        let mut mkfs = debian::SYSTEM.unpack(cache)?.command("usr/bin/mkfs.erofs", Command::new);
        mkfs.args(["--quiet", "--all-root", "-x-1", "-b4096"]).args([disk, &root]).run()?;
        Ok(fs::remove_dir_all(root)?)
    }
}

/// Where `lab-client` has Mesa keep what it compiles.
pub const SHADERS: &str = "var/cache/mesa_shader_cache";

/// `lab-client`, in its place.
pub fn wrapper() -> Result<Archive> {
    let mut files = Archive::default();
    let source = workspace::root().join("tests/lab/clients/lab-client");
    files.copy("usr/local/bin/lab-client", &source)?;
    Ok(files)
}

/// Gives the folder `to` a hard link to each file of `from`.
pub fn link(from: &Path, to: &Path) -> Result<()> {
    Command::new("cp").arg("-alfT").args([from, to]).run()
}

fn extract(
    packages: &Path,
    name: &str,
    files: impl IntoIterator<Item = String>,
    root: &Path,
) -> Result<()> {
    let package = File::open(packages.join(name).with_added_extension("deb"))?;
    let mut dpkg = Command::new("dpkg-deb");
    let mut dpkg =
        dpkg.args(["--fsys-tarfile", "-"]).stdin(package).stdout(Stdio::piped()).spawn()?;
    let archive = dpkg.stdout.take().context("no pipe")?;
    let unpacked = Command::new("tar")
        .args(["-x", "--wildcards", "-C"])
        .arg(root)
        .args(files)
        .stdin(archive)
        .run();
    let status = dpkg.wait()?;
    unpacked?;
    ensure!(status.success(), "dpkg-deb cannot read the package {name} ({status})");
    Ok(())
}

/// Removes the programs and shaders that no test names.
fn prune(piglit: &Path, tests: &[Test]) -> Result<()> {
    let named = |test: &Test| {
        let program = test.command.first().map(|program| piglit.join("bin").join(program));
        program.into_iter().chain(test.command.get(1).map(|file| piglit.join(file)))
    };
    let named: BTreeSet<_> = tests.iter().flat_map(named).collect();
    let mut folders = vec![piglit.join("bin"), piglit.join("tests/spec")];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_dir() {
                folders.push(path);
            } else if !named.contains(&path) {
                fs::remove_file(path)?;
            }
        }
    }
    Ok(())
}
