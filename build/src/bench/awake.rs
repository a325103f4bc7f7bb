//! Keeps this machine's processors out of their idle states, as `idle=poll` would.
//!
//! The emulator and the model wake each other for every read of the GPU and every page that is
//! mapped for it. Waking a halted processor takes longer than that work, most of all in a virtual
//! machine, and varies with that machine's neighbours.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::host::{self, Daemon, Need};

/// Starts a loop on each processor that this process may use. They run only when nothing else
/// wants to, and end when the result is dropped.
pub fn keep() -> Result<Vec<Daemon>> {
    host::require(
        &["setpriv", "taskset", "chrt"].map(|file| Need { file, package: "util-linux" }),
    )?;
    let status = fs::read_to_string("/proc/self/status")?;
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
    let spin = |processor: u32| {
        let mut command = Daemon::command("taskset");
        command.args(["--cpu-list", &processor.to_string(), "chrt", "--idle", "0"]);
        Daemon::spawn(command.args(["sh", "-c", "while :; do :; done"]), Path::new("/dev/null"))
    };
    list.and_then(processors).context("cannot tell the processors")?.into_iter().map(spin).collect()
}

/// Reads a list such as `0-3,8`.
fn processors(list: &str) -> Option<Vec<u32>> {
    let mut all = Vec::new();
    for part in list.trim().split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        all.extend(first.parse::<u32>().ok()?..=last.parse().ok()?);
    }
    Some(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_single_processors_and_ranges() {
        assert_eq!(processors("\t0-2,8"), Some(vec![0, 1, 2, 8]));
        assert_eq!(processors("0-"), None);
    }
}
