//! The video instructions, as NVIDIA's PTX manual defines them.

use crate::isa::{Field, Finish, Packed, Video, VideoOp};

impl Field {
    pub(crate) fn read(self, word: u32) -> i128 {
        let top = word >> self.shift << (32 - self.bits);
        if self.signed {
            (top.cast_signed() >> (32 - self.bits)).into()
        } else {
            (top >> (32 - self.bits)).into()
        }
    }

    fn clamp_if(self, saturate: bool, value: i128) -> i128 {
        let least = if self.signed { -1 << (self.bits - 1) } else { 0 };
        if saturate { value.clamp(least, least + (1 << self.bits) - 1) } else { value }
    }

    fn merge(self, word: u32, value: i128) -> u32 {
        let mask = u32::MAX >> (32 - self.bits) << self.shift;
        word & !mask | (value as u32) << self.shift & mask
    }
}

/// One lane's result.
pub(crate) fn compute(video: Video, a: u32, b: u32, c: u32) -> u32 {
    match video {
        Video::Scalar { op, inputs, result, saturate, finish } => {
            let value = result.clamp_if(saturate, apply(op, inputs[0].read(a), inputs[1].read(b)));
            match finish {
                Finish::Merge => result.merge(c, value),
                Finish::Add => c.wrapping_add(value as u32),
                Finish::Min => value.min(result.read(c)) as u32,
                Finish::Max => value.max(result.read(c)) as u32,
            }
        }
        Video::MultiplyAdd { inputs, negate, shift, saturate } => {
            let signed = inputs[0].signed || inputs[1].signed || negate[0] != negate[1];
            let whole = Field { shift: 0, bits: 32, signed };
            let product = inputs[0].read(a) * inputs[1].read(b);
            let sum = apply(VideoOp::Add { negate }, product, whole.read(c));
            whole.clamp_if(saturate, sum >> shift) as u32
        }
        Video::Packed(packed) => elements(packed, [a, b], c),
    }
}

fn elements(packed: Packed, words: [u32; 2], c: u32) -> u32 {
    let Packed { op, bits, picks, signed, saturate, mask, accumulate } = packed;
    let count = 32 / bits;
    (0..count).filter(|element| mask >> element & 1 != 0).fold(c, |c, element| {
        let [a, b] = [0, 1].map(|input| {
            let pick = picks[input][usize::from(element)];
            let field = Field { shift: pick % count * bits, bits, signed: signed[input] };
            field.read(words[usize::from(pick >= count)])
        });
        let result = Field { shift: element * bits, bits, signed: signed[2] };
        let value = result.clamp_if(saturate, apply(op, a, b));
        if accumulate { c.wrapping_add(value as u32) } else { result.merge(c, value) }
    })
}

fn apply(op: VideoOp, a: i128, b: i128) -> i128 {
    let distance = |wrap| if wrap { b as u32 % 32 } else { (b as u32).min(32) };
    match op {
        VideoOp::Add { negate: [false, false] } => a + b,
        VideoOp::Add { negate: [false, true] } => a - b,
        VideoOp::Add { negate: [true, false] } => b - a,
        VideoOp::Add { negate: [true, true] } => a + b + 1,
        VideoOp::Average => (a + b + i128::from(a + b >= 0)) >> 1,
        VideoOp::Min => a.min(b),
        VideoOp::Max => a.max(b),
        VideoOp::AbsoluteDifference => (a - b).abs(),
        VideoOp::Set(condition) => condition.holds(Some(a.cmp(&b))).into(),
        VideoOp::ShiftLeft { wrap } => a << distance(wrap),
        VideoOp::ShiftRight { wrap } => a >> distance(wrap),
    }
}
