//! Xenstore's wire format: a 16-byte header, then a payload.
//!
//! Invariant: any sequence of bytes decodes to packets or to an error, in constant memory.

/// Bytes in a header.
pub const HEADER_BYTES: usize = 16;
/// The most bytes that a payload may have.
pub const MAX_PAYLOAD: usize = 4096;

/// The types of packet that the client sends or understands.
pub mod kind {
    /// Lists a key's children.
    pub const DIRECTORY: u32 = 1;
    /// Reads a key.
    pub const READ: u32 = 2;
    /// Starts a watch.
    pub const WATCH: u32 = 4;
    /// Ends a watch.
    pub const UNWATCH: u32 = 5;
    /// Writes a key.
    pub const WRITE: u32 = 11;
    /// Removes a key and its children.
    pub const REMOVE: u32 = 13;
    /// Reports a change under a watched key.
    pub const WATCH_EVENT: u32 = 15;
    /// Answers a request that failed.
    pub const ERROR: u32 = 16;
}

/// The start of every packet. The client uses no transactions, so that field is left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// One of [`kind`].
    pub kind: u32,
    /// Chosen by the client and echoed in the reply.
    pub id: u32,
    /// Bytes in the payload.
    pub len: u32,
}

impl Header {
    /// The header as it is sent.
    pub fn encode(self) -> [u8; HEADER_BYTES] {
        (u128::from(self.kind) | u128::from(self.id) << 32 | u128::from(self.len) << 96)
            .to_le_bytes()
    }

    /// The header that these bytes stand for.
    pub fn decode(bytes: [u8; HEADER_BYTES]) -> Self {
        let bits = u128::from_le_bytes(bytes);
        Self { kind: bits as u32, id: (bits >> 32) as u32, len: (bits >> 96) as u32 }
    }
}

/// A header announced this many bytes, more than [`MAX_PAYLOAD`]. The stream cannot recover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Oversized(pub u32);

/// Gathers packets from a stream that delivers them in pieces.
#[derive(Debug)]
pub struct Decoder {
    header: [u8; HEADER_BYTES],
    payload: [u8; MAX_PAYLOAD],
    /// Bytes of the current packet so far, header included.
    filled: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { header: [0; HEADER_BYTES], payload: [0; MAX_PAYLOAD], filled: 0 }
    }
}

impl Decoder {
    /// Takes bytes from `source` until a packet is whole or the source has no more.
    ///
    /// `source` fills the start of the buffer that it is given and returns how many bytes it wrote.
    pub fn pull(
        &mut self,
        mut source: impl FnMut(&mut [u8]) -> usize,
    ) -> Result<Option<Header>, Oversized> {
        if let Some(missing @ [_, ..]) = self.header.get_mut(self.filled..) {
            self.filled += source(missing);
        }
        let Some(have) = self.filled.checked_sub(HEADER_BYTES) else { return Ok(None) };
        let header = Header::decode(self.header);
        let missing = self.payload.get_mut(have..header.len as usize);
        let missing = missing.ok_or(Oversized(header.len))?;
        let count = source(missing);
        let whole = count == missing.len();
        self.filled = if whole { 0 } else { self.filled + count };
        Ok(whole.then_some(header))
    }

    /// The payload of the packet that [`Self::pull`] has just returned.
    pub fn payload(&self) -> &[u8] {
        self.payload.get(..Header::decode(self.header).len as usize).unwrap_or_default()
    }
}

/// The strings in a payload, each of which ends in a zero byte. One that is not UTF-8 is skipped.
pub fn strings(payload: &[u8]) -> impl Iterator<Item = &str> {
    let pieces = payload.split(|&byte| byte == 0).filter(|piece| !piece.is_empty());
    pieces.filter_map(|piece| str::from_utf8(piece).ok())
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn packets_decode_however_the_stream_is_cut() {
        let sent = [(kind::READ, &b"value"[..]), (kind::WRITE, b""), (kind::READ, &[7; 4096])];
        let encode = |(kind, payload): (u32, &[u8])| {
            [&Header { kind, id: 3, len: payload.len() as u32 }.encode(), payload].concat()
        };
        let stream = sent.map(encode).concat();
        for cut in [1, 3, 16, 17, 1024, stream.len()] {
            let (mut decoder, mut received) = (Decoder::default(), Vec::new());
            for mut piece in stream.chunks(cut) {
                while let Some(header) = decoder.pull(|to| piece.read(to).unwrap()).unwrap() {
                    received.push((header.kind, decoder.payload().to_vec()));
                }
            }
            assert_eq!(received, sent.map(|(kind, payload)| (kind, payload.to_vec())));
        }
    }

    #[test]
    fn an_oversized_packet_stops_the_stream() {
        let mut stream = &Header { kind: kind::READ, id: 0, len: 4097 }.encode()[..];
        let mut decoder = Decoder::default();
        for _ in 0..2 {
            assert_eq!(decoder.pull(|to| stream.read(to).unwrap()), Err(Oversized(4097)));
        }
    }

    #[test]
    fn strings_skip_what_is_not_text() {
        assert_eq!(strings(b"one\0\xff\0two\0").collect::<Vec<_>>(), ["one", "two"]);
    }
}
