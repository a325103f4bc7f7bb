//! The last few things that happened without the operator's asking, for `gxen list` to show.
//!
//! They are kept in a file, so that a guest that has gone leaves no key in xenstore.

use std::fs;
use std::time::SystemTime;

use super::Host;
use crate::status::Event;
use crate::text::{self, printable};

const FILE: &str = "events";
const KEPT: usize = 32;

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

impl Host {
    /// The events that are kept, oldest first.
    pub(super) fn events(&self) -> Vec<Event> {
        let file = fs::read(self.places.run.join(FILE)).unwrap_or_default();
        let rows: Vec<(u64, String, String)> = serde_json::from_slice(&file).unwrap_or_default();
        rows.into_iter().map(|(time, subject, message)| Event { time, subject, message }).collect()
    }

    /// Logs what happened to a guest or a GPU, and keeps it. A repeat replaces its forerunner.
    pub(super) fn report(&self, subject: &str, message: &str) {
        text::note(format_args!("{}: {message}", printable(subject)));
        let events = self.events();
        let mut rows: Vec<_> =
            events.iter().map(|event| (event.time, &*event.subject, &*event.message)).collect();
        rows.retain(|&(_, earlier_subject, earlier)| {
            (earlier_subject, earlier) != (subject, message)
        });
        rows.push((now(), subject, message));
        let kept = serde_json::json!(rows[rows.len().saturating_sub(KEPT)..]).to_string();
        let (draft, file) = (self.places.run.join("events.new"), self.places.run.join(FILE));
        if let Err(error) = fs::write(&draft, kept).and_then(|()| fs::rename(&draft, &file)) {
            text::note(format_args!("cannot write {}: {error}", file.display()));
        }
    }
}
