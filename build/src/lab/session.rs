//! A lab that stays up between scripts, for development: `lab start`, `lab do` and `lab stop`.
//!
//! A second xtask, the keeper, holds the machine in the background, and holds the checkout's
//! session lock for as long. The others reach the machine through its run's folder.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, io, thread};

use anyhow::{Result, bail, ensure};

use super::cache::Cache;
use super::job::Job;
use super::system::System;
use super::{Lab, Options, Stage, software};
use crate::host::{self, progress};
use crate::workspace;

/// Set for the keeper, which otherwise has the arguments of `lab start`.
const KEEPER: &str = "GXEN_LAB_KEEPER";
/// The keeper ends once no script has run for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(30 * 60);
/// Enough to build and fetch everything.
const START_LIMIT: Duration = Duration::from_secs(60 * 60);
const STOP_LIMIT: Duration = Duration::from_secs(30);
const KEEPER_POLL: Duration = Duration::from_millis(500);

/// One of the session's files: `lock`, `log`, or `run`, a link that is there while the lab is up.
fn file(name: &str) -> PathBuf {
    workspace::target().join("lab-session").join(name)
}

fn keeper_lives() -> bool {
    File::open(file("lock")).is_ok_and(|lock| lock.try_lock_shared().is_err())
}

/// Boots a lab and leaves it running.
pub fn start(options: &Options) -> Result<()> {
    if env::var_os(KEEPER).is_some() {
        return keep(options);
    }
    ensure!(!keeper_lives(), "a lab is up already; end it with `cargo xtask lab stop`");
    host::empty_folder(&file(""))?;
    let log = File::create(file("log"))?;
    let mut keeper = Command::new(env::current_exe()?)
        .args(env::args_os().skip(1))
        .env(KEEPER, "")
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()?;
    let mut log = File::open(file("log"))?;
    host::wait_for("the lab", START_LIMIT, || {
        let (up, ended) = (file("run").exists(), keeper.try_wait()?.is_some());
        io::copy(&mut log, &mut io::stderr())?;
        ensure!(!ended, "the lab did not start");
        Ok(up.then_some(()))
    })?;
    progress!("the logs are in {}", file("run").display());
    Ok(())
}

fn keep(options: &Options) -> Result<()> {
    let lock = File::create(file("lock"))?;
    lock.lock()?;
    let mut lab = Lab::boot(options)?;
    fs::write(file("stage"), [options.stage as u8])?;
    let kernels: Vec<_> = options.kernels.iter().map(|linux| linux.name()).collect();
    fs::write(file("kernels"), kernels.join("\n"))?;
    symlink(&lab.folder.path, file("run"))?;
    while file("run").exists() && file("stage").metadata()?.modified()?.elapsed()? < IDLE_LIMIT {
        lab.emulator.check().inspect_err(|_| lab.folder.keep = true)?;
        thread::sleep(KEEPER_POLL);
    }
    Ok(())
}

/// Runs a script in the lab that is up, having installed whatever was changed if told to `build`.
pub fn run(options: &Options, script: &[u8], build: bool) -> Result<u8> {
    let folder = file("run");
    ensure!(keeper_lives() && folder.exists(), "no lab is up; run `cargo xtask lab start`");
    let code = host::read(file("stage"))?;
    // The keeper takes this file's age for the time since the last script.
    let alive = || {
        ensure!(keeper_lives(), "the lab has ended; see {}", file("log").display());
        Ok(File::open(file("stage"))?.set_modified(std::time::SystemTime::now())?)
    };
    let added = software::added(options)?;
    let mut job = Job::script(script, options);
    if build {
        let Some(stage) = Stage::ALL.into_iter().find(|&stage| code == [stage as u8]) else {
            bail!("{} is damaged", file("stage").display());
        };
        let kernels = fs::read_to_string(file("kernels"))?;
        let kernels = kernels.lines().map(str::parse).collect::<Result<Vec<_>>>()?;
        let cache = Cache::open()?;
        let system = System::prepare(&cache)?;
        for (name, job) in software::installation(&cache, &system, stage, &kernels, added)? {
            job.install(name, &folder, alive)?;
        }
    } else {
        job.files = added;
    }
    let status = job.run(&folder, &mut io::stdout(), alive);
    super::collect(&folder, options)?;
    status
}

/// Ends the lab that is up, if one is.
pub fn stop() -> Result<()> {
    if file("run").is_symlink() {
        fs::remove_file(file("run"))?;
    }
    host::wait_for("the lab's end", STOP_LIMIT, || Ok((!keeper_lives()).then_some(())))
}
