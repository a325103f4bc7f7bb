//! A lab's pace: how many times slower it runs than on a fast machine with nothing else to do.
//!
//! Every deadline but an exact one is multiplied by it. The boot shows how slow the machine is, and
//! from then on the time that the emulator waits for a processor shows any load that comes later.
//! The pace never falls, and lies in a file that the machine can read too.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::host;

/// Below the run's folder.
const FILE: &str = "share/pace";
/// How often the load is looked at, and the least running time from which it is judged.
const WINDOW: Duration = Duration::from_secs(5);

/// The pace of the lab in `folder`.
pub fn read(folder: &Path) -> u32 {
    fs::read_to_string(folder.join(FILE)).ok().and_then(|it| it.trim().parse().ok()).unwrap_or(1)
}

/// Keeps a lab's pace up to date.
pub struct Meter {
    folder: PathBuf,
    /// The emulator's process.
    process: u32,
    start: Instant,
    /// The pace if the emulator never had to wait for a processor. It is known after the boot.
    alone: Option<f64>,
    /// The usage at the start of the window, and when we last looked.
    usage: Usage,
    looked: Instant,
}

impl Meter {
    /// Begins to time the boot of the emulator `process`.
    pub fn start(folder: &Path, process: u32) -> Self {
        let (start, usage) = (Instant::now(), Usage::default());
        Self { folder: folder.into(), process, start, alone: None, usage, looked: start }
    }

    /// Ends a boot that takes a fast machine `usual`.
    pub fn booted(&mut self, usual: Duration) -> Result<()> {
        let pace = self.start.elapsed().div_duration_f64(usual);
        self.usage = Usage::of(self.process);
        self.alone = Some(pace / self.usage.crowding(Usage::default()).unwrap_or(1.0));
        self.raise(pace)
    }

    /// Follows the load. This costs little, however often it is called.
    pub fn update(&mut self) -> Result<()> {
        let Some(alone) = self.alone.filter(|_| self.looked.elapsed() >= WINDOW) else {
            return Ok(());
        };
        self.looked = Instant::now();
        let usage = Usage::of(self.process);
        let Some(crowding) = usage.crowding(self.usage) else { return Ok(()) };
        self.usage = usage;
        self.raise(alone * crowding)
    }

    fn raise(&self, pace: f64) -> Result<()> {
        let pace = (pace.ceil() as u32).max(read(&self.folder));
        host::replace(&self.folder.join(FILE), format!("{pace}\n").as_bytes())
    }
}

/// How long a process's threads have run, and have waited for a processor.
#[derive(Clone, Copy, Default)]
struct Usage {
    ran: Duration,
    waited: Duration,
}

impl Usage {
    /// A kernel that does not keep these figures gives zeros, and the boot alone sets the pace.
    fn of(process: u32) -> Self {
        let mut usage = Self::default();
        for thread in fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten()
        {
            let text = fs::read_to_string(thread.path().join("schedstat")).unwrap_or_default();
            let mut times = text.split(' ').flat_map(str::parse).map(Duration::from_nanos);
            usage.ran += times.next().unwrap_or_default();
            usage.waited += times.next().unwrap_or_default();
        }
        usage
    }

    /// How many times longer the work since `earlier` took for its waits, if there was enough.
    fn crowding(self, earlier: Self) -> Option<f64> {
        let ran = self.ran.checked_sub(earlier.ran).filter(|ran| *ran >= WINDOW)?;
        Some(1.0 + self.waited.saturating_sub(earlier.waited).div_duration_f64(ran))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_for_a_processor_count_once_there_is_enough_work() {
        let usage = |ran, waited| Usage { ran: WINDOW * ran, waited: WINDOW * waited };
        assert_eq!(usage(5, 7).crowding(usage(3, 1)), Some(4.0));
        assert_eq!(usage(3, 9).crowding(usage(3, 1)), None);
        assert_eq!(usage(2, 0).crowding(usage(3, 1)), None);
    }

    #[test]
    fn the_pace_is_rounded_up_and_never_falls() {
        let folder = std::env::temp_dir().join(format!("gxen-pace-{}", std::process::id()));
        fs::create_dir_all(folder.join("share")).unwrap();
        let meter = Meter::start(&folder, 0);
        for (measured, pace) in [(0.0, 1), (2.1, 3), (1.0, 3), (3.5, 4)] {
            meter.raise(measured).unwrap();
            assert_eq!(read(&folder), pace);
        }
        fs::remove_dir_all(folder).unwrap();
    }
}
