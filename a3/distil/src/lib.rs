//! Turns a recording of a driver's start into a profile. Needs neither Xen nor Linux.
//!
//! The rules follow nouveau's source for the GF100. They recognise its parts by the registers
//! that it touches, and hold none of the values that it writes.
#![forbid(unsafe_code)]

mod context;
mod error;
mod registers;
mod scratch;
mod stages;
#[cfg(test)]
mod tests;

use gxen_profile::{Board, Contents};

pub use context::Context;
pub use error::Error;
use scratch::Scratch;

/// The chip field of register 0, and its value on the one chip that these rules cover.
const CHIP_MASK: u32 = 0x1ff0_0000;
const CHIP_GF100: u32 = 0x0c00_0000;

/// The direction and width of an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A 32-bit read.
    Read,
    /// A 32-bit write.
    Write,
    /// An 8-bit read.
    ReadByte,
    /// An 8-bit write.
    WriteByte,
}

/// One access to BAR0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Its direction and width.
    pub kind: Kind,
    /// The offset in BAR0.
    pub register: u32,
    /// The value read or written.
    pub value: u32,
    /// When it happened. Only the POST is replayed at its recorded pace.
    pub microseconds: u64,
}

impl Access {
    /// A 32-bit read at no particular time.
    pub fn read(register: u32, value: u32) -> Self {
        Self { kind: Kind::Read, register, value, microseconds: 0 }
    }

    /// A 32-bit write at no particular time.
    pub fn write(register: u32, value: u32) -> Self {
        Self { kind: Kind::Write, register, value, microseconds: 0 }
    }

    fn reads(&self, register: u32) -> bool {
        self.kind == Kind::Read && self.register == register
    }

    fn writes(&self, register: u32) -> bool {
        self.kind == Kind::Write && self.register == register
    }
}

/// What a driver did to bring a board up, and what came of it.
#[derive(Clone, Debug)]
pub struct Recording {
    /// The board, from [`Board::probe`].
    pub board: Board,
    /// Every access to BAR0, in order, until both copy engine 0 and PGRAPH run.
    pub accesses: Vec<Access>,
    /// The graphics context of a channel that has not run yet.
    pub context: Context,
}

/// The profile file for a recording.
pub fn distil(recording: &Recording) -> Result<Vec<u8>, Error> {
    let Recording { board, accesses, context } = recording;
    if board.chip_id & CHIP_MASK != CHIP_GF100 {
        return Err(Error::Chip { id: board.chip_id });
    }
    let (post, rest) = stages::split_post(accesses);
    let (before_graph, graph) = stages::split_graph(rest)?;
    let scratch = Scratch::plan(board, before_graph)?;
    let contents = Contents {
        board: *board,
        scratch_bytes: scratch.bytes,
        buffers: context.buffers(board)?,
        steps: [
            stages::post(post, &scratch),
            stages::board(before_graph, &scratch),
            stages::copy(rest)?,
            stages::graph(graph, &scratch, context.image.len()),
        ],
        mmio_list: context.patches()?,
        golden: context.golden(),
    };
    Ok(contents.to_bytes()?)
}
