//! `lab-exec` in dom0 and `lab-agent` in a guest run commands there, and talk through xenstore.
//!
//! Each command has one key below [`JOBS`], which the two sides write in turn: dom0 a numbered
//! request, the guest a reply with the same number. A request can be repeated without harm, so
//! when a restore gives the guest an empty xenstore, dom0 just asks again.
//!
//! Invariant: a command runs at most once. Request 0 only names it, and request 1 starts it; a
//! guest that has rebooted in between no longer knows it.

#![forbid(unsafe_code)]

pub mod deadline;
pub mod xenstore;

/// The folder of the commands' keys, below a guest's own.
pub const JOBS: &str = "data/lab";

/// The most output in one reply. A guest's keys hold 2 KiB, with their permissions.
pub const MAX_OUTPUT: usize = 1900;

/// The value of a command's key.
#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    /// The number of the request.
    pub number: u32,
    /// What is asked or answered.
    pub body: Body,
}

/// A request or a reply.
#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    /// Request: remember this shell command.
    Command(Vec<u8>),
    /// Request: start it if need be, and tell what happens next.
    Next,
    /// Request: kill it.
    Kill,
    /// Reply: done as asked.
    Done,
    /// Reply: it wrote this to standard output.
    Stdout(Vec<u8>),
    /// Reply: it wrote this to standard error.
    Stderr(Vec<u8>),
    /// Reply: it ended with this status.
    Exit(u8),
    /// Reply: the guest knows no such command.
    Unknown,
}

impl Message {
    /// The message as a key's value: a letter, the number and the data.
    pub fn encode(&self) -> Vec<u8> {
        let (letter, data): (u8, &[u8]) = match &self.body {
            Body::Command(text) => (b'C', text),
            Body::Next => (b'N', &[]),
            Body::Kill => (b'K', &[]),
            Body::Done => (b'd', &[]),
            Body::Stdout(data) => (b'o', data),
            Body::Stderr(data) => (b'e', data),
            Body::Exit(status) => (b'x', std::slice::from_ref(status)),
            Body::Unknown => (b'u', &[]),
        };
        [&[letter][..], &self.number.to_le_bytes(), data].concat()
    }

    /// Reads a key's value.
    pub fn decode(value: &[u8]) -> Option<Self> {
        let (letter, rest) = value.split_first()?;
        let (number, data) = rest.split_first_chunk()?;
        let body = match letter {
            b'C' => Body::Command(data.into()),
            b'N' => Body::Next,
            b'K' => Body::Kill,
            b'd' => Body::Done,
            b'o' => Body::Stdout(data.into()),
            b'e' => Body::Stderr(data.into()),
            b'x' => Body::Exit(*data.first()?),
            b'u' => Body::Unknown,
            _ => return None,
        };
        Some(Self { number: u32::from_le_bytes(*number), body })
    }

    /// Whether dom0 wrote this.
    pub fn is_request(&self) -> bool {
        matches!(self.body, Body::Command(_) | Body::Next | Body::Kill)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_message_survives_xenstore() {
        let data = b"\0\xff\n".to_vec();
        let bodies = [Body::Command, Body::Stdout, Body::Stderr].map(|body| body(data.clone()));
        let others = [Body::Next, Body::Kill, Body::Done, Body::Exit(200), Body::Unknown];
        for body in bodies.into_iter().chain(others) {
            let message = Message { number: 70_000, body };
            assert_eq!(Message::decode(&message.encode()), Some(message));
        }
        assert_eq!(Message::decode(b""), None);
    }
}
