//! `gxen-gpu`: the GF100 model as a PCI device for QEMU, over vfio-user.
//!
//! The main thread answers the VMM, a worker runs long jobs, and two more threads publish the
//! counters. All of them sleep while the GPU is idle.

#![forbid(unsafe_code)]

mod backend;
mod device;
mod host;
mod ram;
mod stats;

use std::error::Error;
use std::fs::{self, File};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::thread;

use lexopt::Arg::{Long, Short};

use backend::Backend;
use device::Device;
use host::Host;
use stats::StatsFile;

const USAGE: &str = "\
Usage: gxen-gpu --socket PATH [--stats FILE] [--trace FILE]

Serves a simulated GF100 to one vfio-user client, and exits when it disconnects.

  --socket PATH  Listen here. Each connection to PATH.stats gets the counters as JSON.
  --stats FILE   Keep the same JSON in this file.
  --trace FILE   Log every register access.";

struct Options {
    socket: PathBuf,
    stats: Option<PathBuf>,
    trace: Option<PathBuf>,
}

/// Gives nothing if the user asks for help.
fn parse_options() -> Result<Option<Options>, lexopt::Error> {
    let (mut socket, mut stats, mut trace) = (None, None, None);
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("socket") => socket = Some(parser.value()?.into()),
            Long("stats") => stats = Some(parser.value()?.into()),
            Long("trace") => trace = Some(parser.value()?.into()),
            Long("help") | Short('h') => return Ok(None),
            _ => return Err(argument.unexpected()),
        }
    }
    Ok(Some(Options { socket: socket.ok_or("--socket is required")?, stats, trace }))
}

fn cannot(verb: &str, path: &Path, why: impl Error) -> String {
    format!("cannot {verb} {}: {why}", path.display())
}

/// A socket's name, removed when the server ends.
struct Bound(PathBuf);

impl Drop for Bound {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

fn serve(options: Options) -> Result<(), String> {
    let create = |path: PathBuf| File::create(&path).map_err(|why| cannot("create", &path, why));
    let device = Arc::new(Device::new(Host::new(options.trace.map(create).transpose()?)));

    // Whoever sees the main socket may count on the other outputs.
    let path = options.socket.with_added_extension("stats");
    let listener = UnixListener::bind(&path).map_err(|why| cannot("listen on", &path, why))?;
    let _bound = Bound(path);
    let file = options.stats.map(|path| Arc::new(StatsFile::new(path, device.clone())));
    if let Some(file) = file.clone() {
        file.write()?;
        thread::spawn(move || file.keep_current());
    }
    let server = backend::listen(&options.socket)
        .map_err(|why| cannot("listen on", &options.socket, why))?;

    let (worker, answerer) = (device.clone(), device.clone());
    thread::spawn(move || worker.work());
    thread::spawn(move || stats::answer(&listener, &answerer));
    let served = server.run(&mut Backend(&device));
    file.map_or(Ok(()), |file| file.write())?;
    served.map_err(|why| format!("the connection to the VMM failed: {why}"))
}

fn main() -> ExitCode {
    match parse_options() {
        Ok(Some(options)) => {
            if let Err(why) = serve(options) {
                eprintln!("gxen-gpu: {why}");
                return ExitCode::FAILURE;
            }
        }
        Ok(None) => println!("{USAGE}"),
        Err(why) => {
            eprintln!("gxen-gpu: {why}\n\n{USAGE}");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
