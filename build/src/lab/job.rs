//! Runs scripts in a booted machine.
//!
//! A job is a folder in the share, which the machine mounts. We write the script and its files
//! there and send the folder's name down a pipe; `lab-serve` adds the output, then the status.
//! We keep the deadline ourselves, since the machine's clock need not be ours.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::process::{self, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::Options;
use super::cache::digest;
use super::pace;
use crate::archive::Archive;
use crate::host::{self, Checked};

/// How long after a job's deadline the machine must have reported it, at a pace of 1.
const GRACE: Duration = Duration::from_secs(60);

/// A script to run as root.
#[derive(Hash)]
pub struct Job {
    /// Its text. Without a `#!` line, the shell runs it.
    pub script: Vec<u8>,
    /// Files to lay over the root first.
    pub files: Archive,
    /// When it is killed, with status 124.
    pub deadline: Duration,
    /// Whether that deadline stays as it is, whatever the lab's pace.
    pub exact: bool,
}

impl Job {
    /// A job with no files, whose deadline follows the pace.
    pub fn new(script: impl Into<Vec<u8>>, deadline: Duration) -> Self {
        Self { script: script.into(), files: Archive::default(), deadline, exact: false }
    }

    /// A script of the user's, with the deadline that `options` give it.
    pub fn script(script: &[u8], options: &Options) -> Self {
        Self { exact: options.exact, ..Self::new(script, options.deadline) }
    }

    /// Runs a job that sets the machine up, unless the last one of that name was the same.
    pub fn install(
        &self,
        name: &str,
        folder: &Path,
        alive: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let (record, digest) = (folder.join(name).with_extension("installed"), digest(self));
        if fs::read_to_string(&record).is_ok_and(|last| last == digest) {
            return Ok(());
        }
        let status = self.run(folder, &mut io::stderr(), alive)?;
        ensure!(status == 0, "the lab's step `{name}` failed with status {status}");
        Ok(fs::write(record, digest)?)
    }

    /// Runs the job in the machine of `folder` for as long as that is `alive`, and returns its
    /// status. Its output goes to `output` as it comes, and its errors to ours.
    pub fn run(
        &self,
        folder: &Path,
        output: &mut dyn Write,
        mut alive: impl FnMut() -> Result<()>,
    ) -> Result<u8> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let job = folder.join("share/jobs").join(&name);
        host::empty_folder(&job)?;
        fs::write(job.join("script"), &self.script)?;
        fs::write(job.join("files"), self.files.to_bytes())?;
        let mut stdout = File::create_new(job.join("stdout"))?;
        let mut stderr = File::create_new(job.join("stderr"))?;
        // Opened for reading too, a pipe does not wait for its other end.
        let mut pipe = OpenOptions::new().read(true).write(true).open(folder.join("jobs.in"))?;
        pipe.write_all(format!("start {name}\n").as_bytes())?;

        let (start, mut stopped) = (Instant::now(), None::<Instant>);
        let status = host::wait_for("the machine", Duration::MAX, || {
            let status = fs::read_to_string(job.join("status")).unwrap_or_default();
            io::copy(&mut stdout, output)?;
            output.flush()?;
            io::copy(&mut stderr, &mut io::stderr())?;
            match status.strip_suffix('\n') {
                Some(status) => Ok(Some(status.parse().context("a job's status is garbled")?)),
                None => {
                    let pace = pace::read(folder);
                    let deadline = self.deadline * if self.exact { 1 } else { pace };
                    if let Some(stopped) = stopped {
                        ensure!(stopped.elapsed() < GRACE * pace, "the machine does not answer");
                    } else if start.elapsed() >= deadline {
                        pipe.write_all(format!("stop {name} {}\n", deadline.as_secs()).as_bytes())?;
                        stopped = Some(Instant::now());
                    }
                    alive().map(|()| None)
                }
            }
        });
        fs::remove_file(job.join("files"))?;
        status
    }
}

/// Moves what scripts left in the machine's `/out` to `destination`. Returns whether there was any.
pub fn collect(folder: &Path, destination: &Path) -> Result<bool> {
    let files = fs::read_dir(folder.join("share/out"))?.map(|entry| Ok(entry?.path()));
    let files = files.collect::<io::Result<Vec<_>>>()?;
    if files.is_empty() {
        return Ok(false);
    }
    fs::create_dir_all(destination)?;
    Command::new("cp").arg("-r").args(&files).arg(destination).run()?;
    Command::new("rm").arg("-r").args(&files).run()?;
    Ok(true)
}
