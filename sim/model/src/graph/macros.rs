//! The macro unit, which sits between PFIFO and the classes and turns one method into many.

use super::Graph;
use super::context::{Class, MACRO_CODE_WORDS};
use super::errors::{Error, MacroError};
use crate::engine::Method;
use crate::memory::{Fault, Port};
use crate::words::{self, bit, bits};
use crate::work::{Budget, WORD_COST};

const UPLOAD_POSITION: u32 = 0x114;
const UPLOAD_DATA: u32 = 0x118;
const BIND_INDEX: u32 = 0x11c;
const BIND_START: u32 = 0x120;
/// Each macro has two methods from here on: one calls it, and the next gives a parameter.
const FIRST_CALL: u32 = 0x3800;
/// All classes share the unit. This one's state holds the upload position and bind index.
const KEEPER: Class = Class::ThreeD;

/// Kinds of instruction.
const ARITHMETIC: u32 = 0;
const ADD_IMMEDIATE: u32 = 1;
const INSERT: u32 = 2;
const EXTRACT_FROM_REGISTER: u32 = 3;
const EXTRACT_TO_REGISTER: u32 = 4;
const READ_STATE: u32 = 5;
const BRANCH: u32 = 7;
/// The bit that ends the macro, after one more instruction.
const EXIT_BIT: u32 = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Idle,
    Running,
    NeedsParameter,
}

/// What happens after the instruction in a delay slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Delayed {
    Jump(u32),
    Exit,
}

/// The state of a macro call.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Call {
    phase: Phase,
    subchannel: u32,
    position: u32,
    delayed: Option<Delayed>,
    carry: bool,
    /// The next method / 4 in bits 11:0, and its increment in 17:12.
    target: u32,
    registers: [u32; 8],
    parameter: Option<u32>,
}

impl Call {
    pub fn running(&self) -> bool {
        self.phase == Phase::Running
    }

    pub fn save(&self, bytes: &mut [u8]) {
        let (delayed, jump) = match self.delayed {
            None => (0, 0),
            Some(Delayed::Exit) => (1, 0),
            Some(Delayed::Jump(to)) => (2, to),
        };
        let (waiting, carry) = ((self.phase == Phase::NeedsParameter).into(), self.carry.into());
        let fields = [waiting, self.subchannel, self.position, delayed, jump, carry, self.target];
        for (index, &word) in self.registers.iter().chain(&fields).enumerate() {
            words::set(bytes, index * 4, word);
        }
    }

    pub fn load(bytes: &[u8]) -> Self {
        let word = |index: usize| words::get(bytes, index * 4);
        let [waiting, subchannel, position, delayed, jump, carry, target] =
            std::array::from_fn(|index| word(8 + index));
        Self {
            phase: if waiting == 0 { Phase::Idle } else { Phase::NeedsParameter },
            subchannel: subchannel % 8,
            position: position % MACRO_CODE_WORDS,
            delayed: match delayed {
                0 => None,
                1 => Some(Delayed::Exit),
                _ => Some(Delayed::Jump(jump % MACRO_CODE_WORDS)),
            },
            carry: carry != 0,
            target,
            registers: std::array::from_fn(word),
            parameter: None,
        }
    }

    /// The register whose number is in the three bits of `word` from `low` up.
    fn operand(&self, word: u32, low: u32) -> u32 {
        match bits(word, low + 2, low) {
            0 => 0,
            index => self.registers[index as usize],
        }
    }

    /// Executes one instruction, and gives the method that it sends. `state` reads a method's
    /// last value.
    fn execute(
        &mut self,
        word: u32,
        state: impl Fn(u32) -> u32,
    ) -> Result<Option<Method>, MacroError> {
        if word & 7 == BRANCH {
            return self.branch(word).map(|()| None);
        }
        let action = bits(word, 6, 4);
        let parameter = match (action, self.parameter.take()) {
            (0 | 3 | 5 | 6, None) => {
                self.phase = Phase::NeedsParameter;
                return Ok(None);
            }
            (_, parameter) => parameter.unwrap_or(0),
        };
        let result = self.evaluate(word, state)?;
        // What the register gets, whether the result picks the next method, and what is sent.
        let (kept, aims, sent) = match action {
            0 => (parameter, false, None),
            1 => (result, false, None),
            2 => (result, true, None),
            3 => (parameter, false, Some(result)),
            4 => (result, false, Some(result)),
            5 => (parameter, true, None),
            6 => (result, true, Some(parameter)),
            _ => (result, true, Some(bits(result, 17, 12))),
        };
        self.registers[bits(word, 10, 8) as usize] = kept;
        if aims {
            self.target = result;
        }
        match self.delayed.take() {
            Some(Delayed::Jump(to)) => self.position = to,
            Some(Delayed::Exit) => self.phase = Phase::Idle,
            None => self.fall_through(word),
        }
        Ok(sent.map(|data| self.send(data)))
    }

    fn send(&mut self, data: u32) -> Method {
        let method = bits(self.target, 11, 0);
        self.target = self.target & !0xfff | (method + bits(self.target, 17, 12)) & 0xfff;
        Method { subchannel: self.subchannel, address: method * 4, data }
    }

    fn fall_through(&mut self, word: u32) {
        self.position = (self.position + 1) % MACRO_CODE_WORDS;
        self.delayed = bit(word, EXIT_BIT).then_some(Delayed::Exit);
    }

    fn branch(&mut self, word: u32) -> Result<(), MacroError> {
        if self.delayed.is_some() {
            return Err(MacroError::DoubleBranch);
        }
        let (if_non_zero, skips_delay_slot) = (bit(word, 4), bit(word, 5));
        let to = self.position.wrapping_add(immediate(word)) % MACRO_CODE_WORDS;
        self.fall_through(word);
        if (self.operand(word, 11) != 0) == if_non_zero {
            if skips_delay_slot {
                (self.position, self.delayed) = (to, None);
            } else {
                self.delayed = Some(Delayed::Jump(to));
            }
        }
        Ok(())
    }

    fn evaluate(&mut self, word: u32, state: impl Fn(u32) -> u32) -> Result<u32, MacroError> {
        let (a, b) = (self.operand(word, 11), self.operand(word, 14));
        let (from, to) = (bits(word, 21, 17), bits(word, 31, 27));
        let mask = (1 << bits(word, 26, 22)) - 1;
        let field = |from: u32, to: u32| (b.unbounded_shr(from) & mask).unbounded_shl(to);
        Ok(match word & 7 {
            ARITHMETIC => self.arithmetic(from, a, b)?,
            ADD_IMMEDIATE => a.wrapping_add(immediate(word)),
            INSERT => a & !(mask << to) | field(from, to),
            EXTRACT_FROM_REGISTER => field(a, to),
            EXTRACT_TO_REGISTER => field(from, a),
            READ_STATE => state(bits(a.wrapping_add(immediate(word)), 11, 0) * 4),
            _ => return Err(MacroError::IllegalOpcode),
        })
    }

    fn arithmetic(&mut self, operation: u32, a: u32, b: u32) -> Result<u32, MacroError> {
        let (result, carry) = match operation {
            0 => a.overflowing_add(b),
            1 => a.carrying_add(b, self.carry),
            2 => a.overflowing_sub(b),
            3 => a.borrowing_sub(b, self.carry),
            8 => (a ^ b, self.carry),
            9 => (a | b, self.carry),
            10 => (a & b, self.carry),
            11 => (a & !b, self.carry),
            12 => (!(a & b), self.carry),
            _ => return Err(MacroError::IllegalOpcode),
        };
        self.carry = carry;
        Ok(result)
    }
}

fn immediate(word: u32) -> u32 {
    (word.cast_signed() >> 14).cast_unsigned()
}

impl Graph {
    /// Takes a method from PFIFO.
    pub(super) fn front_end(&mut self, port: &mut Port<'_>, method: Method) -> Result<(), Fault> {
        let Method { subchannel, address, data } = method;
        self.current = method;
        let context = &mut self.context;
        let is_parameter = address >= FIRST_CALL && !address.is_multiple_of(8);
        match (context.call.phase == Phase::NeedsParameter, is_parameter, address) {
            (true, true, _) => {
                (context.call.phase, context.call.parameter) = (Phase::Running, Some(data));
            }
            (true, false, _) => self.abort_macro(port, MacroError::TooFewParameters),
            (false, true, _) => self.abort_macro(port, MacroError::TooManyParameters),
            (.., FIRST_CALL..) => {
                let position = context.macro_start((address - FIRST_CALL) / 8) % MACRO_CODE_WORDS;
                context.call =
                    Call { phase: Phase::Running, subchannel, position, ..Call::default() };
                context.call.registers[1] = data;
            }
            (.., UPLOAD_POSITION | BIND_INDEX) => _ = context.set(KEEPER, address, data),
            (.., UPLOAD_DATA) => {
                let position = context.get(KEEPER, UPLOAD_POSITION);
                context.set_macro_code(position, data);
                context.set(KEEPER, UPLOAD_POSITION, position.wrapping_add(1));
            }
            (.., BIND_START) => {
                let index = context.get(KEEPER, BIND_INDEX);
                context.set_macro_start(index, data);
                context.set(KEEPER, BIND_INDEX, index.wrapping_add(1));
            }
            _ => return self.dispatch(port, method),
        }
        Ok(())
    }

    /// Executes one instruction of the running macro.
    pub(super) fn run_macro(
        &mut self,
        port: &mut Port<'_>,
        budget: &mut Budget,
    ) -> Result<(), Fault> {
        budget.spend(WORD_COST);
        let mut call = std::mem::take(&mut self.context.call);
        let class = self.class_of(call.subchannel);
        let state = |method| class.map_or(0, |class| self.context.get(class, method));
        let outcome = call.execute(self.context.macro_code(call.position), state);
        self.context.call = call;
        match outcome {
            Ok(Some(method)) => self.dispatch(port, method)?,
            Ok(None) => {}
            Err(error) => self.abort_macro(port, error),
        }
        Ok(())
    }

    fn abort_macro(&mut self, port: &mut Port<'_>, error: MacroError) {
        let position = std::mem::take(&mut self.context.call).position;
        self.errors.locate_macro(position, self.context.macro_code(position));
        self.raise(port, Error::Macro(error));
    }
}
