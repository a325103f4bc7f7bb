//! The budget of a step, and the account of what it did.

/// Whether the GPU needs another step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Activity {
    /// Nothing can happen before the next write to a BAR, or the timer's alarm.
    #[default]
    Idle,
    /// Only semaphore waits remain. A step looks at their memory again.
    Waiting,
    /// There may be work to do now.
    Runnable,
}

/// What one [step](crate::Gpu::step) did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    /// Shader instructions executed, once for each active thread.
    pub thread_instructions: u64,
    /// Bytes copied by M2MF and the copy engine.
    pub bytes_copied: u64,
    /// Bytes filled with a constant.
    pub bytes_filled: u64,
    /// Methods taken from pushbuffers.
    pub methods: u64,
    /// Contexts loaded into PGRAPH.
    pub context_switches: u64,
    /// All work in the unit of the budget, the thread-instruction. It includes macros, idle
    /// lanes and whatever else has no count above, so it is never 0 if anything ran.
    pub cost: u64,
    /// What is left.
    pub activity: Activity,
}

/// The cost of one pushbuffer word, macro instruction or entry of an mmio list.
pub(crate) const WORD_COST: u64 = 8;
/// The cost of loading a context.
pub(crate) const SWITCH_COST: u64 = 4096;

/// What a step may still spend.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: u64,
    spent: u64,
}

impl Budget {
    pub fn new(limit: u64) -> Self {
        Self { limit: limit.max(1), spent: 0 }
    }

    pub fn spend(&mut self, cost: u64) {
        self.spent = self.spent.saturating_add(cost);
    }

    pub fn spent(&self) -> u64 {
        self.spent
    }

    pub fn left(&self) -> u64 {
        self.limit.saturating_sub(self.spent)
    }
}
