//! Running programs on the build machine, and installing those that it lacks.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use anyhow::{Context, Result, bail, ensure};

/// How often a wait looks at its condition.
const POLL: Duration = Duration::from_millis(40);

/// Reports progress on standard error, in one write, since several xtasks may share it.
macro_rules! progress {
    ($($text:tt)*) => { eprint!("{}", format!("xtask: {}\n", format_args!($($text)*))) };
}
pub(crate) use progress;

/// Ways to run a command for which any status but 0 is an error.
pub trait Checked {
    /// Runs the command, with all that it prints on standard error.
    fn run(&mut self) -> Result<()>;
    /// Runs the command and returns its standard output.
    fn read(&mut self) -> Result<String>;
}

impl Checked for Command {
    fn run(&mut self) -> Result<()> {
        self.stdout(io::stderr()).read().map(drop)
    }

    fn read(&mut self) -> Result<String> {
        let output = self.stderr(Stdio::inherit()).output();
        let output = output.with_context(|| format!("cannot run {:?}", self.get_program()))?;
        ensure!(output.status.success(), "{self:?} failed ({})", output.status);
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}

/// A background process that ends when this is dropped, or when xtask dies in any way.
pub struct Daemon(Child);

impl Daemon {
    /// A command to pass to [`Daemon::spawn`].
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL"]).arg(program);
        command
    }

    /// Starts `command` with its output in `log`. The calling thread must outlive the process.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = fs::File::create(log)?;
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        Ok(Self(command.spawn().with_context(|| format!("cannot start {command:?}"))?))
    }

    /// The process's id.
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// How the process ended, if it has.
    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Polls `check` until it yields a value; fails, naming `what`, once `limit` has passed.
pub fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut check: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = check()? {
            return Ok(value);
        }
        ensure!(start.elapsed() < limit, "gave up on {what} after {} s", limit.as_secs());
        thread::sleep(POLL);
    }
}

/// Reads a file, naming it in the error.
pub fn read(path: impl AsRef<Path>) -> Result<Vec<u8>> {
    let path = path.as_ref();
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Makes `path` an empty folder, whatever it held.
pub fn empty_folder(path: &Path) -> Result<()> {
    if path.exists() {
        fs::remove_dir_all(path)?;
    }
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

/// Writes a file so that nobody sees it half written.
pub fn replace(path: &Path, data: &[u8]) -> Result<()> {
    let partial = path.with_extension(std::process::id().to_string());
    fs::write(&partial, data).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(fs::rename(partial, path)?)
}

/// Whether xtask runs as root.
pub fn is_root() -> bool {
    fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
}

/// Something that the build machine must have, and the Debian package that holds it.
pub struct Need {
    /// A program to find on the `PATH`, or an absolute path.
    pub file: &'static str,
    /// The package.
    pub package: &'static str,
}

/// For `objcopy`.
pub const BINUTILS: Need = Need { file: "objcopy", package: "binutils" };

/// Installs what is missing of `needs` if run as root, and otherwise says how to.
pub fn require(needs: &[Need]) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let present = |need: &Need| env::split_paths(&path).any(|dir| dir.join(need.file).exists());
    let missing: Vec<_> = needs.iter().filter(|need| !present(need)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let files = missing.iter().map(|need| need.file).collect::<Vec<_>>().join(", ");
    let packages: Vec<_> = missing.iter().map(|need| need.package).collect();
    let advice =
        format!("this machine lacks {files}; as root, run: apt-get install {}", packages.join(" "));
    if !is_root() {
        bail!(advice);
    }
    progress!("installing {}", packages.join(", "));
    let apt = || {
        let mut command = Command::new("apt-get");
        command.env("DEBIAN_FRONTEND", "noninteractive");
        command.args(["-qq", "-o", "DPkg::Lock::Timeout=300"]);
        command
    };
    // A source that is out of reach need not be the one that holds these packages.
    if let Err(error) = apt().arg("update").run() {
        progress!("{error}");
    }
    apt().args(["install", "--no-install-recommends"]).args(packages).run().context(advice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_command_is_named() {
        let error = Command::new("false").run().unwrap_err();
        assert!(error.to_string().contains("\"false\" failed"), "{error}");
    }

    #[test]
    fn a_wait_ends_at_its_limit() {
        let error = wait_for("Godot", Duration::ZERO, || Ok(None::<()>)).unwrap_err();
        assert_eq!(error.to_string(), "gave up on Godot after 0 s");
    }
}
