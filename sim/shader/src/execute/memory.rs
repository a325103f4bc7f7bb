//! Executes loads, stores and atomic operations.

use super::{Block, Executor};
use crate::access::{Access, Direction, MAX_WORDS, Port, unpack};
use crate::alu::float::flush_if;
use crate::alu::integer::sortable;
use crate::fault::Outcome;
use crate::isa::{Atomic, Instruction, Load, MemoryOp, Operand, Register, Space, Width};
use crate::lanes::{LANES, Lanes, Mask, lanes_of, per_lane};

impl Executor<'_> {
    pub(super) fn addresses(
        &mut self,
        base: Operand,
        space: Space,
        offset: i32,
    ) -> Outcome<Lanes<u64>> {
        if space == (Space::Generic { wide: true }) {
            let bases = self.pair(base)?;
            Ok(per_lane(|lane| bases[lane].wrapping_add_signed(offset.into())))
        } else {
            let bases = self.word(base)?;
            Ok(per_lane(|lane| bases[lane].wrapping_add_signed(offset).into()))
        }
    }

    pub(super) fn access(
        &mut self,
        instruction: &Instruction,
        op: MemoryOp,
        space: Space,
        width: Width,
        addresses: &Lanes<u64>,
        mask: Mask,
    ) -> Outcome {
        let target = instruction.target;
        let load =
            Access { direction: Direction::Load, addresses, mask, bytes: width.bytes.into() };
        let words = &mut [[0; LANES]; MAX_WORDS][..width.words()];
        match op {
            MemoryOp::Load | MemoryOp::LoadLocked(_) => {
                self.port().transfer(space, load, words)?;
                self.set_loaded(target, width, words, mask);
            }
            MemoryOp::Store | MemoryOp::StoreUnlocked => {
                for (index, word) in words.iter_mut().enumerate() {
                    *word = *self.warp.registers.get(target.word(index));
                }
                self.port().transfer(
                    space,
                    Access { direction: Direction::Store, ..load },
                    words,
                )?;
            }
            MemoryOp::Atomic(atomic) => {
                let [_, b, c] = instruction.operands;
                let operands = [self.pair(b)?, self.pair(c)?];
                self.atomic(atomic, space, load, &operands, words)?;
                self.set_loaded(target, width, words, mask);
            }
        }
        let mut set_locked =
            |lane: usize, locked| self.block.shared.set_locked(addresses[lane] as u32, locked);
        match op {
            MemoryOp::LoadLocked(predicate) => {
                let winners = lanes_of(mask).filter(|&lane| !set_locked(lane, true));
                let winners = winners.fold(0, |winners, lane| winners | 1 << lane);
                self.warp.registers.set_predicate(predicate, mask, winners);
            }
            MemoryOp::StoreUnlocked => lanes_of(mask).for_each(|lane| _ = set_locked(lane, false)),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn load_pair(
        &mut self,
        instruction: &Instruction,
        loads: [Load; 2],
        mask: Mask,
    ) -> Outcome {
        let mut addresses = [[0; LANES]; 2];
        for ((addresses, load), base) in addresses.iter_mut().zip(loads).zip(instruction.operands) {
            *addresses = self.addresses(base, load.space, load.offset.into())?;
        }
        for (addresses, Load { target, space, width, .. }) in addresses.iter().zip(loads) {
            let half = Instruction { target, ..*instruction };
            self.access(&half, MemoryOp::Load, space, width, addresses, mask)?;
        }
        Ok(())
    }

    /// `places` holds each lane's bank and offset.
    pub(super) fn load_constants(
        &mut self,
        target: Register,
        width: Width,
        places: &Lanes<(u8, u16)>,
        mask: Mask,
    ) -> Outcome {
        let Block { constants, config, .. } = &mut *self.block;
        let words = &mut [[0; LANES]; MAX_WORDS][..width.words()];
        for lane in lanes_of(mask) {
            let bytes = constants.read(config, self.memory, places[lane], width.bytes.into())?;
            unpack(bytes, words, lane);
        }
        self.set_loaded(target, width, words, mask);
        Ok(())
    }

    /// Updates memory lane by lane, and leaves the old values in `old`.
    fn atomic(
        &mut self,
        atomic: Atomic,
        space: Space,
        load: Access,
        [b, c]: &[Lanes<u64>; 2],
        old: &mut [Lanes],
    ) -> Outcome {
        let mut port = self.port();
        let new = &mut [[0; LANES]; 2][..old.len()];
        let significant = u64::MAX >> (64 - 8 * load.bytes);
        for lane in lanes_of(load.mask) {
            let load = Access { mask: 1 << lane, ..load };
            port.transfer(space, load, old)?;
            let value = old.iter().rfold(0, |value, word| value << 32 | u64::from(word[lane]));
            let value = combine(atomic, value, b[lane] & significant, c[lane]);
            for (index, word) in new.iter_mut().enumerate() {
                word[lane] = (value >> (32 * index)) as u32;
            }
            port.transfer(space, Access { direction: Direction::Store, ..load }, new)?;
        }
        Ok(())
    }

    fn set_loaded(&mut self, target: Register, width: Width, words: &mut [Lanes], mask: Mask) {
        for (index, word) in words.iter_mut().enumerate() {
            if width.signed {
                let spare = 32 - 8 * u32::from(width.bytes);
                *word = word.map(|value| ((value << spare) as i32 >> spare) as u32);
            }
            self.warp.registers.set(target.word(index), mask, word);
        }
    }

    fn port(&mut self) -> Port<'_> {
        let Block { shared, config, .. } = &mut *self.block;
        Port { memory: self.memory, shared, config, warp: self.index }
    }
}

/// The value that an atomic operation leaves in memory. The caller cuts it to size.
fn combine(atomic: Atomic, old: u64, b: u64, c: u64) -> u64 {
    let float = |bits: u64| flush_if(true, f32::from_bits(bits as u32));
    let rank = |value: u64, signed| sortable(value as u32, signed);
    match atomic {
        Atomic::Add => old.wrapping_add(b),
        Atomic::AddFloat => flush_if(true, float(old) + float(b)).to_bits().into(),
        Atomic::Min { signed } => std::cmp::min_by_key(old, b, |&value| rank(value, signed)),
        Atomic::Max { signed } => std::cmp::max_by_key(old, b, |&value| rank(value, signed)),
        Atomic::Increment if old >= b => 0,
        Atomic::Increment => old + 1,
        Atomic::Decrement if old == 0 || old > b => b,
        Atomic::Decrement => old - 1,
        Atomic::Logic(logic) => logic.apply(old as u32, b as u32).into(),
        Atomic::Exchange => b,
        Atomic::CompareAndSwap if old == b => c,
        Atomic::CompareAndSwap => old,
    }
}
