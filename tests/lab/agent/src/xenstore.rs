//! A blocking xenstore client. It shares no code with Gxen's, which the lab is there to test.

use std::collections::VecDeque;
use std::io::{self, Read, Write};

const DIRECTORY: u32 = 1;
const READ: u32 = 2;
const WATCH: u32 = 4;
const TRANSACTION_START: u32 = 6;
const TRANSACTION_END: u32 = 7;
const WRITE: u32 = 11;
const REMOVE: u32 = 13;
const WATCH_EVENT: u32 = 15;
const ERROR: u32 = 16;

/// A connection to xenstore.
pub struct Xenstore<S> {
    stream: S,
    /// The open transaction, or 0.
    transaction: u32,
    /// The paths of events that came while a reply was awaited.
    events: VecDeque<String>,
}

impl<S: Read + Write> Xenstore<S> {
    /// Speaks over xenstored's socket or the kernel's device.
    pub fn new(stream: S) -> Self {
        Self { stream, transaction: 0, events: VecDeque::new() }
    }

    /// A key's value, if it exists.
    pub fn read(&mut self, path: &str) -> io::Result<Option<Vec<u8>>> {
        self.call(READ, path, b"")
    }

    /// Sets a key.
    pub fn write(&mut self, path: &str, value: &[u8]) -> io::Result<()> {
        self.call(WRITE, path, value).map(drop)
    }

    /// Removes a key, if it exists.
    pub fn remove(&mut self, path: &str) -> io::Result<()> {
        self.call(REMOVE, path, b"").map(drop)
    }

    /// The names of a key's children.
    pub fn list(&mut self, path: &str) -> io::Result<Vec<String>> {
        Ok(strings(&self.call(DIRECTORY, path, b"")?.unwrap_or_default()).collect())
    }

    /// Asks for an event now, and at each change at or below `path`.
    pub fn watch(&mut self, path: &str) -> io::Result<()> {
        self.call(WATCH, path, b"lab\0").map(drop)
    }

    /// Waits for an event, and returns the path that changed.
    pub fn event(&mut self) -> io::Result<String> {
        loop {
            if let Some(path) = self.events.pop_front() {
                return Ok(path);
            }
            self.receive()?;
        }
    }

    /// Sets a key only while `condition` exists, as writing would bring its folders back.
    pub fn write_if(&mut self, condition: &str, path: &str, value: &[u8]) -> io::Result<()> {
        loop {
            let id = self.call(TRANSACTION_START, "", b"")?.unwrap_or_default();
            let id = strings(&id).next().unwrap_or_default();
            self.transaction = id.parse().map_err(io::Error::other)?;
            if self.read(condition)?.is_some() {
                self.write(path, value)?;
            }
            let end = self.call(TRANSACTION_END, "T", b"");
            self.transaction = 0;
            match end {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                end => return end.map(drop),
            }
        }
    }

    /// Sends a request and returns its reply, or nothing if there is no such key.
    fn call(&mut self, kind: u32, path: &str, value: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let payload = [path.as_bytes(), b"\0", value].concat();
        let header = [kind, 0, self.transaction, payload.len() as u32].map(u32::to_le_bytes);
        self.stream.write_all(&[header.as_flattened(), &payload].concat())?;
        loop {
            return match self.receive()? {
                (WATCH_EVENT, _) => continue,
                (ERROR, name) => match &name[..] {
                    b"ENOENT\0" => Ok(None),
                    b"EAGAIN\0" => Err(io::ErrorKind::Interrupted.into()),
                    _ => {
                        let name: String = strings(&name).collect();
                        Err(io::Error::other(format!("xenstore: {path}: {name}")))
                    }
                },
                (_, reply) => Ok(Some(reply)),
            };
        }
    }

    fn receive(&mut self) -> io::Result<(u32, Vec<u8>)> {
        let mut header = [[0; 4]; 4];
        self.stream.read_exact(header.as_flattened_mut())?;
        let [kind, _, _, length] = header.map(u32::from_le_bytes);
        let mut payload = vec![0; length as usize];
        self.stream.read_exact(&mut payload)?;
        if kind == WATCH_EVENT {
            self.events.extend(strings(&payload).next());
        }
        Ok((kind, payload))
    }
}

fn strings(bytes: &[u8]) -> impl Iterator<Item = String> {
    let parts = bytes.split(|&byte| byte == 0).filter(|part| !part.is_empty());
    parts.map(|part| String::from_utf8_lossy(part).into_owned())
}
