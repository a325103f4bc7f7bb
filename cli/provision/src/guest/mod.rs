//! The trusted guest's init: it traces stock nouveau's start, and reports the profile.

mod mmiotrace;
mod nouveau;

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{process, thread};

use gxen_profile::Board;

use crate::distil::{Context, Recording, distil};
use crate::error::Doing;
use crate::pci::{self, Device};
use crate::report::Report;
use crate::sys::{self, Registers};
use crate::{GUEST_COMMAND, GUEST_MODULES};

pub(crate) use mmiotrace::FILTER_OPTION;

const BYTES_PER_LINE: usize = 512;
const FILE_SYSTEMS: [(&CStr, &CStr); 4] = [
    (c"devtmpfs", c"/dev"),
    (c"proc", c"/proc"),
    (c"sysfs", c"/sys"),
    (c"tracefs", c"/sys/kernel/tracing"),
];

/// The guest's failures reach dom0 as text.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Runs as the guest's first process, until dom0 destroys the guest.
pub fn main() -> ! {
    if process::id() != 1 {
        eprintln!("`{GUEST_COMMAND}` runs only inside the guest that `gxen provision` makes");
        process::exit(2);
    }
    send(&run().unwrap_or_else(|error| Report::Failed(error.to_string())));
    loop {
        thread::park();
    }
}

/// Returns the last report.
fn run() -> Result<Report> {
    for (kind, target) in FILE_SYSTEMS {
        let path = target.to_string_lossy();
        let mounted = fs::create_dir_all(&*path).and_then(|()| sys::mount(kind, target));
        mounted.doing(format_args!("mount {path}"))?;
    }
    let gpu = entries(pci::DEVICES)?.into_iter().map(Device).find(Device::is_gpu);
    let gpu = gpu.ok_or("it sees no NVIDIA GPU")?;
    let (bar0, _) = gpu.memory_bars().doing("find the GPU's registers")?;
    if !mmiotrace::covers(bar0.start)? {
        return Ok(Report::Moved(bar0.start));
    }
    let profile = distil(&record(&gpu, bar0.start)?)?;

    progress("sending the profile");
    fs::write("/proc/sys/kernel/printk", "1").doing("quieten the kernel")?;
    profile.chunks(BYTES_PER_LINE).for_each(|bytes| send(&Report::Data(bytes.to_vec())));
    Ok(Report::Done)
}

fn record(gpu: &Device, bar0: u64) -> Result<Recording> {
    let modules = entries(GUEST_MODULES)?;
    let (driver, dependencies) = modules.split_last().ok_or("it has no nouveau module")?;
    progress("loading the modules that nouveau needs");
    dependencies.iter().try_for_each(|module| nouveau::load(module, c""))?;

    progress("recording nouveau's start");
    mmiotrace::start()?;
    nouveau::load(driver, nouveau::OPTIONS)?;
    if !gpu.is_bound_to("nouveau") {
        return Err("nouveau could not start the GPU".into());
    }
    progress("recording the copy engine and PGRAPH");
    let channel = nouveau::Channel::open()?;

    progress("reading the trace and the golden context");
    let accesses = mmiotrace::read(bar0)?;
    let resource = File::options().read(true).write(true).open(gpu.0.join("resource0"));
    let mut registers = resource.and_then(|file| Registers::map(&file)).doing("map BAR0")?;
    let board = Board::probe(&mut registers)?;
    let context = Context::capture(&mut registers, channel.id)?;
    progress(&format!("distilling {} register accesses", accesses.len()));
    Ok(Recording { board, accesses, context })
}

/// What a folder holds, in order.
fn entries(folder: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let folder = folder.as_ref();
    let paths = fs::read_dir(folder).and_then(|list| list.map(|e| Ok(e?.path())).collect());
    let mut paths: Vec<PathBuf> = paths.doing(format_args!("list {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

fn progress(step: &str) {
    send(&Report::Progress(step.into()));
}

/// Without a console there is nobody to tell, and dom0's deadline ends the guest.
fn send(report: &Report) {
    _ = io::stdout().write_all(format!("{report}\n").as_bytes());
}
