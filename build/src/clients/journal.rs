//! Takes `lab-piglit`'s verdicts as they come, and keeps them in a file that outlives any crash.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::mem;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use lab_piglit::{READY, Verdict};

use crate::host::progress;

/// How many of a test's limits may pass without a verdict: its own, a probe's, and one to spare.
const SILENT_LIMITS: u32 = 3;

/// The latest verdict of each test. The file has a line of JSON for each.
pub struct Journal {
    verdicts: BTreeMap<String, Verdict>,
    file: File,
}

impl Journal {
    /// Opens the file, and forgets what it holds unless told to `resume`.
    pub fn open(path: &Path, resume: bool) -> Result<Self> {
        let text =
            if resume { fs::read_to_string(path).unwrap_or_default() } else { String::new() };
        let file =
            File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        let mut journal = Self { verdicts: BTreeMap::new(), file };
        // The last line may be cut short.
        for verdict in text.lines().flat_map(serde_json::from_str) {
            journal.add(verdict)?;
        }
        Ok(journal)
    }

    /// The verdict of a test.
    pub fn get(&self, name: &str) -> Option<&Verdict> {
        self.verdicts.get(name)
    }

    /// Records a verdict.
    pub fn add(&mut self, verdict: Verdict) -> io::Result<()> {
        self.file.write_all(format!("{}\n", serde_json::json!(verdict)).as_bytes())?;
        self.verdicts.insert(verdict.name.clone(), verdict);
        Ok(())
    }
}

/// Takes the output of one run of `lab-piglit`.
pub struct Listener<'a, F> {
    journal: &'a mut Journal,
    /// Sees each verdict.
    observe: F,
    line: Vec<u8>,
    /// When the last line came, once the tests have begun.
    heard: Option<Instant>,
    /// A flush fails after a silence of this length, which ends the wait for a dead guest.
    patience: Duration,
}

impl<'a, F: FnMut(&Verdict)> Listener<'a, F> {
    /// One that has heard nothing yet.
    pub fn new(journal: &'a mut Journal, observe: F) -> Self {
        Self { journal, observe, line: Vec::new(), heard: None, patience: Duration::MAX }
    }

    /// Whether the tests have begun.
    pub fn began(&self) -> bool {
        self.heard.is_some()
    }

    fn take(&mut self, line: &str) -> io::Result<()> {
        if let Ok(verdict) = serde_json::from_str(line) {
            (self.observe)(&verdict);
            self.journal.add(verdict)?;
        } else if let Some(Ok(limit)) = line.strip_prefix(READY).map(str::parse) {
            self.patience = Duration::from_secs(limit) * SILENT_LIMITS;
        } else {
            progress!("{line}");
            return Ok(());
        }
        self.heard = Some(Instant::now());
        Ok(())
    }
}

impl<F: FnMut(&Verdict)> Write for Listener<'_, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(piece);
            if piece.ends_with(b"\n") {
                let line = mem::take(&mut self.line);
                self.take(String::from_utf8_lossy(&line).trim_end())?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        match self.heard.map(|heard| heard.elapsed()) {
            Some(silence) if silence >= self.patience => {
                Err(io::Error::other(format!("no result has come for {} s", silence.as_secs())))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_verdicts_are_kept_for_a_run_that_resumes() {
        let path = std::env::temp_dir().join(format!("gxen-journal-{}", std::process::id()));
        let line = |name| {
            format!(r#"{{"name":"{name}","outcome":"pass","milliseconds":1,"output":[]}}"#) + "\n"
        };
        let mut journal = Journal::open(&path, false).unwrap();
        let mut listener = Listener::new(&mut journal, |_| {});
        assert!(!listener.began() && listener.flush().is_ok());
        for piece in format!("{READY}0\n{}", line("a")).as_bytes().chunks(7) {
            listener.write_all(piece).unwrap();
        }
        assert!(listener.began() && listener.flush().is_err());
        journal.file.write_all(&line("b").as_bytes()[..20]).unwrap();

        let mut journal = Journal::open(&path, true).unwrap();
        Listener::new(&mut journal, |_| {}).write_all(line("c").as_bytes()).unwrap();
        let journal = Journal::open(&path, true).unwrap();
        assert_eq!(journal.verdicts.keys().collect::<Vec<_>>(), ["a", "c"]);
        assert!(Journal::open(&path, false).unwrap().get("a").is_none());
        fs::remove_file(path).unwrap();
    }
}
