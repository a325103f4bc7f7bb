//! The trusted guest as a Xen domain, made and ended by plain `xl`.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, fs, thread};

use super::initramfs::LIBRARIES;
use crate::GUEST_COMMAND;
use crate::error::{Doing, Error};
use crate::guest::FILTER_OPTION;

/// Memory besides the initramfs. Each page costs time to map for the GPU, and again to unmap.
const MEMORY_MIB: u64 = 160;
/// The guest runs one program, once, so the kernel need not harden or test itself.
/// Each option has a value or a dot, since a kernel passes other unknown words on to init.
const QUICK_BOOT: &str = "pci=noearly mitigations=off rodata=off init_on_alloc=0 \
    cryptomgr.notests no_timer_check=1 nowatchdog=1 audit=0 lsm=capability \
    initcall_blacklist=jent_mod_init,trace_eval_init";
/// The room below 4 GiB in which the guest's firmware places BARs.
const MMIO_HOLE_MIB: u64 = 1024;
/// Where `xl` is, which `PATH` lacks under cron and `su`.
const SYSTEM_PATH: &str = ":/usr/local/sbin:/usr/sbin:/sbin";
const XL_LIMIT: Duration = Duration::from_secs(900);

/// What the domain is made from.
pub struct Plan<'a> {
    pub bdf: &'a str,
    pub kernel: &'a Path,
    pub initramfs: &'a Path,
    pub initramfs_bytes: u64,
    /// Where the guest will see BAR0.
    pub bar0: u64,
}

impl Plan<'_> {
    fn name(&self) -> String {
        format!("gxen-provision-{}", self.bdf.replace([':', '.'], "-"))
    }

    /// One CPU, as mmiotrace needs, and no disk or network.
    fn config(&self) -> String {
        let Self { bdf, bar0, .. } = self;
        let (name, kernel, initramfs) = (self.name(), quote(self.kernel), quote(self.initramfs));
        // The kernel holds the archive twice while it unpacks it.
        let memory = MEMORY_MIB + 2 * self.initramfs_bytes.div_ceil(1 << 20);
        let options = format!(
            "console=hvc0 loglevel=5 panic=-1 iomem=relaxed {QUICK_BOOT} {FILTER_OPTION}{bar0:#x} \
             LD_LIBRARY_PATH={LIBRARIES} -- {GUEST_COMMAND}"
        );
        format!(
            r#"name = "{name}"
type = "hvm"
memory = {memory}
vcpus = 1
vga = "none"
vnc = 0
mmio_hole = {MMIO_HOLE_MIB}
pci = ["{bdf}"]
kernel = {kernel}
ramdisk = {initramfs}
cmdline = "{options}"
on_reboot = "destroy"
"#
        )
    }
}

fn quote(path: &Path) -> String {
    let escaped = path.to_string_lossy().replace('\\', r"\\").replace('"', r#"\""#);
    format!("\"{}\"", escaped.replace('\n', r"\n"))
}

/// Xen's firmware fills the hole from the bottom, with the largest BAR first.
/// If this is wrong, the guest says so and is booted again.
pub fn expected_bar0(bar0: &Range<u64>, others: &[Range<u64>]) -> u64 {
    let size = |bar: &Range<u64>| bar.end - bar.start;
    let larger: u64 = others.iter().map(size).filter(|&bytes| bytes > size(bar0)).sum();
    (1 << 32) - (MMIO_HOLE_MIB << 20) + larger
}

/// A running guest, destroyed when dropped.
pub struct Domain {
    /// `None` once it is gone.
    name: Option<String>,
    console: Option<Child>,
}

impl Domain {
    /// Starts the guest, after ending one that a killed run may have left.
    pub fn create(plan: &Plan, folder: &Path) -> Result<Self, Error> {
        let config = folder.join("guest.cfg");
        fs::write(&config, plan.config()).doing(format_args!("write {}", config.display()))?;
        destroy_if_present(&plan.name())?;
        let domain = Self { name: Some(plan.name()), console: None };
        xl("create", &config)?;
        Ok(domain)
    }

    /// The lines of the guest's console, which end when the guest does.
    pub fn console(&mut self) -> Result<Receiver<String>, Error> {
        let action = "run `xl console`";
        let (output, writer) = io::pipe().doing(action)?;
        let mut command = xl_command();
        command.args(["console", "-t", "pv"]).args(&self.name);
        // The client leaves when its input ends, so it gets a pipe that stays open.
        command.stdin(Stdio::piped()).stderr(writer.try_clone().doing(action)?).stdout(writer);
        self.console = Some(command.spawn().doing(action)?);
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Ok(lines)
    }

    /// Ends the guest, which frees the GPU.
    pub fn destroy(&mut self) -> Result<(), Error> {
        if let Some(mut console) = self.console.take() {
            _ = console.kill();
            _ = console.wait();
        }
        let Some(name) = self.name.take() else { return Ok(()) };
        // `xl` first asks a running guest to unplug the GPU, and resets it after 10 s. nouveau can
        // take longer than that to unload, and would still be driving it.
        _ = xl("pause", &name);
        destroy_if_present(&name)
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        _ = self.destroy();
    }
}

fn destroy_if_present(name: &str) -> Result<(), Error> {
    match xl("destroy", name) {
        Err(Error::Xl { .. }) if xl("domid", name).is_err() => Ok(()),
        result => result,
    }
}

/// In a process group of its own, so that Ctrl-C cannot stop it half way.
fn xl_command() -> Command {
    let mut path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
    path.push(SYSTEM_PATH);
    let mut command = Command::new("xl");
    command.env("PATH", path).process_group(0);
    command
}

fn xl(command: &'static str, argument: impl AsRef<OsStr>) -> Result<(), Error> {
    let mut xl = xl_command();
    xl.arg(command).arg(argument).stdin(Stdio::null());
    let (sender, ended) = mpsc::channel();
    thread::spawn(move || sender.send(xl.output()));
    let output = ended.recv_timeout(XL_LIMIT).unwrap_or(Err(io::ErrorKind::TimedOut.into()));
    let output = output.doing(format_args!("run `xl {command}`"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(Error::Xl { command, output: String::from_utf8_lossy(&output.stderr).trim().into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bar0_follows_the_larger_bars() {
        let mib = |size: u64| 0..size << 20;
        assert_eq!(expected_bar0(&mib(32), &[mib(128), mib(64)]), 0xcc00_0000);
        assert_eq!(expected_bar0(&mib(32), &[mib(128), mib(32)]), 0xc800_0000);
    }

    #[test]
    fn paths_stay_text_in_the_config() {
        let (kernel, initramfs) = (Path::new("/a \"b\"\n\\"), Path::new("/i"));
        let config =
            Plan { bdf: "0000:00:05.0", kernel, initramfs, initramfs_bytes: 0, bar0: 0 }.config();
        assert!(config.lines().any(|line| line == r#"kernel = "/a \"b\"\n\\""#), "{config}");
    }
}
