//! The 32-bit forms. Neither Mesa's compiler nor NVIDIA's emits them, but Mesa's library has some.

use super::float::FUNCTIONS;
use super::{GRAPHICS, NONE, ROUNDINGS, Word, control, misc, video};
use crate::isa::{
    Adder, Condition, Control, Conversion, FloatModifiers, FloatOp, Instruction, IntegerOp, Logic,
    MemoryOp, Number, Op, Operand, Predicate, Region, Rounding, SetOutput, Sign, Space, Test,
    Width,
};

pub(super) fn decode(word: Word, pc: u32) -> Option<Instruction> {
    let binary = |op, b| Some(word.instruction(op, [word.operand(20), b, NONE]));
    // The first is a register or a constant. Bit 7 chooses a signed byte instead.
    let plain_b = operand(word, 8, 26);
    let byte = (word.signed_field(8, 2) << 6) as u32 | word.field(26, 6);
    let integer_b = if word.bit(7) { Operand::Immediate(byte) } else { plain_b };
    let integer = |op| binary(Op::Integer(op), integer_b);
    let multiply = |bit| IntegerOp::MultiplyAdd {
        signed: [word.bit(bit); 2],
        high: false,
        adder: Adder::default(),
    };
    // C takes the place of the guard.
    let ternary = |op, b, c| Some(word.instruction(op, [word.operand(20), b, c]).unguarded());
    match word.field(0, 8) {
        0x08 if word.bit(8) => binary(video::short(word), word.operand(26)).map(|i| i.unguarded()),
        0x08 if word.bit(9) => {
            let op = match word.bit(31) {
                true => IntegerOp::ShiftRight { signed: true, wrap: false, reverse: false },
                false => IntegerOp::ShiftLeft { wrap: false },
            };
            binary(Op::Integer(op), Operand::Immediate(word.field(26, 5)))
        }
        0x08 => unary(word),
        0x18 if word.bit(8) => {
            let value = (word.signed_field(20, 12) as u32) << if word.bit(9) { 20 } else { 0 };
            binary(Op::Integer(IntegerOp::Move), Operand::Immediate(value))
        }
        0x18 | 0x88 | 0x98 if !word.bit(8) => Some(convert(word)),
        0x28 => binary(Op::Integer(IntegerOp::Move), operand(word, 8, 20)),
        0xa8 => binary(float(FloatOp::Multiply { scale: 0 }, Sign::default()), plain_b),
        0x48 | 0xc8 => {
            let condition = Condition(word.field(14, 3) as u8);
            binary(set(word, Test::Integer { condition, signed: true, extended: false }), integer_b)
        }
        0x58 | 0xd8 => word.unsupported("the short VMAD, whose addend is unknown"),
        0x49 | 0xc9 => binary(float(FloatOp::Add, negated(word.bit(7))), plain_b),
        0x59 | 0xd9 => {
            let condition = Condition((word.field(14, 3) << 1 | word.field(7, 1)) as u8);
            binary(set(word, Test::Float(condition, FloatModifiers::default())), plain_b)
        }
        0x19 | 0x99 => None,
        code if code & 0xf == 9 => word.unsupported(GRAPHICS),
        code if matches!(code & 0x2f, 0x0a | 0x0b) => Some(access(word)),
        0x2a | 0x6a | 0xaa | 0xea => integer(multiply(6)),
        0x2c | 0x6c | 0xac | 0xec => {
            integer(IntegerOp::Add(Adder { negate: [word.bit(6), false], ..Adder::default() }))
        }
        code if code & 0x1f == 0x1c => {
            let (bank, offset) = (word.field(5, 3) as u8, (elements(word) * 4) as u16);
            let width = Width { bytes: 4, signed: false };
            binary(Op::LoadConstant { bank, banked: false, width, offset }, NONE)
        }
        code if code & 0x1f == 0x0d => {
            ternary(Op::Integer(multiply(5)), operand(word, 6, 26), word.operand(8))
        }
        code if code & 0x1f == 0x1d => {
            integer(IntegerOp::Logic { logic: word.logic(5), invert: [false; 2] })
        }
        0x2e | 0x3e => None,
        code if code & 0xf == 0xe => {
            let op = float(FloatOp::MultiplyAdd, negated(word.bit(4)));
            match word.bit(5) {
                true => ternary(op, word.operand(26), operand(word, 6, 8)),
                false => ternary(op, operand(word, 6, 26), word.operand(8)),
            }
        }
        code if code & 0x1f == 0x1f => flow(word, pc),
        _ => None,
    }
}

/// The register at `at`, or that word of the constant bank that the two bits at `kind` choose.
fn operand(word: Word, kind: u32, at: u32) -> Operand {
    let constant = |bank| Operand::Constant { bank, offset: word.field(at, 6) as u16 * 4 };
    [word.operand(at), constant(0), constant(1), constant(16)][word.field(kind, 2) as usize]
}

fn negated(negate: bool) -> Sign {
    Sign { absolute: false, negate }
}

fn float(op: FloatOp, a: Sign) -> Op {
    let signs = [a, Sign::default(), Sign::default()];
    Op::Float(op, FloatModifiers { signs, ..FloatModifiers::default() })
}

fn set(word: Word, test: Test) -> Op {
    let output = SetOutput::Predicates(word.output_predicate(17), Predicate::TRUE);
    Op::Set { test, logic: Logic::And, with: Predicate::TRUE, output }
}

/// The instructions with one input or none, whose opcode is in the top bits.
fn unary(word: Word) -> Option<Instruction> {
    let op = match word.field(27, 5) << 3 {
        0x00 => Op::Nothing,
        0x10 => set(word, Test::Flags(word.flag_test(20)?)),
        0x18 => {
            let second = Predicate { negated: word.bit(24), ..word.output_predicate(14) };
            set(word, Test::Predicates(word.predicate(20), word.logic(25), second))
        }
        0x40 | 0x48 => misc::special(word.field(20, 8) as u8)?,
        opcode @ (0x50 | 0x58) => {
            let id = word.field(20, 4);
            let id = if word.bit(26) { Operand::Immediate(id) } else { word.operand(20) };
            let op = Op::Barrier { wait: opcode == 0x50, vote: Predicate::TRUE, reduction: None };
            return Some(word.instruction(op, [id, NONE, NONE]));
        }
        0x70 | 0x78 => {
            let op = float(FloatOp::ReduceRange, Sign::default());
            return Some(word.instruction(op, [NONE, word.operand(20), NONE]));
        }
        0x80..0xa0 | 0xc0..0xe0 => {
            let function = FloatOp::Function(FUNCTIONS[word.field(26, 3) as usize]);
            let op = float(function, Sign { absolute: word.bit(30), negate: false });
            return Some(word.instruction(op, [word.operand(20), NONE, NONE]));
        }
        _ => return None,
    };
    Some(word.bare(op))
}

fn convert(word: Word) -> Instruction {
    let integer = |wide, signed| {
        let bits = if wide { 32 } else { 16 };
        if word.bit(signed) { Number::Signed(bits) } else { Number::Unsigned(bits) }
    };
    let rounding = ROUNDINGS[word.field(20, 2) as usize];
    let (from, to, rounding) = match (word.field(0, 8), word.bit(9)) {
        (0x18, _) => (integer(word.bit(24), 9), integer(word.bit(21), 20), Rounding::Nearest),
        (0x88, false) => (integer(true, 24), Number::Float(32), rounding),
        (0x88, true) => (Number::Float(32), integer(true, 24), rounding),
        _ => (Number::Float(32), Number::Float(32), rounding),
    };
    let floats = word.field(0, 8) == 0x98;
    let conversion = Conversion {
        from,
        to,
        shift: 0,
        sign: word.sign(25, 22),
        rounding,
        integral: floats && word.bit(9),
        flush: false,
        saturate: floats && word.bit(24),
    };
    word.instruction(Op::Convert(conversion), [NONE, word.operand(26), NONE])
        .setting_flags(word.bit(23))
}

/// The offset of an access, in units of its size.
fn elements(word: Word) -> i32 {
    word.signed_field(26, 6) << 2 | word.field(8, 2) as i32
}

fn access(word: Word) -> Instruction {
    let space = match (word.bit(0), word.bit(6)) {
        (true, wide) => Space::Generic { wide },
        (false, true) => Space::Shared,
        (false, false) => Space::Local,
    };
    let op = if word.bit(4) { MemoryOp::Store } else { MemoryOp::Load };
    let width = Width { bytes: if word.bit(7) { 8 } else { 4 }, signed: false };
    let offset = elements(word) * i32::from(width.bytes);
    word.instruction(Op::Memory { op, space, width, offset }, [word.operand(20), NONE, NONE])
}

fn flow(word: Word, pc: u32) -> Option<Instruction> {
    let target = |low, bits| pc.wrapping_add_signed(4 + word.signed_field(low, bits) * 4);
    let control = match word.field(27, 5) << 3 {
        0x00..0x40 if word.bit(28) => Control::BranchTogether(target(14, 14)),
        0x00..0x40 => Control::Branch(target(14, 14)),
        0x40 | 0x48 => Control::Enter(Region::Branch, target(14, 14)),
        0x50 | 0x58 => Control::Call(target(6, 22)),
        0x80 => return Some(word.bare(Op::Breakpoint).unguarded()),
        0x88 => Control::Exit,
        0x90 => Control::Leave(Region::Function),
        _ => return None,
    };
    control::guarded(word, control)
}
