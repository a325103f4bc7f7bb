//! `lab-exec [--timeout|--patience SECONDS] NAME COMMAND...`: waits for a lab guest to boot, runs
//! the command there, and returns its output and status. A command of one word is a line for the
//! shell. Every deadline but that of `--timeout` follows the lab's pace.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::process::{self, ExitCode};
use std::time::{Duration, SystemTime};
use std::{env, thread};

use gxen_lab_agent::deadline::Deadline;
use gxen_lab_agent::xenstore::Xenstore;
use gxen_lab_agent::{Body, JOBS, Message};

const USAGE: &str = "usage: lab-exec [--timeout|--patience SECONDS] NAME COMMAND...";
const SOCKET: &str = "/run/xenstored/socket";
const DEFAULT_DEADLINE: Duration = Duration::from_secs(600);
/// How long a guest that was not saved may fail to exist: it may be between two boots.
const ABSENCE: Duration = Duration::from_secs(60);
/// How long a guest gets to kill a command that is late.
const KILL_PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(500);
/// A xenstore message holds 4 KiB, with the key's path.
const MAX_COMMAND: usize = 4000;

/// Our own statuses, as `timeout` has them.
const LATE: u8 = 124;
const FAILED: u8 = 125;

fn main() -> ExitCode {
    ExitCode::from(run().unwrap_or_else(|error| {
        eprintln!("lab-exec: {error}");
        if error.kind() == ErrorKind::TimedOut { LATE } else { FAILED }
    }))
}

fn run() -> io::Result<u8> {
    let mut words: Vec<_> = env::args_os().skip(1).map(OsString::into_vec).collect();
    let mut deadline = Deadline::patient(DEFAULT_DEADLINE);
    if let [option, seconds, ..] = &words[..]
        && matches!(&option[..], b"--timeout" | b"--patience")
    {
        let seconds = String::from_utf8_lossy(seconds).parse::<u32>();
        let limit = Duration::from_secs(seconds.map_err(|_| io::Error::other(USAGE))?.into());
        deadline =
            if option == b"--timeout" { Deadline::exact(limit) } else { Deadline::patient(limit) };
        words.drain(..2);
    }
    let (name, command) = match &words[..] {
        [] | [_] => return Err(io::Error::other(USAGE)),
        [name, line] => (name, line.clone()),
        [name, command @ ..] => (name, quote(command)),
    };
    if command.len() > MAX_COMMAND {
        return Err(io::Error::other(format!("a command has at most {MAX_COMMAND} bytes")));
    }
    let mut link = Link::new(String::from_utf8_lossy(name).into_owned(), deadline)?;
    let status = link.run(command);
    link.close(status.is_err());
    status.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", link.guest)))
}

/// The shell command that runs exactly these words.
fn quote(words: &[Vec<u8>]) -> Vec<u8> {
    let mut line = Vec::new();
    for word in words {
        let parts: Vec<_> = word.split(|&byte| byte == b'\'').collect();
        line.extend([&b"'"[..], &parts.join(&br"'\''"[..]), b"' "].concat());
    }
    line
}

/// The exchange about one command with a guest, in whichever domain it lives at the time.
struct Link {
    guest: String,
    /// The command's key, below the guest's folder.
    key: String,
    store: Xenstore<UnixStream>,
    /// The store's socket, to set its timeout.
    socket: UnixStream,
    deadline: Deadline,
    /// The number of the current request.
    number: u32,
    /// The xenstore folder of the guest's domain, once found.
    home: Option<String>,
    /// Whether dom0 may have told that domain to suspend, so that it can come back.
    saved: bool,
}

impl Link {
    fn new(guest: String, deadline: Deadline) -> io::Result<Self> {
        let socket = UnixStream::connect(SOCKET)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        Ok(Self {
            guest,
            key: format!("{JOBS}/{}-{now:x}", process::id()),
            store: Xenstore::new(socket.try_clone()?),
            socket,
            deadline,
            number: 0,
            home: None,
            saved: false,
        })
    }

    fn run(&mut self, command: Vec<u8>) -> io::Result<u8> {
        self.ask(Body::Command(command))?;
        loop {
            self.number += 1;
            match self.ask(Body::Next)? {
                Body::Stdout(data) => {
                    io::stdout().write_all(&data)?;
                    io::stdout().flush()?;
                }
                Body::Stderr(data) => io::stderr().write_all(&data)?,
                Body::Exit(status) => return Ok(status),
                _ => return Err(io::Error::other("the guest rebooted during the command")),
            }
        }
    }

    /// Removes the command's key, having killed the command if it was `abandoned`. The guest may
    /// be paused or gone, so this does what it can.
    fn close(&mut self, abandoned: bool) {
        let Some(home) = self.home.clone() else { return };
        if abandoned && self.number > 0 {
            self.number += 1;
            self.deadline = Deadline::patient(KILL_PATIENCE);
            let _ = self.ask_at(&home, Body::Kill);
        }
        let _ = self.store.remove(&format!("{home}/{}", self.key));
    }

    /// Sends a request and waits for its reply, following the guest to a new domain.
    fn ask(&mut self, body: Body) -> io::Result<Body> {
        loop {
            let home = match &self.home {
                Some(home) => home.clone(),
                None => self.find_guest()?,
            };
            if let Some(reply) = self.ask_at(&home, body.clone())? {
                return Ok(reply);
            }
            self.home = None;
            if self.number > 0 && !self.saved {
                return Err(io::Error::other("the guest went away during the command"));
            }
        }
    }

    /// Sends a request to one domain. Returns the reply, or nothing if the domain is gone.
    fn ask_at(&mut self, home: &str, body: Body) -> io::Result<Option<Body>> {
        let key = format!("{home}/{}", self.key);
        let request = Message { number: self.number, body }.encode();
        self.store.write_if(&format!("{home}/name"), &key, &request)?;
        loop {
            match self.store.read(&key)?.and_then(|value| Message::decode(&value)) {
                None => return Ok(None),
                Some(message) if message.is_request() => {}
                // A late reply to an earlier request has overwritten this one.
                Some(reply) if reply.number != self.number => {
                    self.store.write_if(&key, &key, &request)?;
                }
                Some(reply) => return Ok(Some(reply.body)),
            }
            let changed = self.event()?;
            if changed == shutdown_key(home) {
                self.note_order(&changed)?;
            }
        }
    }

    /// The guest blanks an order as soon as it sees it, so a blank may have been `suspend`.
    fn note_order(&mut self, key: &str) -> io::Result<()> {
        if let Some(order) = self.store.read(key)? {
            self.saved = matches!(&order[..], b"" | b"suspend");
        }
        Ok(())
    }

    fn find_guest(&mut self) -> io::Result<String> {
        let absence = Deadline::patient(ABSENCE);
        loop {
            for domain in self.store.list("/local/domain")? {
                let home = format!("/local/domain/{domain}");
                let name = self.store.read(&format!("{home}/name"))?;
                if name.as_deref() == Some(self.guest.as_bytes()) {
                    self.follow(&home)?;
                    return Ok(home);
                }
            }
            if !self.saved && absence.left().is_none() {
                return Err(io::Error::other("there is no such guest"));
            }
            thread::sleep(self.time_left()?.min(POLL));
        }
    }

    fn follow(&mut self, home: &str) -> io::Result<()> {
        // A watch fires once when it is set, which is no order.
        self.store.watch(&shutdown_key(home))?;
        while self.event()? != shutdown_key(home) {}
        self.store.watch(&format!("{home}/{}", self.key))?;
        self.home = Some(home.into());
        self.saved = false;
        Ok(())
    }

    fn event(&mut self) -> io::Result<String> {
        loop {
            self.socket.set_read_timeout(Some(self.time_left()?))?;
            let event = self.store.event();
            self.socket.set_read_timeout(None)?;
            if !event.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                return event;
            }
        }
    }

    fn time_left(&self) -> io::Result<Duration> {
        self.deadline.left().ok_or_else(|| self.late())
    }

    fn late(&self) -> io::Error {
        let what =
            if self.number == 0 { "the guest did not answer" } else { "the command did not end" };
        io::Error::new(ErrorKind::TimedOut, format!("{what} in time"))
    }
}

fn shutdown_key(home: &str) -> String {
    format!("{home}/control/shutdown")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_reach_the_command_unchanged() {
        let words = ["printf", "[%s]", "it's", "a  b", "$HOME", ""].map(Vec::from);
        let line = OsString::from_vec(quote(&words));
        let output = process::Command::new("sh").arg("-c").arg(line).output().unwrap();
        assert_eq!(output.stdout, b"[it's][a  b][$HOME][]");
    }
}
