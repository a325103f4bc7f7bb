//! Picks the few lines that say why a test failed, since a guest's output travels slowly.

use std::collections::VecDeque;
use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

const TELLING: [&str; 7] = ["error", "fail", "expect", "observed", "assert", "panic", "requir"];
const FIRST_LINES: usize = 5;
const LAST_LINES: usize = 2;
const KERNEL_LINES: usize = 3;
const LINE_LENGTH: usize = 160;

const O_NONBLOCK: i32 = 0o4000;
/// No record of `/dev/kmsg` is longer.
const RECORD_SIZE: usize = 8192;

/// The first telling lines of an output, and its last ones.
#[derive(Default)]
pub struct Excerpt {
    first: Vec<String>,
    last: VecDeque<String>,
}

impl Excerpt {
    /// Takes the next line.
    pub fn add(&mut self, line: &str) {
        let line = shorten(line);
        let lower = line.to_lowercase();
        if self.first.len() < FIRST_LINES && TELLING.iter().any(|word| lower.contains(word)) {
            self.first.push(line);
        } else if !line.is_empty() {
            self.last.push_back(line);
            self.last.drain(..self.last.len().saturating_sub(LAST_LINES));
        }
    }

    /// The lines that were kept.
    pub fn lines(self) -> Vec<String> {
        self.first.into_iter().chain(self.last).collect()
    }
}

/// The kernel's log, if the machine has one to read.
pub struct KernelLog(Option<File>);

impl KernelLog {
    /// Opens it at its end.
    pub fn open() -> Self {
        let file = OpenOptions::new().read(true).custom_flags(O_NONBLOCK).open("/dev/kmsg");
        Self(file.and_then(|mut file| file.seek(SeekFrom::End(0)).map(|_| file)).ok())
    }

    /// The first lines since the last call.
    pub fn news(&mut self) -> Vec<String> {
        let (mut lines, mut record) = (Vec::new(), [0; RECORD_SIZE]);
        while let Some(Ok(length @ 1..)) = self.0.as_mut().map(|file| file.read(&mut record)) {
            let record = String::from_utf8_lossy(&record[..length]);
            let text = record.lines().next().and_then(|line| line.split_once(';'));
            lines.extend(text.map(|(_, text)| shorten(text)));
        }
        lines.truncate(KERNEL_LINES);
        lines
    }
}

fn shorten(line: &str) -> String {
    line.trim().chars().take(LINE_LENGTH).collect()
}
