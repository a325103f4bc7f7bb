//! The M2MF class, 0x9039: linear copies from memory or from the pushbuffer.

use super::classes::Failed;
use super::context::Class;
use super::errors::{DataError, Error};
use super::{Graph, Job};
use crate::memory::Port;
use crate::transfer::{Query, Surface, Transfer};
use crate::words::bit;

const TARGET: u32 = 0x238;
const EXECUTE: u32 = 0x300;
const DATA: u32 = 0x304;
const SOURCE: u32 = 0x30c;
const SOURCE_PITCH: u32 = 0x314;
const TARGET_PITCH: u32 = 0x318;
const LINE_BYTES: u32 = 0x31c;
const LINES: u32 = 0x320;
const QUERY_ADDRESS: u32 = 0x32c;
const QUERY_VALUE: u32 = 0x334;

/// Bits of `EXECUTE`.
const INLINE: u32 = 0;
const SOURCE_LINEAR: u32 = 4;
const TARGET_LINEAR: u32 = 8;
const QUERY: u32 = 13;
const QUERY_SHORT: u32 = 20;

impl Graph {
    pub(super) fn m2mf(
        &mut self,
        port: &mut Port<'_>,
        method: u32,
        data: u32,
    ) -> Result<(), Failed> {
        match method {
            EXECUTE => self.start_transfer(port, data),
            DATA => self.inline_word(port, data),
            _ => Ok(()),
        }
    }

    fn m2mf_state(&self, method: u32) -> u32 {
        self.context.get(Class::M2mf, method)
    }

    fn surface(&self, address: u32, pitch: u32) -> Surface {
        Surface {
            address: self.context.address(Class::M2mf, address),
            pitch: self.m2mf_state(pitch),
        }
    }

    fn transfer_bytes(&self) -> u64 {
        u64::from(self.m2mf_state(LINE_BYTES)) * u64::from(self.m2mf_state(LINES))
    }

    fn transfer_query(&self) -> Option<Query> {
        let flags = self.m2mf_state(EXECUTE);
        bit(flags, QUERY).then(|| Query {
            address: self.context.address(Class::M2mf, QUERY_ADDRESS),
            value: self.m2mf_state(QUERY_VALUE),
            short: bit(flags, QUERY_SHORT),
        })
    }

    fn start_transfer(&mut self, port: &mut Port<'_>, flags: u32) -> Result<(), Failed> {
        let inline = bit(flags, INLINE);
        let unfinished = self.context.inline_bytes_left() != 0;
        self.context.set_inline_bytes_left(0);
        if unfinished {
            return Err(Error::TooLittleInlineData.into());
        }
        if !bit(flags, TARGET_LINEAR) || !(inline || bit(flags, SOURCE_LINEAR)) {
            port.dropped("a tiled copy");
            return Err(DataError::InvalidEnum.into());
        }
        if inline && self.transfer_bytes() != 0 {
            self.context.set_inline_bytes_left(self.transfer_bytes());
        } else {
            let sides = (self.surface(SOURCE, SOURCE_PITCH), self.surface(TARGET, TARGET_PITCH));
            let lines = if self.renders(Class::M2mf) { self.m2mf_state(LINES) } else { 0 };
            let size = (self.m2mf_state(LINE_BYTES), lines);
            self.job = Some(Job::Transfer(Transfer::new(sides, size, None, self.transfer_query())));
        }
        Ok(())
    }

    fn inline_word(&mut self, port: &mut Port<'_>, data: u32) -> Result<(), Failed> {
        let (total, mut left) = (self.transfer_bytes(), self.context.inline_bytes_left());
        if !(1..=total).contains(&left) {
            return Err(Error::TooMuchInlineData.into());
        }
        let target = self.surface(TARGET, TARGET_PITCH);
        let line_bytes = u64::from(self.m2mf_state(LINE_BYTES));
        let mut bytes = &data.to_le_bytes()[..left.min(4) as usize];
        while !bytes.is_empty() {
            let (line, offset) = ((total - left) / line_bytes, (total - left) % line_bytes);
            let (piece, rest) = bytes.split_at(bytes.len().min((line_bytes - offset) as usize));
            if self.renders(Class::M2mf) {
                port.write(target.at(line, offset), piece)?;
                port.counters().bytes_copied += piece.len() as u64;
            }
            (bytes, left) = (rest, left - piece.len() as u64);
        }
        self.context.set_inline_bytes_left(left);
        if let Some(query) = self.transfer_query().filter(|_| left == 0) {
            port.release(query.address, query.value, query.short)?;
        }
        Ok(())
    }
}
