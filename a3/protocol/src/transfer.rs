//! How dom0 takes a suspended guest's state out of A3, and puts it back: one piece at a time,
//! as text that fits a xenstore node.
//!
//! A piece is 32-bit little-endian words in hexadecimal, with `WORD*COUNT` for a run of equal
//! ones. Most of a channel's memory is zeros, so that saves most of the round trips.

use core::fmt::{self, Display};

/// The most bytes that one piece stands for.
pub const PIECE_BYTES: usize = 16 << 10;
/// The longest text of a piece. Xenstore gives a domain 2048 bytes in a node.
const TEXT_BYTES: usize = 1900;

/// Whole words, few enough that their text fits a node.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a>(&'a [[u8; 4]]);

impl<'a> Piece<'a> {
    /// As much of the start of `bytes` as fits.
    pub fn first(bytes: &'a [u8]) -> Self {
        let words = bytes.get(..PIECE_BYTES).unwrap_or(bytes).as_chunks().0;
        let mut text = 0;
        let fitting = Self(words).runs().take_while(|&(word, count)| {
            text += digits(word) + 1 + if count > 1 { digits(count) + 1 } else { 0 };
            text <= TEXT_BYTES
        });
        let count = fitting.map(|(_, count)| count as usize).sum();
        Self(words.get(..count).unwrap_or_default())
    }

    /// Reads a piece's text into `buffer`. None if it is malformed or too long.
    pub fn parse(text: &str, buffer: &'a mut [u8; PIECE_BYTES]) -> Option<Self> {
        let (words, mut end) = (buffer.as_chunks_mut().0, 0usize);
        for run in text.split_ascii_whitespace() {
            let (word, count) = run.split_once('*').unwrap_or((run, "1"));
            let start = end;
            end = end.checked_add(usize::from_str_radix(count, 16).ok()?)?;
            words.get_mut(start..end)?.fill(u32::from_str_radix(word, 16).ok()?.to_le_bytes());
        }
        words.get(..end).map(Self)
    }

    /// The bytes that it stands for.
    pub fn bytes(self) -> &'a [u8] {
        self.0.as_flattened()
    }

    fn runs(self) -> impl Iterator<Item = (u32, u32)> {
        let runs = self.0.chunk_by(|left, right| left == right);
        runs.filter_map(|run| Some((u32::from_le_bytes(*run.first()?), run.len() as u32)))
    }
}

fn digits(number: u32) -> usize {
    number.max(1).ilog2() as usize / 4 + 1
}

impl Display for Piece<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut gap = "";
        self.runs().try_for_each(|(word, count)| {
            write!(f, "{}{word:x}", core::mem::replace(&mut gap, " "))?;
            if count > 1 { write!(f, "*{count:x}") } else { Ok(()) }
        })
    }
}

/// What dom0 writes to [`keys::TRANSFER`](crate::keys::TRANSFER).
#[derive(Clone, Copy, Debug)]
pub struct Order<'a> {
    /// Differs from the last order's, and comes back in the answer.
    pub serial: u64,
    /// The guest's device model.
    pub model: u16,
    /// Where in the state the piece starts.
    pub offset: u64,
    /// The piece to import, of which the last is empty. None asks for an export.
    pub piece: Option<Piece<'a>>,
}

impl<'a> Order<'a> {
    /// Reads an order, with `buffer` for its piece.
    pub fn parse(text: &str, buffer: &'a mut [u8; PIECE_BYTES]) -> Option<Self> {
        let mut words = text.splitn(5, ' ');
        let (serial, verb) = (words.next()?.parse().ok()?, words.next()?);
        let (model, offset) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let piece = match verb {
            "export" => None,
            "import" => Some(Piece::parse(words.next().unwrap_or_default(), buffer)?),
            _ => return None,
        };
        Some(Self { serial, model, offset, piece })
    }
}

impl Display for Order<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { serial, model, offset, piece } = self;
        match piece {
            None => write!(f, "{serial} export {model} {offset}"),
            Some(piece) => write!(f, "{serial} import {model} {offset} {piece}"),
        }
    }
}

/// What A3 writes to [`keys::TRANSFERRED`](crate::keys::TRANSFERRED).
#[derive(Clone, Copy, Debug)]
pub struct Answer<'a, E> {
    /// The order's.
    pub serial: u64,
    /// The exported piece, which is empty at the end and after an import; or why there is none.
    pub result: Result<Piece<'a>, E>,
}

impl<'a, 't> Answer<'a, &'t str> {
    /// Reads an answer, with `buffer` for its piece.
    pub fn parse(text: &'t str, buffer: &'a mut [u8; PIECE_BYTES]) -> Option<Self> {
        let mut words = text.splitn(3, ' ');
        let serial = words.next()?.parse().ok()?;
        let result = match (words.next()?, words.next().unwrap_or_default()) {
            ("ok", piece) => Ok(Piece::parse(piece, buffer)?),
            ("failed:", why) => Err(why),
            _ => return None,
        };
        Some(Self { serial, result })
    }
}

impl<E: Display> Display for Answer<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.result {
            Ok(piece) => write!(f, "{} ok {piece}", self.serial),
            Err(why) => write!(f, "{} failed: {why}", self.serial),
        }
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::{string::ToString, vec::Vec};

    use super::*;

    #[test]
    fn orders_and_answers_keep_their_published_form() {
        let buffer = &mut [0; PIECE_BYTES];
        for text in ["7 export 12 4096", "8 import 12 0 face 0*1f 1", "9 import 12 132 "] {
            assert_eq!(Order::parse(text, buffer).map(|it| it.to_string()).as_deref(), Some(text));
        }
        for text in ["7 ok face 0*1f 1", "8 ok ", "9 failed: no such guest"] {
            assert_eq!(Answer::parse(text, buffer).map(|it| it.to_string()).as_deref(), Some(text));
        }
        let bytes = Piece::parse("1ff*2", buffer).map(Piece::bytes);
        assert_eq!(bytes, Some(&[0xff, 1, 0, 0, 0xff, 1, 0, 0][..]));
    }

    #[test]
    fn any_state_passes_whole_in_pieces_that_fit_a_node() {
        let noise = (0..3000u32).map(|index| index.wrapping_mul(0x9e37_79b9));
        let pairs = noise.clone().flat_map(|word| [word; 2]);
        let words = noise.chain([0; 10_000]).chain(pairs).chain(0..3000);
        let state: Vec<u8> = words.flat_map(u32::to_le_bytes).collect();
        let mut copy = Vec::<u8>::new();
        while let Some(rest) = state.get(copy.len()..).filter(|rest| !rest.is_empty()) {
            let piece = Some(Piece::first(rest));
            let text = Order { serial: !0, model: !0, offset: !0, piece }.to_string();
            assert!(text.len() <= 2000);
            let buffer = &mut [0; PIECE_BYTES];
            let bytes = Order::parse(&text, buffer).and_then(|order| order.piece).map(Piece::bytes);
            assert!(bytes.is_some_and(|bytes| !bytes.is_empty()));
            copy.extend(bytes.unwrap_or_default());
        }
        assert!(copy == state);
    }

    #[test]
    fn a_malformed_piece_is_refused() {
        for text in ["x", "100000000", "1*", "0*1001", "0*1000 0", "1 0*ffffffffffffffff"] {
            assert!(Piece::parse(text, &mut [0; PIECE_BYTES]).is_none(), "{text}");
        }
    }
}
