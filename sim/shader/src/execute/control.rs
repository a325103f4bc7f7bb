//! Executes jumps to computed targets, and barriers.

use super::{Block, Executor};
use crate::fault::Outcome;
use crate::isa::{Control, Instruction, Predicate, Reduction};
use crate::lanes::{LANES, Mask, lanes_of, mask_where};
use crate::shared::Tally;

impl Executor<'_> {
    /// Lanes whose target is not that of the first come back to this instruction later.
    pub(super) fn indirect(
        &mut self,
        instruction: &Instruction,
        control: Control,
        table: Option<(u8, u16)>,
        mask: Mask,
    ) -> Outcome {
        let mut distances = self.word(instruction.operands[0])?;
        if let Some((bank, offset)) = table {
            let Block { constants, config, .. } = &mut *self.block;
            for lane in lanes_of(mask) {
                let place = (bank, offset.wrapping_add(distances[lane] as u16));
                let bytes = constants.read(config, self.memory, place, 4)?;
                distances[lane] = bytes.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte));
            }
        }
        let distance = distances[mask.trailing_zeros() as usize];
        let lanes = mask & mask_where(|lane| distances[lane] == distance);
        let flow = &mut self.warp.flow;
        if lanes != mask {
            flow.pc = flow.pc.wrapping_sub(instruction.bytes.into());
        }
        flow.execute(control.moved(distance), lanes)
    }

    pub(super) fn barrier(
        &mut self,
        instruction: &Instruction,
        wait: bool,
        vote: Predicate,
        reduction: Option<Reduction>,
        mask: Mask,
    ) -> Outcome {
        let (lane, [id, threads, _]) = (mask.trailing_zeros() as usize, instruction.operands);
        let (id, threads) = (self.word(id)?[lane], self.word(threads)?[lane]);
        let ayes = mask & self.warp.registers.predicate(vote);
        let tally = Tally { ayes: ayes.count_ones(), threads: mask.count_ones() };
        self.block.barriers.arrive(self.index, id, threads, wait, tally);
        self.warp.reduction = reduction.map(|reduction| (reduction, mask));
        if self.block.barriers.runnable() & 1 << self.index != 0 {
            self.leave_barrier();
        }
        Ok(())
    }

    /// Gives a warp that may run the result of the barrier that it waited at, if it asked for one.
    pub fn leave_barrier(&mut self) {
        let Some((reduction, mask)) = self.warp.reduction.take() else { return };
        let Tally { ayes, threads } = self.block.barriers.tally(self.index);
        let registers = &mut self.warp.registers;
        let (output, carried) = match reduction {
            Reduction::Count(target) => return registers.set(target, mask, &[ayes; LANES]),
            Reduction::All(output) => (output, ayes == threads),
            Reduction::Any(output) => (output, ayes != 0),
        };
        registers.set_predicate(output, mask, if carried { mask } else { 0 });
    }
}
