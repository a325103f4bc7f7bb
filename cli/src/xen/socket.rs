//! A client of xenstored's socket, speaking the protocol of Xen's `io/xs_wire.h`.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::{Edit, Store};
use crate::error::{Error, Kind, Result};

const DEFAULT_PATH: &str = "/run/xenstored/socket";
const MAX_PAYLOAD: usize = 4096;
const REPLY_LIMIT: Duration = Duration::from_secs(120);
/// A transaction is tried again when another client's change overtakes it.
const MAX_ATTEMPTS: usize = 32;
const WATCH_TOKEN: &str = "gxen";

const DIRECTORY: u32 = 1;
const READ: u32 = 2;
const WATCH: u32 = 4;
const UNWATCH: u32 = 5;
const TRANSACTION_START: u32 = 6;
const TRANSACTION_END: u32 = 7;
const WRITE: u32 = 11;
const MKDIR: u32 = 12;
const RM: u32 = 13;
const SET_PERMS: u32 = 14;
const WATCH_EVENT: u32 = 15;
const ERROR: u32 = 16;

/// A reply's payload, or the name of xenstored's error.
type Reply = std::result::Result<Vec<u8>, String>;

/// A connection to xenstored.
pub struct Socket {
    stream: UnixStream,
    /// The open transaction, or 0.
    transaction: u32,
    /// Whether a watch has fired since the last wait.
    fired: bool,
}

impl Socket {
    /// Connects as Xen's own tools do, honouring `XENSTORED_PATH`.
    pub fn connect() -> Result<Self> {
        let path = std::env::var("XENSTORED_PATH").unwrap_or_else(|_| DEFAULT_PATH.into());
        UnixStream::connect(&path).map(Self::new).map_err(|error| {
            let advice = match error.kind() {
                ErrorKind::PermissionDenied => "run this as root",
                _ => "run this in dom0 of a Xen host; `gxen doctor` says what is missing",
            };
            Error::new(
                Kind::Unavailable,
                format!("cannot reach xenstore at {path}: {error}"),
                advice,
            )
        })
    }

    fn new(stream: UnixStream) -> Self {
        Self { stream, transaction: 0, fired: false }
    }

    /// Reads one message, or nothing if none begins within `limit`.
    fn receive(&mut self, limit: Option<Duration>) -> io::Result<Option<(u32, Vec<u8>)>> {
        let mut header = [[0; 4]; 4];
        let (first, rest) = header.as_flattened_mut().split_at_mut(1);
        self.stream.set_read_timeout(limit.map(|limit| limit.max(Duration::from_micros(1))))?;
        match self.stream.read_exact(first) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            other => other?,
        }
        if limit != Some(REPLY_LIMIT) {
            self.stream.set_read_timeout(Some(REPLY_LIMIT))?;
        }
        self.stream.read_exact(rest)?;
        let [kind, _request, _transaction, length] = header.map(u32::from_le_bytes);
        if length as usize > MAX_PAYLOAD {
            return Err(io::Error::other("the reply is too long"));
        }
        let mut payload = vec![0; length as usize];
        self.stream.read_exact(&mut payload)?;
        Ok(Some((kind, payload)))
    }

    /// Sends `first`, a NUL and `rest`, which is the shape of every request.
    fn request(&mut self, kind: u32, first: &str, rest: &[u8]) -> Result<Reply> {
        let length = first.len() + 1 + rest.len();
        if length > MAX_PAYLOAD {
            return Ok(Err("E2BIG".into()));
        }
        let header = [kind, 0, self.transaction, length as u32].map(u32::to_le_bytes);
        let message = [header.as_flattened(), first.as_bytes(), b"\0", rest].concat();
        self.stream.write_all(&message).map_err(lost)?;
        loop {
            match self.receive(Some(REPLY_LIMIT)).map_err(lost)? {
                None => return Err(lost(ErrorKind::TimedOut.into())),
                Some((WATCH_EVENT, _)) => self.fired = true,
                Some((ERROR, name)) => return Ok(Err(strings(&name).concat())),
                Some((_, payload)) => return Ok(Ok(payload)),
            }
        }
    }

    /// A request for which a missing key is no failure.
    fn optional(&mut self, kind: u32, path: &str, rest: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.request(kind, path, rest)? {
            Ok(payload) => Ok(Some(payload)),
            Err(name) if name == "ENOENT" => Ok(None),
            Err(name) => Err(refused(path, &name)),
        }
    }

    fn required(&mut self, kind: u32, path: &str, rest: &[u8]) -> Result<Vec<u8>> {
        self.request(kind, path, rest)?.map_err(|name| refused(path, &name))
    }

    fn apply(&mut self, edit: &Edit) -> Result<()> {
        match edit {
            Edit::Write(path, value) => self.required(WRITE, path, value).map(drop),
            Edit::Remove(path) => self.optional(RM, path, &[]).map(drop),
            Edit::Require(path) => self.required(READ, path, &[]).map(drop),
            Edit::Directory { path, owner, reader } => {
                self.required(MKDIR, path, &[])?;
                self.required(SET_PERMS, path, format!("n{owner}\0r{reader}\0").as_bytes())
                    .map(drop)
            }
        }
    }
}

impl Store for Socket {
    fn read(&mut self, path: &str) -> Result<Option<Vec<u8>>> {
        self.optional(READ, path, &[])
    }

    fn list(&mut self, path: &str) -> Result<Vec<String>> {
        Ok(strings(&self.optional(DIRECTORY, path, &[])?.unwrap_or_default()))
    }

    fn commit(&mut self, edits: &[Edit]) -> Result<()> {
        if let [edit @ (Edit::Write(..) | Edit::Remove(_))] = edits {
            return self.apply(edit);
        }
        for _ in 0..MAX_ATTEMPTS {
            let id = strings(&self.required(TRANSACTION_START, "", &[])?).concat();
            self.transaction = id.parse().map_err(|error| lost(io::Error::other(error)))?;
            let applied = edits.iter().try_for_each(|edit| self.apply(edit));
            let ended = self.request(TRANSACTION_END, if applied.is_ok() { "T" } else { "F" }, &[]);
            self.transaction = 0;
            applied?;
            match ended? {
                Ok(_) => return Ok(()),
                Err(name) if name == "EAGAIN" => {}
                Err(name) => return Err(refused("a transaction", &name)),
            }
        }
        Err(refused("a transaction", "EAGAIN"))
    }

    fn watch(&mut self, path: &str) -> Result<()> {
        match self.request(WATCH, path, format!("{WATCH_TOKEN}\0").as_bytes())? {
            Err(name) if name != "EEXIST" => Err(refused(path, &name)),
            _ => Ok(()),
        }
    }

    fn unwatch(&mut self, path: &str) -> Result<()> {
        self.optional(UNWATCH, path, format!("{WATCH_TOKEN}\0").as_bytes()).map(drop)
    }

    fn wait(&mut self, limit: Option<Duration>) -> Result<bool> {
        Ok(std::mem::take(&mut self.fired) || self.receive(limit).map_err(lost)?.is_some())
    }
}

fn strings(payload: &[u8]) -> Vec<String> {
    let words = payload.split(|&byte| byte == 0).filter(|word| !word.is_empty());
    words.map(|word| String::from_utf8_lossy(word).into_owned()).collect()
}

fn lost(error: io::Error) -> Error {
    let what = format!("lost the connection to xenstore: {error}");
    Error::new(Kind::Unavailable, what, "check that xenstored is running")
}

fn refused(subject: &str, name: &str) -> Error {
    Error::failed(format!("xenstore refused {subject}: {name}"), "look in xenstored's log")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A client whose peer has already sent `replies`.
    fn scripted(replies: &[(u32, &str)]) -> (Socket, UnixStream) {
        let (ours, mut peer) = UnixStream::pair().unwrap();
        for (kind, payload) in replies {
            let header = [*kind, 0, 0, payload.len() as u32].map(u32::to_le_bytes);
            peer.write_all(&[header.as_flattened(), payload.as_bytes()].concat()).unwrap();
        }
        (Socket::new(ours), peer)
    }

    #[test]
    fn an_event_that_overtakes_a_reply_is_kept_for_the_next_wait() {
        let (mut socket, _peer) = scripted(&[(WATCH_EVENT, "/a\0gxen\0"), (READ, "value")]);
        assert_eq!(socket.read("/a").unwrap().unwrap(), b"value");
        assert!(socket.wait(Some(Duration::ZERO)).unwrap());
        assert!(!socket.wait(Some(Duration::ZERO)).unwrap());
    }

    #[test]
    fn a_missing_key_is_no_error_but_a_refusal_is() {
        let (mut socket, _peer) = scripted(&[(ERROR, "ENOENT\0"), (ERROR, "EACCES\0")]);
        assert_eq!(socket.read("/a").unwrap(), None);
        assert_eq!(socket.list("/a").unwrap_err().what, "xenstore refused /a: EACCES");
    }

    #[test]
    fn an_overtaken_transaction_is_repeated() {
        let attempt = |end| [(TRANSACTION_START, "7\0"), (WRITE, "OK\0"), (RM, "OK\0"), end];
        let replies = [attempt((ERROR, "EAGAIN\0")), attempt((TRANSACTION_END, "OK\0"))].concat();
        let (mut socket, mut peer) = scripted(&replies);
        socket.commit(&[Edit::set("/a", "b", 1), Edit::Remove("/c".into())]).unwrap();
        drop(socket);
        let mut sent = String::new();
        peer.read_to_string(&mut sent).unwrap();
        assert_eq!(sent.matches("\x07\0\0\0\x06\0\0\0/a/b\x001").count(), 2);
    }
}
