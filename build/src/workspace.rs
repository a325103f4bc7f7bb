//! Where things are in the checkout, and building its programs with Cargo.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::host::{self, Checked};

/// The top of the checkout.
pub fn root() -> PathBuf {
    let manifest = env::var("CARGO_MANIFEST_DIR");
    let mut path = PathBuf::from(manifest.as_deref().unwrap_or(env!("CARGO_MANIFEST_DIR")));
    path.pop();
    path
}

/// Cargo's output folder.
pub fn target() -> PathBuf {
    path_from_env("CARGO_TARGET_DIR").unwrap_or_else(|| root().join("target"))
}

/// The path in an environment variable, made absolute.
pub fn path_from_env(name: &str) -> Option<PathBuf> {
    std::path::absolute(env::var_os(name)?).ok()
}

/// Cargo, to be run at the top of the checkout.
pub fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // Build scripts watch these, which `cargo run` set for xtask alone.
    for (name, _) in env::vars_os() {
        let name = name.to_string_lossy();
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&*name);
        }
    }
    command.current_dir(root());
    command
}

/// A program for Linux that this workspace builds.
pub struct Program {
    /// The name of the binary.
    pub name: &'static str,
    /// The folder of its package.
    folder: &'static str,
    /// The environment variable that names a ready-made binary to use instead.
    replacement: &'static str,
}

/// The model's vfio-user server.
pub const GPU: Program =
    Program { name: "gxen-gpu", folder: "sim/server", replacement: "GXEN_LAB_GPU" };
/// The guests' compute program.
pub const MATRIX: Program =
    Program { name: "gxen-matrix", folder: "tests/guest", replacement: "GXEN_LAB_MATRIX" };

/// The operator's tool.
pub const GXEN: Program = Program { name: "gxen", folder: "cli", replacement: "GXEN_LAB_GXEN" };
/// Holds grants of a guest's own.
pub const LAB_GRANTS: Program =
    Program { name: "lab-grants", folder: "tests/lab/grants", replacement: "GXEN_LAB_GRANTS" };
/// Sends commands to the lab's guests.
pub const LAB_EXEC: Program =
    Program { name: "lab-exec", folder: "tests/lab/agent", replacement: "GXEN_LAB_EXEC" };
/// Runs them there.
pub const LAB_AGENT: Program =
    Program { name: "lab-agent", folder: "tests/lab/agent", replacement: "GXEN_LAB_AGENT" };

/// Tries every kind of access to a guest's GPU.
pub const LAB_ACCESSES: Program = Program {
    name: "lab-accesses",
    folder: "tests/lab/accesses",
    replacement: "GXEN_LAB_ACCESSES",
};

/// Runs piglit's tests.
pub const LAB_PIGLIT: Program =
    Program { name: "lab-piglit", folder: "tests/lab/clients", replacement: "GXEN_LAB_PIGLIT" };

impl Program {
    /// Builds the program, in the Cargo profile `GXEN_LAB_PROFILE` or else for release.
    pub fn build(&self) -> Result<PathBuf> {
        if let Some(path) = path_from_env(self.replacement) {
            return Ok(path);
        }
        let profile = env::var("GXEN_LAB_PROFILE").unwrap_or_else(|_| "release".into());
        let manifest = Path::new(self.folder).join("Cargo.toml");
        cargo()
            .args(["build", "--quiet", "--bin", self.name, "--profile", &profile])
            .arg("--manifest-path")
            .arg(manifest)
            .run()?;
        Ok(target().join(if profile == "dev" { "debug" } else { &profile }).join(self.name))
    }

    /// Builds the program and returns it without its debugging information.
    pub fn stripped(&self) -> Result<Vec<u8>> {
        let copy = env::temp_dir().join(format!("{}.{}", self.name, std::process::id()));
        Command::new("objcopy").arg("--strip-debug").arg(self.build()?).arg(&copy).run()?;
        let bytes = host::read(&copy)?;
        std::fs::remove_file(copy)?;
        Ok(bytes)
    }
}
