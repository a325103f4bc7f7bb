//! The log, on the console that `xl console` shows.
//!
//! Invariant: a reader that has stopped costs one short wait. Later lines are counted and dropped
//! until it reads again.
//!
//! Threat: a line may hold text that a guest chose, so control characters are escaped.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use gxen_grant::stream::Stream;
use log::{Level, LevelFilter, Log, Metadata, Record};
use spin::Once;

use crate::event::Port;
use crate::time::{self, MILLISECOND, SECOND};

/// The output ring's words in the console page, which its two indices follow after the input's.
const OUTPUT: core::ops::Range<usize> = 256..768;
const OUTPUT_CONSUMED: usize = 770;
const OUTPUT_PRODUCED: usize = 771;
/// A longer line is cut.
const LINE_BYTES: usize = 320;
/// How long a line may wait for room.
const PATIENCE: u64 = 50 * MILLISECOND;
/// How long the last lines may wait for their reader.
const LAST_PATIENCE: u64 = SECOND;

struct Console {
    output: Stream<'static>,
    port: Port,
    dropped: AtomicU32,
}

static CONSOLE: Once<Console> = Once::new();

pub(crate) fn init(page: &'static [AtomicU32; 1024], port: Port) {
    port.set_masked(true);
    let output = Stream::new(&page[OUTPUT], &page[OUTPUT_CONSUMED], &page[OUTPUT_PRODUCED]);
    let console = CONSOLE.call_once(|| Console { output, port, dropped: AtomicU32::new(0) });
    if log::set_logger(console).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

impl Console {
    fn wait_until(&self, patience: u64, done: impl Fn(&Stream<'_>) -> bool) -> bool {
        let deadline = time::now() + patience;
        while !done(&self.output) && time::now() < deadline {
            self.port.wait(deadline);
        }
        done(&self.output)
    }

    fn send(&self, level: Level, text: fmt::Arguments<'_>, patience: u64) -> bool {
        let line = Line::new(time::now(), level, text);
        let fits = self.wait_until(patience, |output| output.room() >= line.0.len() + 2);
        if fits {
            self.output.write(line.0.as_bytes());
            self.output.write(b"\r\n");
            self.port.notify();
        }
        fits
    }
}

impl Log for Console {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let dropped = self.dropped.load(Relaxed);
        if dropped > 0 && !self.send(Level::Warn, format_args!("{dropped} lines dropped"), 0) {
            return self.dropped.store(dropped.saturating_add(1), Relaxed);
        }
        let sent = self.send(record.level(), *record.args(), PATIENCE);
        self.dropped.store((!sent).into(), Relaxed);
    }

    fn flush(&self) {
        self.wait_until(LAST_PATIENCE, |output| output.unread() == 0);
    }
}

/// One line of the log, in which every character is printable.
struct Line(heapless::String<LINE_BYTES>);

impl Line {
    fn new(now: u64, level: Level, text: fmt::Arguments<'_>) -> Self {
        let level = match level {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        let mut line = Self(heapless::String::new());
        let _ =
            write!(line, "[{:5}.{:03}] {level}{text}", now / SECOND, now % SECOND / MILLISECOND);
        line
    }
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|character| match character {
            ' '..='~' => self.0.write_char(character),
            _ => write!(self.0, "{}", character.escape_default()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_stay_text() {
        let line = Line::new(12_345_678_901, Level::Warn, format_args!("a\n\x1b[2J\u{202e}"));
        assert_eq!(line.0, r"[   12.345] warning: a\n\u{1b}[2J\u{202e}");
    }

    #[test]
    fn a_long_line_is_cut() {
        assert_eq!(Line::new(0, Level::Info, format_args!("{:1000}", "")).0.len(), LINE_BYTES);
    }
}
