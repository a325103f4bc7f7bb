//! A linear copy or fill in progress, for M2MF, clears and the copy engine.

use crate::memory::{Fault, PAGE, Port};
use crate::work::Budget;

const COPIED_BYTES_PER_COST: u64 = 32;
const FILL_COST_PER_PAGE: u64 = 16;

/// One side of a transfer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Surface {
    pub address: u64,
    /// From one line to the next.
    pub pitch: u32,
}

impl Surface {
    pub fn at(self, line: u64, offset: u64) -> u64 {
        self.address.wrapping_add(line.wrapping_mul(self.pitch.into())).wrapping_add(offset)
    }
}

/// Where one byte of a destination element comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pick {
    /// This byte of the source element.
    Source(usize),
    Constant(u8),
}

/// How each element is rearranged. Both sides of one have 1 to 16 bytes.
#[derive(Debug)]
pub(crate) struct Remap {
    pub source_bytes: usize,
    pub picks: Vec<Pick>,
}

impl Remap {
    pub fn reads_source(&self) -> bool {
        self.picks.iter().any(|pick| matches!(pick, Pick::Source(_)))
    }

    /// The byte that it writes everywhere, if it is that simple.
    fn uniform(&self) -> Option<u8> {
        match self.picks.first() {
            Some(&first @ Pick::Constant(byte)) if self.picks.iter().all(|&p| p == first) => {
                Some(byte)
            }
            _ => None,
        }
    }
}

/// A semaphore to release when a transfer is done.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Query {
    pub address: u64,
    pub value: u32,
    pub short: bool,
}

#[derive(Debug)]
pub(crate) struct Transfer {
    source: Surface,
    target: Surface,
    /// Bytes written in each line.
    line_bytes: u64,
    lines: u64,
    remap: Option<Remap>,
    query: Option<Query>,
    line: u64,
    /// Bytes written in the current line.
    offset: u64,
}

impl Transfer {
    /// `width` counts bytes, or elements if there is a remap.
    pub fn new(
        (source, target): (Surface, Surface),
        (width, lines): (u32, u32),
        remap: Option<Remap>,
        query: Option<Query>,
    ) -> Self {
        let mut line_bytes = u64::from(width) * remap.as_ref().map_or(1, |r| r.picks.len() as u64);
        let mut lines = if width == 0 { 0 } else { u64::from(lines) };
        let is_fill = remap.as_ref().is_some_and(|remap| remap.uniform().is_some());
        // Lines that touch are one stretch, so that a fill can take whole big pages.
        if is_fill && u64::from(target.pitch) == line_bytes && lines > 1 {
            (line_bytes, lines) = (line_bytes * lines, 1);
        }
        Self { source, target, line_bytes, lines, remap, query, line: 0, offset: 0 }
    }

    /// Returns whether it is done.
    pub fn run(&mut self, port: &mut Port<'_>, budget: &mut Budget) -> Result<bool, Fault> {
        let mut buffer = [0; PAGE as usize];
        let fill = self.remap.as_ref().and_then(Remap::uniform);
        budget.spend(1);
        while self.line < self.lines {
            let target = self.target.at(self.line, self.offset);
            let left = self.line_bytes - self.offset;
            let written;
            if let Some(byte) = fill {
                written = port.fill_page(target, left, byte)?;
                port.counters().bytes_filled += written;
                budget.spend(FILL_COST_PER_PAGE);
            } else {
                let piece = self.fetch(port, &mut buffer[..left.min(PAGE) as usize])?;
                port.write(target, piece)?;
                written = piece.len() as u64;
                match self.remap.as_ref().is_none_or(Remap::reads_source) {
                    true => port.counters().bytes_copied += written,
                    false => port.counters().bytes_filled += written,
                }
                budget.spend(written.div_ceil(COPIED_BYTES_PER_COST) + 1);
            }
            self.offset += written;
            if self.offset == self.line_bytes {
                (self.line, self.offset) = (self.line + 1, 0);
            }
            if budget.left() == 0 {
                return Ok(false);
            }
        }
        if let Some(query) = self.query {
            port.release(query.address, query.value, query.short)?;
        }
        Ok(true)
    }

    /// Produces the next bytes of the destination, at the start of `buffer`.
    fn fetch<'b>(&self, port: &mut Port<'_>, buffer: &'b mut [u8]) -> Result<&'b [u8], Fault> {
        let Some(remap) = &self.remap else {
            port.read(self.source.at(self.line, self.offset), buffer)?;
            return Ok(buffer);
        };
        let mut source = [0; PAGE as usize];
        let (from, to) = (remap.source_bytes, remap.picks.len());
        let elements = (buffer.len() / to).min(source.len() / from);
        if remap.reads_source() {
            let address = self.source.at(self.line, self.offset / to as u64 * from as u64);
            port.read(address, &mut source[..elements * from])?;
        }
        let buffer = &mut buffer[..elements * to];
        for (element, source) in buffer.chunks_mut(to).zip(source.chunks(from)) {
            for (byte, &pick) in element.iter_mut().zip(&remap.picks) {
                *byte = match pick {
                    Pick::Source(index) => source.get(index).copied().unwrap_or(0),
                    Pick::Constant(constant) => constant,
                };
            }
        }
        Ok(buffer)
    }
}
