//! Provisioning as dom0 sees it: build the trusted guest, listen to it, and keep its result.
//!
//! Invariant: on every path the guest is destroyed, and the output is the old file or a valid
//! new one.

mod console;
mod domain;
mod initramfs;
mod kernel;

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use gxen_profile::{Board, Profile};

use crate::error::{Doing, Error};
use crate::pci::{self, Device};
use crate::sys;
use console::Outcome;
use domain::{Domain, Plan};
use kernel::Kernel;

const RUN_FOLDER: &str = "/run/gxen";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(900);

/// What to record, and with what.
#[derive(Clone, Debug)]
pub struct Request {
    /// The GPU's PCI address, such as `0000:00:05.0`.
    pub bdf: String,
    /// Where the profile goes.
    pub output: PathBuf,
    /// The guest's kernel image; by default, that of the running kernel.
    pub kernel: Option<PathBuf>,
    /// That kernel's folder under `/lib/modules`.
    pub modules: Option<PathBuf>,
    /// How long the guest may take.
    pub timeout: Duration,
}

impl Request {
    /// A request that uses the running kernel.
    pub fn new(bdf: impl Into<String>, output: impl Into<PathBuf>) -> Self {
        let (bdf, output) = (bdf.into(), output.into());
        Self { bdf, output, kernel: None, modules: None, timeout: DEFAULT_TIMEOUT }
    }
}

/// Records a board's profile in a trusted guest, and tells `progress` of each step.
///
/// The guest's init is the running program, started with [`GUEST_COMMAND`](crate::GUEST_COMMAND).
/// SIGINT, SIGTERM and SIGHUP are caught from here on, so that the guest never outlives the call.
pub fn provision(request: &Request, progress: &mut dyn FnMut(&str)) -> Result<Board, Error> {
    let gpu = assignable_gpu(Path::new(pci::DEVICES), &request.bdf)?;
    let kernel = Kernel::find(request.kernel.as_deref(), request.modules.as_deref())?;
    let folder = request.output.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder).doing(format_args!("create {}", folder.display()))?;
    sys::catch_interrupts();
    let work = WorkFolder::lock(Path::new(RUN_FOLDER), &request.bdf)?;

    progress(&format!("making a trusted guest from {}", kernel.image.display()));
    let initramfs = work.path.join("initramfs");
    let initramfs_bytes = initramfs::write(&initramfs, &kernel.modules)?;
    let (bar0, others) = gpu.memory_bars().doing(format_args!("size {}", request.bdf))?;
    let mut plan = Plan {
        bdf: &request.bdf,
        kernel: &kernel.image,
        initramfs: &initramfs,
        initramfs_bytes,
        bar0: domain::expected_bar0(&bar0, &others),
    };
    for _ in 0..2 {
        progress("booting the guest");
        let mut domain = Domain::create(&plan, &work.path)?;
        match console::listen(&domain.console()?, request.timeout, progress)? {
            Outcome::Moved(bar0) => plan.bar0 = bar0,
            Outcome::Profile(file) => {
                let board = Profile::parse(&file).map_err(Error::Profile)?.board();
                replace(&request.output, &file)?;
                progress("ending the guest");
                return domain.destroy().map(|()| board);
            }
        }
    }
    let reason = "its firmware moves the GPU's registers at each boot".into();
    Err(Error::Guest { reason, log: String::new() })
}

fn assignable_gpu(devices: &Path, bdf: &str) -> Result<Device, Error> {
    let well_formed =
        !bdf.is_empty() && bdf.chars().all(|c| c.is_ascii_hexdigit() || ":.".contains(c));
    let (gpu, bdf) = (Device(devices.join(bdf)), bdf.to_owned());
    if !well_formed || !gpu.0.exists() {
        Err(Error::NoDevice { bdf })
    } else if !gpu.is_gpu() {
        Err(Error::NotAGpu { bdf })
    } else if !gpu.is_bound_to("pciback") {
        Err(Error::NotAssignable { bdf })
    } else {
        Ok(gpu)
    }
}

/// Replaces a file whole, even if the power fails.
fn replace(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let draft = path.with_added_extension("new");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()
    };
    write()
        .inspect_err(|_| _ = fs::remove_file(&draft))
        .doing(format_args!("write {}", path.display()))
}

/// The guest's files. Holding it is the right to provision its GPU.
struct WorkFolder {
    path: PathBuf,
    _lock: File,
}

impl WorkFolder {
    fn lock(parent: &Path, bdf: &str) -> Result<Self, Error> {
        let path = parent.join(format!("provision-{bdf}"));
        let action = format!("create {}", path.display());
        fs::create_dir_all(parent).doing(&action)?;
        let lock = File::create(path.with_added_extension("lock")).doing(&action)?;
        match lock.try_lock() {
            Ok(()) => fs::create_dir_all(&path).doing(action)?,
            Err(TryLockError::WouldBlock) => return Err(Error::Busy { bdf: bdf.into() }),
            Err(TryLockError::Error(source)) => return Err(Error::Io { action, source }),
        }
        Ok(Self { path, _lock: lock })
    }
}

impl Drop for WorkFolder {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    const BDF: &str = "0000:00:05.0";

    #[test]
    fn only_an_assignable_gpu_is_taken() {
        let devices = tempfile::tempdir().unwrap();
        let (device, find) = (devices.path().join(BDF), |bdf| assignable_gpu(devices.path(), bdf));
        assert!(matches!(find(BDF), Err(Error::NoDevice { .. })));
        fs::create_dir(&device).unwrap();
        fs::write(device.join("vendor"), "0x10de\n").unwrap();
        assert!(matches!(find(BDF), Err(Error::NotAGpu { .. })));
        fs::write(device.join("class"), "0x030200\n").unwrap();
        assert!(matches!(find(BDF), Err(Error::NotAssignable { .. })));
        symlink("../../drivers/pciback", device.join("driver")).unwrap();
        assert!(find(BDF).is_ok());
        assert!(matches!(find("./0000:00:05.0"), Err(Error::NoDevice { .. })));
    }

    #[test]
    fn a_failed_write_keeps_the_old_profile() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.profile");
        replace(&path, b"first").unwrap();
        replace(&path, b"second").unwrap();
        fs::create_dir(folder.path().join("a.profile.new")).unwrap();
        assert!(matches!(replace(&path, b"third"), Err(Error::Io { .. })));
        assert_eq!(fs::read(&path).unwrap(), b"second");
    }

    #[test]
    fn one_run_at_a_time_has_a_gpu() {
        let parent = tempfile::tempdir().unwrap();
        let first = WorkFolder::lock(parent.path(), BDF).unwrap();
        assert!(matches!(WorkFolder::lock(parent.path(), BDF), Err(Error::Busy { .. })));
        assert!(WorkFolder::lock(parent.path(), "0000:00:06.0").is_ok());
        let path = first.path.clone();
        drop(first);
        assert!(!path.exists());
        assert!(WorkFolder::lock(parent.path(), BDF).is_ok());
    }
}
