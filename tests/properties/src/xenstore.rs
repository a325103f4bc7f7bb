//! xenstored may send anything, in pieces of any size, or nothing.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt::{Debug, Display};
use std::str::FromStr;

use gxen_machine::SECOND;
use gxen_protocol::transfer::{Answer, Order, PIECE_BYTES};
use gxen_protocol::{DeviceOrders, GpuStatus, GuestOrders, GuestState, Offer, Options};
use gxen_xenbus::wire::{HEADER_BYTES, Header, MAX_PAYLOAD, kind};
use gxen_xenbus::{Client, Error, State, Transport};

use crate::support::choices::Choices;

/// The client's deadline, and a little for the last packet.
const LONGEST_CALL_NS: u64 = 11 * SECOND;
/// Each use of the transport takes this long.
const TICK_NS: u64 = 1000;
const WORDS: [&str; 23] = [
    "\0",
    " ",
    "=",
    "1",
    "4",
    "255",
    "256",
    "-",
    "65536",
    "18446744073709551615",
    "none",
    "true",
    "ENOENT",
    "EACCES",
    "fair",
    "guest=",
    "slot=",
    "vram_bytes=",
    "policy=",
    "reason=hang",
    "1 import 1 0 ",
    "1 ok ",
    "*",
];

/// The other end of the streams.
#[derive(Default)]
struct Peer {
    incoming: RefCell<VecDeque<u8>>,
    outgoing: RefCell<Vec<u8>>,
    /// The most bytes that move at once, in and out.
    pieces: Cell<(usize, usize)>,
    now: Cell<u64>,
}

impl Transport for &Peer {
    fn send(&mut self, bytes: &[u8]) -> usize {
        let count = bytes.len().min(self.pieces.get().1);
        self.outgoing.borrow_mut().extend(&bytes[..count]);
        count
    }

    fn receive(&mut self, bytes: &mut [u8]) -> usize {
        let mut incoming = self.incoming.borrow_mut();
        let count = bytes.len().min(self.pieces.get().0).min(incoming.len());
        bytes.iter_mut().zip(incoming.drain(..count)).for_each(|(to, from)| *to = from);
        self.now.set(self.now.get() + TICK_NS);
        count
    }

    fn wait(&mut self, deadline: u64) {
        if self.incoming.borrow().is_empty() {
            self.now.set(deadline.max(self.now.get()));
        }
    }

    fn now(&self) -> u64 {
        self.now.get()
    }
}

/// Every call ends in time, what the client sends stays framed, and a record that parses prints as
/// itself. While the stream is well framed, a read gets its own reply whatever came before.
pub fn check(input: &[u8]) {
    let (choices, peer) = (&mut Choices(input), Peer::default());
    let mut client = Client::new(&peer);
    let (mut id, mut framed, mut sent_whole) = (0, true, true);
    while choices.any_left() {
        let call =
            choices.pick(&[kind::READ, kind::READ, kind::DIRECTORY, kind::WRITE, kind::WATCH]);
        let payload = text(choices);
        let mut incoming = peer.incoming.borrow_mut();
        let mut push = |kind, id, payload: &[u8]| {
            incoming.extend(Header { kind, id, len: payload.len() as u32 }.encode());
            incoming.extend(payload);
        };
        let mut honest = false;
        match choices.below(16) {
            0..6 => {
                push(call, id + 1, &payload);
                // A reply that comes before its request has been begun is rightly dropped.
                honest = sent_whole;
            }
            6 | 7 => push(choices.word_like(&[kind::ERROR]), id + 1, &payload),
            8 | 9 => push(call, id, &payload),
            10..14 => {
                (0..=choices.below(40)).for_each(|_| push(kind::WATCH_EVENT, id + 1, &payload))
            }
            14 => {}
            _ => {
                let count = choices.below(32);
                incoming.extend(choices.bytes(count));
                framed = false;
            }
        }
        drop(incoming);

        // A request that cannot leave at all is finished by the next call, or never begun.
        let stalled = choices.one_in(32);
        let out = if stalled { 0 } else { choices.pick(&[usize::MAX, 7]) };
        peer.pieces.set((choices.pick(&[4096, 1, 15, 17]), out));
        (id, framed, sent_whole) = (id + 1, framed && !stalled, out == usize::MAX);
        let start = peer.now.get();
        match call {
            kind::READ if choices.one_in(4) => _ = State::read(&mut client, "peer"),
            kind::READ => {
                let value = client.read("key");
                if honest && framed {
                    assert_eq!(value, str::from_utf8(&payload).or(Err(Error::BadValue)));
                }
                value.into_iter().for_each(check_records);
            }
            kind::DIRECTORY => {
                assert!(client.list("key").into_iter().flatten().all(|name| !name.is_empty()));
            }
            kind::WRITE => {
                let value = "v".repeat(choices.pick(&[1, 1, 100, MAX_PAYLOAD - 4, MAX_PAYLOAD]));
                _ = client.write("key", value);
            }
            _ => _ = client.watch("key", choices.byte()),
        }
        assert!(peer.now.get() - start <= LONGEST_CALL_NS);
        if choices.one_in(4) {
            _ = client.poll();
            assert_eq!(client.any_fired(), client.take_fired().count() > 0);
        }
    }
    check_framing(&peer.outgoing.borrow());
}

fn text(choices: &mut Choices) -> Vec<u8> {
    let mut text = Vec::new();
    for _ in 0..choices.below(8) {
        match choices.below(16) {
            0..13 => text.extend(choices.pick(&WORDS).bytes()),
            13 | 14 => text.extend(choices.bytes(4)),
            _ => text.resize(MAX_PAYLOAD, choices.byte()),
        }
    }
    text.truncate(MAX_PAYLOAD);
    text
}

fn check_records(text: &str) {
    fn round_trip<R: FromStr + Display + Debug + PartialEq>(text: &str) {
        if let Ok(record) = text.parse::<R>() {
            assert_eq!(record.to_string().parse().ok(), Some(record));
        }
    }
    round_trip::<GuestOrders>(text);
    round_trip::<DeviceOrders>(text);
    round_trip::<Offer>(text);
    round_trip::<Options>(text);
    round_trip::<GpuStatus>(text);
    round_trip::<GuestState>(text);
    let buffer = &mut [0; PIECE_BYTES];
    if let Some(printed) = Order::parse(text, buffer).map(|order| order.to_string()) {
        assert_eq!(Order::parse(&printed, buffer).map(|order| order.to_string()), Some(printed));
    }
    if let Some(printed) = Answer::parse(text, buffer).map(|answer| answer.to_string()) {
        assert_eq!(Answer::parse(&printed, buffer).map(|it| it.to_string()), Some(printed.clone()));
    }
}

fn check_framing(mut sent: &[u8]) {
    let mut last = 0;
    while let Some((header, rest)) = sent.split_first_chunk::<HEADER_BYTES>() {
        let Header { id, len, .. } = Header::decode(*header);
        assert!(id > last && len as usize <= MAX_PAYLOAD, "request {id} has {len} bytes");
        (last, sent) = (id, rest.get(len as usize..).unwrap_or_default());
    }
}
