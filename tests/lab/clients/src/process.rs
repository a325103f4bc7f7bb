//! A child whose output is read line by line, against a deadline.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// How long a child that was killed has to go. One that is stuck in the driver is left behind.
const DYING: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// What a child did next.
pub enum Event {
    /// It printed this, on either stream.
    Line(String),
    /// It ended.
    Ended(ExitStatus),
    /// Neither, until the deadline.
    Late,
}

/// A running program, which is killed when this is dropped.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
}

impl Process {
    /// Starts the program that the first word names.
    pub fn start(words: &[String]) -> io::Result<Self> {
        let (program, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let (reader, writer) = io::pipe()?;
        let child = Command::new(program)
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .spawn()
            .map_err(|error| io::Error::other(format!("cannot run {program}: {error}")))?;
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(reader).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Ok(Self { child, lines })
    }

    /// Waits for the next event.
    pub fn next(&mut self, deadline: Instant) -> Event {
        let Some(left) = deadline.checked_duration_since(Instant::now()) else {
            return Event::Late;
        };
        match self.lines.recv_timeout(left) {
            Ok(line) => Event::Line(line),
            Err(RecvTimeoutError::Timeout) => Event::Late,
            Err(RecvTimeoutError::Disconnected) => {
                self.wait(deadline).map_or(Event::Late, Event::Ended)
            }
        }
    }

    fn wait(&mut self, deadline: Instant) -> Option<ExitStatus> {
        loop {
            let status = self.child.try_wait().ok()?;
            if status.is_some() || Instant::now() >= deadline {
                return status;
            }
            thread::sleep(POLL);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It fails only if the process is gone already.
        let _ = self.child.kill();
        self.wait(Instant::now() + DYING);
    }
}
