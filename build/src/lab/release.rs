//! The package of an earlier commit, built from the checkout's own history.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use super::cache::Cache;
use crate::host::{self, Checked, Need};
use crate::workspace;

const NEEDS: &[Need] = &[Need { file: "git", package: "git" }];
const PACKAGE: &str = "gxen.deb";

/// Builds the package as that commit's own xtask does, unless it is in the cache.
pub fn package(cache: &Cache, revision: &str) -> Result<PathBuf> {
    host::require(NEEDS)?;
    let commit = resolve(revision)?;
    Ok(cache.entry("release", &commit, |folder| build(&commit, folder))?.join(PACKAGE))
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(workspace::root());
    git
}

fn resolve(revision: &str) -> Result<String> {
    let mut git = git();
    git.args(["rev-parse", "--quiet", "--verify", "--end-of-options"]);
    let output = git.arg(format!("{revision}^{{commit}}")).stderr(Stdio::null()).output()?;
    let commit = String::from_utf8(output.stdout).ok().filter(|_| output.status.success());
    commit.map(|commit| commit.trim().into()).with_context(|| {
        format!(
            "this checkout's git history lacks the commit {revision}; \
             use a full clone, or run `git fetch --unshallow`"
        )
    })
}

fn build(commit: &str, folder: &Path) -> Result<()> {
    let source = folder.join("source");
    fs::create_dir(&source)?;
    git().args(["archive", "--output"]).arg(source.join("source.tar")).arg(commit).run()?;
    Command::new("tar").args(["-xf", "source.tar"]).current_dir(&source).run()?;
    let date = git().args(["log", "-1", "--format=%ct", commit]).read()?;
    let package = workspace::cargo()
        .current_dir(&source)
        .env("CARGO_TARGET_DIR", source.join("target"))
        .env("SOURCE_DATE_EPOCH", date.trim())
        .env_remove("GXEN_LAB_GXEN")
        .env_remove("GXEN_LAB_PROFILE")
        .args(["xtask", "package"])
        .read()?;
    fs::rename(package.trim_end(), folder.join(PACKAGE))?;
    Ok(fs::remove_dir_all(source)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_that_the_history_lacks_is_named() {
        let error = resolve("no-such-commit").unwrap_err().to_string();
        assert!(error.contains("lacks the commit no-such-commit"), "{error}");
    }
}
