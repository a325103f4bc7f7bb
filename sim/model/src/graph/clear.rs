//! The 3D class's clear of a linear colour target, which is how Mesa fills a buffer.

use std::ops::Range;

use super::context::Class;
use super::{Graph, Job};
use crate::memory::Port;
use crate::transfer::{Pick, Remap, Surface, Transfer};
use crate::words::{bit, bits};

/// The methods of the first colour target. Each further one is `TARGET_STRIDE` higher.
const TARGET_ADDRESS: u32 = 0x800;
const TARGET_PITCH: u32 = 0x808;
const TARGET_HEIGHT: u32 = 0x80c;
const TARGET_FORMAT: u32 = 0x810;
const TARGET_LAYOUT: u32 = 0x814;
const TARGET_FIRST_LAYER: u32 = 0x820;
const TARGET_STRIDE: u32 = 0x40;
const LINEAR: u32 = 12;

/// Each rectangle has one method for x, and the next for y.
const VIEWPORT: u32 = 0xc00;
const CLEAR_RECTANGLE: u32 = 0xd6c;
const SCISSOR: u32 = 0xe04;
const SCREEN: u32 = 0xff4;

const COLOUR: u32 = 0xd80;
const SCISSOR_ENABLE: u32 = 0xe00;
const CLEAR_CONTROL: u32 = 0x10f8;
const TARGETS: u32 = 0x121c;
const DEPTH_ENABLE: u32 = 0x1538;
const MULTISAMPLE_MODE: u32 = 0x15d0;
const WINDOW_CLIP_ENABLE: u32 = 0x194c;
const CLIP_ID_ENABLE: u32 = 0x197c;

/// Bits of `CLEAR_CONTROL`.
const USE_CLEAR_RECTANGLE: u32 = 4;
const USE_SCISSOR: u32 = 8;
const USE_VIEWPORT: u32 = 12;

/// A format whose components are stored as the clear colour gives them.
#[derive(Clone, Copy)]
struct Format {
    components: u32,
    bytes: usize,
    signed: bool,
}

impl Format {
    fn from_number(number: u32) -> Option<Self> {
        let (components, bytes) = match number {
            0xc0..=0xc2 => (4, 4),
            0xcb..=0xcd => (2, 4),
            0xe3..=0xe5 => (1, 4),
            0xc8 | 0xc9 => (4, 2),
            0xdc | 0xdd => (2, 2),
            0xf0 | 0xf1 => (1, 2),
            0xd8 | 0xd9 => (4, 1),
            0xec | 0xed => (2, 1),
            0xf5 | 0xf6 => (1, 1),
            _ => return None,
        };
        let signed = matches!(number, 0xc8 | 0xdc | 0xf0 | 0xd8 | 0xec | 0xf5);
        Some(Self { components, bytes, signed })
    }

    fn holds(self, value: u32) -> bool {
        let spare = 32 - 8 * self.bytes;
        match self.signed {
            true => (value << spare).cast_signed() >> spare == value.cast_signed(),
            false => value << spare >> spare == value,
        }
    }
}

impl Graph {
    pub(super) fn clear(&mut self, port: &mut Port<'_>, what: u32) {
        if !self.renders(Class::ThreeD) {
            return;
        }
        if bits(what, 1, 0) != 0 && bit(self.three_d(DEPTH_ENABLE), 0) {
            port.dropped("a clear of depth or stencil");
        }
        match self.colour_fill(what) {
            Ok(fill) => self.job = fill.map(Job::Transfer),
            Err(why) => port.dropped(format_args!("a clear {why}")),
        }
    }

    fn three_d(&self, method: u32) -> u32 {
        self.context.get(Class::ThreeD, method)
    }

    /// Gives nothing if there is no colour to clear, and fails with what the model lacks.
    fn colour_fill(&self, what: u32) -> Result<Option<Transfer>, &'static str> {
        let (mask, slot, targets) = (bits(what, 5, 2), bits(what, 9, 6), self.three_d(TARGETS));
        if mask == 0 || slot >= bits(targets, 3, 0).min(8) {
            return Ok(None);
        }
        let offset = bits(targets >> (3 * slot), 6, 4) * TARGET_STRIDE;
        let target = |method| self.three_d(method + offset);
        if target(TARGET_FORMAT) == 0 {
            return Ok(None);
        }
        if !bit(target(TARGET_LAYOUT), LINEAR) {
            return Err("of a tiled surface");
        }
        if bits(what, 25, 10) | target(TARGET_FIRST_LAYER) | self.three_d(MULTISAMPLE_MODE) != 0 {
            return Err("of a surface with layers or samples");
        }
        if bit(self.three_d(WINDOW_CLIP_ENABLE) | self.three_d(CLIP_ID_ENABLE), 0) {
            return Err("under window rectangles or clip ids");
        }
        let format = Format::from_number(target(TARGET_FORMAT));
        let picks = self.pixel(format.ok_or("in a format that needs conversion")?, mask)?;
        let (pitch, pixel_bytes) = (bits(target(TARGET_PITCH), 27, 0), picks.len() as u32);
        let x = self.extent(0, pitch / pixel_bytes);
        let y = self.extent(4, bits(target(TARGET_HEIGHT), 16, 0));
        let address = self.context.address(Class::ThreeD, TARGET_ADDRESS + offset);
        let corner = Surface { address, pitch }.at(y.start.into(), (x.start * pixel_bytes).into());
        let surface = Surface { address: corner, pitch };
        let remap = Remap { source_bytes: picks.len(), picks };
        let size = (x.len() as u32, y.len() as u32);
        Ok(Some(Transfer::new((surface, surface), size, Some(remap), None)))
    }

    /// The bytes of a cleared pixel. Components outside the mask keep theirs.
    fn pixel(&self, format: Format, mask: u32) -> Result<Vec<Pick>, &'static str> {
        let mut picks = Vec::new();
        for component in 0..format.components {
            let (value, cleared) = (self.three_d(COLOUR + 4 * component), bit(mask, component));
            if cleared && !format.holds(value) {
                return Err("to a colour that its format cannot hold");
            }
            for &byte in &value.to_le_bytes()[..format.bytes] {
                picks.push(if cleared { Pick::Constant(byte) } else { Pick::Source(picks.len()) });
            }
        }
        Ok(picks)
    }

    /// The pixels to clear along x (`axis` 0) or y (4), of a target that has `size` of them.
    fn extent(&self, axis: u32, size: u32) -> Range<u32> {
        let ends = |method| self.three_d(method + axis) & 0xffff..self.three_d(method + axis) >> 16;
        let start_and_length = |method| ends(method).start..ends(method).start + ends(method).end;
        let uses = |index| bit(self.three_d(CLEAR_CONTROL), index);
        let limits = [
            Some(start_and_length(SCREEN)),
            uses(USE_CLEAR_RECTANGLE).then(|| ends(CLEAR_RECTANGLE)),
            (uses(USE_SCISSOR) && bit(self.three_d(SCISSOR_ENABLE), 0)).then(|| ends(SCISSOR)),
            uses(USE_VIEWPORT).then(|| start_and_length(VIEWPORT)),
        ];
        limits.into_iter().flatten().fold(0..size, |a, b| a.start.max(b.start)..a.end.min(b.end))
    }
}
