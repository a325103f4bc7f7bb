//! Runs, in a lab guest, the commands that `lab-exec` sends from dom0.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::Duration;

use gxen_lab_agent::xenstore::Xenstore;
use gxen_lab_agent::{Body, JOBS, MAX_OUTPUT, Message};

/// How long output is awaited after a command ends, if it left a process that holds its pipes.
const LINGER: Duration = Duration::from_secs(1);
/// How long output may gather before it is sent: a trip through xenstore costs far more than a line.
const GATHER: Duration = Duration::from_millis(100);
/// A shell reports death by a signal as this plus the signal's number.
const SIGNALLED: i32 = 128;
/// A shell's status for a command that cannot be started.
const CANNOT_START: u8 = 126;

/// What wakes the main loop: news from the named command, or else a change in xenstore.
type Event = Option<(String, Body)>;

#[derive(Default)]
struct Job {
    /// The shell command, until it is started.
    command: Option<Vec<u8>>,
    /// Its process group, while it runs.
    group: Option<u32>,
    /// What dom0 has yet to hear.
    news: VecDeque<Body>,
    /// The last reply, in case it is asked for again.
    reply: Option<Message>,
}

fn main() -> io::Result<()> {
    let (events, inbox) = mpsc::channel::<Event>();
    let mut watcher = connect()?;
    watcher.watch(JOBS)?;
    let changes = events.clone();
    thread::spawn(move || while watcher.event().is_ok() && changes.send(None).is_ok() {});

    let mut store = connect()?;
    let mut jobs = HashMap::<String, Job>::new();
    while let Ok(first) = inbox.recv() {
        if matches!(first, Some((_, Body::Stdout(_) | Body::Stderr(_)))) {
            thread::sleep(GATHER);
        }
        for (name, news) in [first].into_iter().chain(inbox.try_iter()).flatten() {
            jobs.entry(name).or_default().record(news);
        }
        // A save can cut a request short. After the restore dom0 asks again, which wakes us.
        if let Err(error) = serve(&mut store, &mut jobs, &events) {
            eprintln!("lab-agent: {error}");
        }
    }
    Ok(())
}

fn connect() -> io::Result<Xenstore<File>> {
    OpenOptions::new().read(true).write(true).open("/dev/xen/xenbus").map(Xenstore::new)
}

/// Answers every request that can be answered now.
fn serve(
    store: &mut Xenstore<File>,
    jobs: &mut HashMap<String, Job>,
    events: &Sender<Event>,
) -> io::Result<()> {
    for name in store.list(JOBS)? {
        let key = format!("{JOBS}/{name}");
        let message = store.read(&key)?.and_then(|value| Message::decode(&value));
        let Some(request) = message.filter(Message::is_request) else { continue };
        let reply = match (jobs.get_mut(&name), request.body) {
            (Some(job), body) => job.answer(&name, Message { body, ..request }, events),
            (None, Body::Command(command)) => {
                jobs.insert(name, Job { command: Some(command), ..Job::default() });
                Some(Message { body: Body::Done, ..request })
            }
            (None, _) => Some(Message { body: Body::Unknown, ..request }),
        };
        if let Some(reply) = reply {
            store.write(&key, &reply.encode())?;
        }
    }
    Ok(())
}

impl Job {
    /// Queues news, joining small pieces of output.
    fn record(&mut self, news: Body) {
        match (self.news.back_mut(), news) {
            (Some(Body::Stdout(old)), Body::Stdout(new))
            | (Some(Body::Stderr(old)), Body::Stderr(new))
                if old.len() + new.len() <= MAX_OUTPUT =>
            {
                old.extend(new);
            }
            (_, news) => {
                self.group.take_if(|_| matches!(news, Body::Exit(_)));
                self.news.push_back(news);
            }
        }
    }

    fn answer(&mut self, name: &str, request: Message, events: &Sender<Event>) -> Option<Message> {
        if self.reply.as_ref().is_none_or(|reply| reply.number != request.number) {
            let body = match request.body {
                Body::Next => {
                    self.start(name, events);
                    self.news.pop_front()?
                }
                Body::Kill => {
                    self.kill();
                    Body::Done
                }
                _ => Body::Done,
            };
            self.reply = Some(Message { body, ..request });
        }
        self.reply.clone()
    }

    fn start(&mut self, name: &str, events: &Sender<Event>) {
        let Some(command) = self.command.take() else { return };
        let (name, events) = (name.to_owned(), events.clone());
        match spawn(&command, move |news| drop(events.send(Some((name.clone(), news))))) {
            Ok(group) => self.group = Some(group),
            Err(error) => self.news.extend([
                Body::Stderr(format!("lab-agent: {error}\n").into()),
                Body::Exit(CANNOT_START),
            ]),
        }
    }

    fn kill(&mut self) {
        let Some(group) = self.group.take() else { return };
        if let Err(error) = Command::new("kill").args(["-KILL", &format!("-{group}")]).status() {
            eprintln!("lab-agent: cannot run kill: {error}");
        }
    }
}

/// Starts a shell command in a process group of its own, whose number it returns.
fn spawn(command: &[u8], report: impl Fn(Body) + Clone + Send + 'static) -> io::Result<u32> {
    let (stdout, stdout_end) = io::pipe()?;
    let (stderr, stderr_end) = io::pipe()?;
    let mut child = Command::new("/bin/sh")
        .arg("-c")
        .arg(OsStr::from_bytes(command))
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(stdout_end)
        .stderr(stderr_end)
        .spawn()?;
    let group = child.id();
    // Nothing is sent on this channel: it closes when both pipes have.
    let (reading, drained) = mpsc::channel::<()>();
    for (mut pipe, news) in [(stdout, Body::Stdout as fn(_) -> _), (stderr, Body::Stderr)] {
        let (report, reading) = (report.clone(), reading.clone());
        thread::spawn(move || {
            let mut buffer = [0; MAX_OUTPUT];
            while let Ok(length @ 1..) = pipe.read(&mut buffer) {
                report(news(buffer[..length].to_vec()));
            }
            drop(reading);
        });
    }
    thread::spawn(move || {
        let status = child
            .wait()
            .ok()
            .and_then(|end| end.signal().map(|signal| SIGNALLED + signal).or(end.code()));
        let _closed_or_late = drained.recv_timeout(LINGER);
        report(Body::Exit(status.map_or(CANNOT_START, |status| status as u8)));
    });
    Ok(group)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_request_gets_the_same_reply() {
        let (events, inbox) = mpsc::channel();
        let mut job = Job { command: Some(b"printf once; exit 7".into()), ..Job::default() };
        let next = |number| Message { number, body: Body::Next };
        assert_eq!(job.answer("a", next(1), &events), None);
        for (_, news) in inbox.iter().flatten().take(2) {
            job.record(news);
        }
        let mut reply = |number| job.answer("a", next(number), &events).unwrap().body;
        assert_eq!(reply(1), Body::Stdout(b"once".into()));
        assert_eq!(reply(1), Body::Stdout(b"once".into()));
        assert_eq!(reply(2), Body::Exit(7));
    }
}
