//! The condition code, which tells of a result and carries arithmetic from word to word.

use crate::lanes::{Lanes, Mask, mask_where, merge};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flags {
    pub zero: Mask,
    pub sign: Mask,
    pub carry: Mask,
    pub overflow: Mask,
}

/// One of the 24 tests of the flags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FlagTest(u8);

impl Flags {
    pub fn of_integers(values: &Lanes) -> Self {
        let zero = mask_where(|lane| values[lane] == 0);
        Self { zero, sign: mask_where(|lane| values[lane].cast_signed() < 0), ..Self::default() }
    }

    /// A NaN sets both the zero and the sign flag.
    pub fn of_floats(values: &Lanes<f64>) -> Self {
        let unordered = mask_where(|lane| values[lane].is_nan());
        let zero = unordered | mask_where(|lane| values[lane] == 0.0);
        Self { zero, sign: unordered | mask_where(|lane| values[lane] < 0.0), ..Self::default() }
    }

    /// In the order in which a register holds them.
    pub fn each(&mut self) -> [&mut Mask; 4] {
        [&mut self.zero, &mut self.sign, &mut self.carry, &mut self.overflow]
    }

    pub fn update(&mut self, mask: Mask, mut new: Self) {
        for (old, new) in self.each().into_iter().zip(new.each()) {
            *old = merge(*old, *new, mask);
        }
    }

    pub fn pass(self, test: FlagTest) -> Mask {
        let Self { zero, sign, carry, overflow } = self;
        // Each test has its opposite at the other end of its group.
        let (index, opposite) = match test.0 {
            code @ (8..16 | 20..) => ((code ^ 7) & 0x17, Mask::MAX),
            code => (code, 0),
        };
        let passed = match index {
            0 => 0,
            1 => (sign & !zero) ^ overflow,
            2 => zero & !sign,
            3 => sign ^ (zero | overflow),
            4 => !zero & !(sign ^ overflow),
            5 => !zero,
            6 => !(sign ^ overflow),
            7 => !zero | !sign,
            16 => !overflow,
            17 => !carry,
            18 => !sign,
            _ => zero | !carry,
        };
        passed ^ opposite
    }
}

impl FlagTest {
    pub fn new(code: u32) -> Option<Self> {
        (code < 24).then_some(Self(code as u8))
    }

    pub fn always(self) -> bool {
        self.0 == 15
    }
}
