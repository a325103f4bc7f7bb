//! The GPU's counters as one line of JSON, in a file and on a socket.

use std::fs;
use std::io::Write;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use gxen_model::Counters;
use parking_lot::Mutex;

use crate::device::Device;

/// The file is rewritten no more often than this.
const FILE_PERIOD: Duration = Duration::from_millis(250);

fn json(counters: &Counters) -> String {
    let fields: Vec<_> = counters.named().map(|(name, n)| format!("\"{name}\":{n}")).collect();
    format!("{{{}}}\n", fields.join(","))
}

/// Gives each connection the counters as they are at that moment.
pub fn answer(listener: &UnixListener, device: &Device) {
    for mut connection in listener.incoming().flatten() {
        // A client that has gone needs no answer.
        _ = connection.write_all(json(&device.counters()).as_bytes());
    }
}

pub struct StatsFile {
    /// Locked for each write, so that the last one holds the latest counts.
    path: Mutex<PathBuf>,
    device: Arc<Device>,
}

impl StatsFile {
    pub fn new(path: PathBuf, device: Arc<Device>) -> Self {
        Self { path: Mutex::new(path), device }
    }

    /// Replaces the file in one step.
    pub fn write(&self) -> Result<(), String> {
        let path = self.path.lock();
        let draft = path.with_added_extension("new");
        fs::write(&draft, json(&self.device.counters()))
            .and_then(|()| fs::rename(&draft, &*path))
            .map_err(|why| crate::cannot("write", &path, why))
    }

    /// Rewrites the file whenever the counters have changed, until that fails.
    pub fn keep_current(&self) {
        let mut known = Counters::default();
        loop {
            known = self.device.next_counters(&known);
            if let Err(why) = self.write() {
                return eprintln!("gxen-gpu: {why}");
            }
            thread::sleep(FILE_PERIOD);
        }
    }
}
