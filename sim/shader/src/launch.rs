//! A grid in flight. Its blocks run one after another, and the warps of a block take turns.

use crate::caches::{CodeCache, ConstantCache};
use crate::execute::{Block, Executor, Warp};
use crate::fault::Outcome;
use crate::lanes::LANES;
use crate::memory::{AnyMemory, Erased};
use crate::shared::{Barriers, SharedMemory, Warps};
use crate::{BadLaunch, Cause, Config, Fault, Memory};

/// Instructions in a warp's turn. Turns end so that one warp can wait for another in a loop.
const TURN: u32 = 256;

/// What one call of [`Launch::step`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Step<M> {
    /// Thread-instructions executed: each instruction counts once for each active lane.
    pub executed: u64,
    /// How the step ended.
    pub status: Status<M>,
}

/// How a step ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status<M> {
    /// The budget ran out, and work is left.
    More,
    /// Every thread of the grid has exited.
    Done,
    /// The shader was stopped. Further steps do nothing and report `Done`.
    Fault(Fault<M>),
}

/// A grid in flight. Dropping it kills the shader.
#[derive(Debug)]
pub struct Launch {
    code: CodeCache,
    block: Block,
    warps: Vec<Warp>,
    /// The warp whose turn it is, and the instructions left in that turn.
    current: usize,
    turn_left: u32,
    over: bool,
}

impl Launch {
    /// Checks the parameters. No memory is touched before the first step.
    pub fn new(config: Config) -> Result<Self, BadLaunch> {
        config.check()?;
        let warps = (config.block_threads() as usize).div_ceil(LANES);
        let mut launch = Self {
            code: CodeCache::default(),
            warps: (0..warps).map(|index| Warp::new(&config, index)).collect(),
            current: 0,
            turn_left: 0,
            over: config.grid.contains(&0),
            block: Block {
                position: [0; 3],
                constants: ConstantCache::default(),
                shared: SharedMemory::new(config.shared_bytes),
                barriers: Barriers::default(),
                clock: 0,
                config,
            },
        };
        launch.start_block();
        Ok(launch)
    }

    /// Runs for about `budget` thread-instructions, and at least one instruction.
    ///
    /// An instruction uses up 32 of the budget however few lanes are active, so the budget
    /// bounds the time that a step takes. Results do not depend on how steps divide the work.
    pub fn step<M: Memory>(&mut self, memory: &mut M, budget: u64) -> Step<M::Fault> {
        let (mut memory, mut executed) = (Erased { memory, fault: None }, 0);
        let status = match self.run(&mut memory, budget, &mut executed) {
            Ok(()) if self.over => Status::Done,
            Ok(()) => Status::More,
            Err(Fault { address, cause }) => {
                self.over = true;
                let cause = cause.with_memory_fault(memory.fault);
                Status::Fault(Fault { address, cause: cause.expect("`Erased` keeps each fault") })
            }
        };
        Step { executed, status }
    }

    fn run(&mut self, memory: AnyMemory, budget: u64, executed: &mut u64) -> Result<(), Fault<()>> {
        let end = self.block.clock.saturating_add(budget.div_ceil(LANES as u64).max(1));
        while !self.over && self.block.clock < end {
            self.run_warp(memory, end, executed)?;
        }
        Ok(())
    }

    /// Runs the current warp until its turn ends or the clock reaches `end`.
    fn run_warp(
        &mut self,
        memory: AnyMemory,
        end: u64,
        executed: &mut u64,
    ) -> Result<(), Fault<()>> {
        let (index, code_base) = (self.current, self.block.config.code_base);
        let warp = &mut self.warps[index];
        let mut executor = Executor { warp, index, block: &mut self.block, memory };
        executor.leave_barrier();
        while executor.block.clock < end {
            let (pc, active) = (executor.warp.flow.pc, executor.warp.flow.active());
            let fault = |cause| Fault { address: code_base.wrapping_add(pc.into()), cause };
            let instruction = self.code.fetch(&executor.block.config, executor.memory, pc);
            executor.execute(instruction.map_err(fault)?).map_err(fault)?;
            executor.block.clock += 1;
            *executed += u64::from(active.count_ones());
            self.turn_left -= 1;
            let barriers = &mut executor.block.barriers;
            if executor.warp.flow.active() == 0 {
                barriers.exit(index);
            }
            if self.turn_left == 0 || barriers.runnable() & 1 << index == 0 {
                return self.next_turn().map_err(fault);
            }
        }
        Ok(())
    }

    fn next_turn(&mut self) -> Outcome {
        let barriers = &self.block.barriers;
        if barriers.live() == 0 {
            self.next_block();
        } else if barriers.runnable() == 0 {
            return Err(Cause::BarrierDeadlock);
        } else {
            let next = self.current as u32 + 1;
            let skipped = barriers.runnable().rotate_right(next).trailing_zeros();
            (self.current, self.turn_left) = (((next + skipped) % Warps::BITS) as usize, TURN);
        }
        Ok(())
    }

    fn next_block(&mut self) {
        for (place, side) in self.block.position.iter_mut().zip(self.block.config.grid) {
            *place = (*place + 1) % side;
            if *place != 0 {
                return self.start_block();
            }
        }
        self.over = true;
    }

    fn start_block(&mut self) {
        for warp in &mut self.warps {
            warp.flow.start(self.block.config.entry, warp.populated);
        }
        self.block.barriers =
            Barriers::new(Warps::MAX >> (Warps::BITS as usize - self.warps.len()));
        self.block.shared.unlock_all();
        (self.current, self.turn_left) = (0, TURN);
    }
}
