//! What the warps of a block have in common: shared memory, its locks, and barriers.

use crate::Cause;
use crate::fault::Outcome;
use crate::lanes::{LANES, lanes_of};

/// Words of shared memory share a lock if they are a multiple of this many words apart.
const LOCKS: usize = 1024;
const BARRIERS: usize = 16;

/// One bit for each warp of the block.
pub(crate) type Warps = u32;

/// As on hardware, a block finds in it whatever the previous block of its grid left.
#[derive(Debug)]
pub(crate) struct SharedMemory {
    bytes: Vec<u8>,
    locked: [bool; LOCKS],
}

impl SharedMemory {
    pub fn new(bytes: u32) -> Self {
        Self { bytes: vec![0; bytes as usize], locked: [false; LOCKS] }
    }

    pub fn span(&mut self, offset: u32, len: usize) -> Outcome<&mut [u8]> {
        let span = self.bytes.get_mut(offset as usize..).and_then(|rest| rest.get_mut(..len));
        span.ok_or(Cause::SharedOutOfRange(offset))
    }

    /// Sets the state of an offset's lock, and returns the old one.
    pub fn set_locked(&mut self, offset: u32, locked: bool) -> bool {
        std::mem::replace(&mut self.locked[offset as usize / 4 % LOCKS], locked)
    }

    pub fn unlock_all(&mut self) {
        self.locked.fill(false);
    }
}

/// The votes of the threads that came to a barrier.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub ayes: u32,
    pub threads: u32,
}

#[derive(Clone, Copy, Debug, Default)]
struct Barrier {
    tally: Tally,
    arrivals: u32,
    /// How many arrivals open it; 0 stands for every warp that has not exited.
    needed: u32,
    waiting: Warps,
}

/// Barriers count whole warps, however few of their lanes are active.
#[derive(Debug, Default)]
pub(crate) struct Barriers {
    barriers: [Barrier; BARRIERS],
    live: Warps,
    waiting: Warps,
    /// For each warp, that of the last barrier that released it.
    tallies: [Tally; Warps::BITS as usize],
}

impl Barriers {
    pub fn new(live: Warps) -> Self {
        Self { live, ..Self::default() }
    }

    /// The warps that have not exited.
    pub fn live(&self) -> Warps {
        self.live
    }

    /// The live warps that wait at no barrier.
    pub fn runnable(&self) -> Warps {
        self.live & !self.waiting
    }

    pub fn tally(&self, warp: usize) -> Tally {
        self.tallies[warp]
    }

    pub fn arrive(&mut self, warp: usize, id: u32, threads: u32, wait: bool, votes: Tally) {
        let id = id as usize % BARRIERS;
        let (barrier, waiter) = (&mut self.barriers[id], Warps::from(wait) << warp);
        barrier.arrivals += 1;
        barrier.tally.ayes = barrier.tally.ayes.wrapping_add(votes.ayes);
        barrier.tally.threads = barrier.tally.threads.wrapping_add(votes.threads);
        barrier.needed = threads.div_ceil(LANES as u32);
        barrier.waiting |= waiter;
        self.waiting |= waiter;
        self.open_if_full(id);
    }

    pub fn exit(&mut self, warp: usize) {
        self.live &= !(1 << warp);
        if self.waiting != 0 {
            (0..BARRIERS).for_each(|id| self.open_if_full(id));
        }
    }

    fn open_if_full(&mut self, id: usize) {
        let barrier = &mut self.barriers[id];
        let needed = if barrier.needed == 0 { self.live.count_ones() } else { barrier.needed };
        if barrier.arrivals >= needed {
            let Barrier { tally, waiting, .. } = std::mem::take(barrier);
            self.waiting &= !waiting;
            lanes_of(waiting).for_each(|warp| self.tallies[warp] = tally);
        }
    }
}
