//! Divergence: which lanes of a warp run, and where the others wait.
//!
//! Invariant: every lane that has not exited is active or in an entry of the stack, and the
//! stack is no deeper than its limit.

use crate::Cause;
use crate::fault::Outcome;
use crate::isa::{Control, Region};
use crate::lanes::Mask;

/// Lanes that will resume at `pc`: at the end of a region, or on the other side of a branch.
#[derive(Clone, Copy, Debug)]
struct Entry {
    region: Option<Region>,
    pc: u32,
    lanes: Mask,
}

#[derive(Clone, Debug)]
pub(crate) struct Flow {
    /// The offset of the next instruction in the code segment.
    pub pc: u32,
    active: Mask,
    stack: Vec<Entry>,
    limit: usize,
}

impl Flow {
    /// Its stack holds up to `limit` entries.
    pub fn new(limit: usize) -> Self {
        Self { pc: 0, active: 0, stack: Vec::new(), limit }
    }

    pub fn start(&mut self, pc: u32, lanes: Mask) {
        (self.pc, self.active) = (pc, lanes);
        self.stack.clear();
    }

    /// The lanes that run. None do once all have exited.
    pub fn active(&self) -> Mask {
        self.active
    }

    /// Executes `control` for `lanes`, which are active. `pc` is already past it.
    pub fn execute(&mut self, control: Control, lanes: Mask) -> Outcome {
        match control {
            Control::Branch(target) => {
                if lanes != self.active {
                    self.push(None, self.pc, self.active & !lanes)?;
                }
                (self.pc, self.active) = (target, lanes);
            }
            Control::BranchTogether(target) if lanes == self.active => self.pc = target,
            Control::BranchTogether(_) => {}
            Control::Call(target) => {
                self.push(Some(Region::Function), self.pc, lanes)?;
                self.pc = target;
            }
            Control::Enter(region, end) => self.push(Some(region), end, lanes)?,
            Control::Leave(region) => {
                let entry = self.stack.iter().rposition(|entry| entry.region == Some(region));
                self.suspend(lanes, entry.ok_or(Cause::StackUnderflow)? + 1);
            }
            Control::Exit => self.suspend(lanes, 0),
        }
        Ok(())
    }

    fn push(&mut self, region: Option<Region>, pc: u32, lanes: Mask) -> Outcome {
        if self.stack.len() == self.limit {
            return Err(Cause::StackOverflow);
        }
        self.stack.push(Entry { region, pc, lanes });
        Ok(())
    }

    /// Stops `lanes` until the stack is shallower than `depth`, and finds others to run.
    fn suspend(&mut self, lanes: Mask, depth: usize) {
        self.stack.iter_mut().skip(depth).for_each(|entry| entry.lanes &= !lanes);
        self.active &= !lanes;
        while self.active == 0
            && let Some(entry) = self.stack.pop()
        {
            (self.pc, self.active) = (entry.pc, entry.lanes);
        }
    }
}
