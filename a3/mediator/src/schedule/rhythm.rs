//! How a guest works: how long its kernels run, and how long it pauses between them.
//!
//! Nearly every program waits for its results before it sends more. Whoever runs in that pause
//! cannot be preempted, so a guest that pauses would lose its share. Two things make up for it: the
//! GPU waits where that is cheap, and otherwise the guest keeps what it is owed through the pause.
//!
//! Invariant: a guest pays for both out of GPU time that it has used and been charged for.
//! Threat: it times tiny kernels so as to keep the GPU waiting. Those earn it next to nothing.

/// Each nanosecond of waiting costs this many of those earned, so the GPU stays 6/7 busy.
const WAIT_PRICE: u64 = 6;
/// The same for a pause through which a guest keeps what it is owed.
const PAUSE_PRICE: u64 = 2;
/// A guest can save up this long, or else this many of its kernels.
const SAVINGS_NS: u64 = 1_000_000_000;
const SAVINGS_KERNELS: u64 = 4;
/// A long kernel is forgotten over this many times its length in shorter ones.
const MEMORY: u64 = 4;
/// Of the last pauses, this many must have been short enough to wait for.
const HABIT: usize = 2;

#[derive(Default)]
pub struct Rhythm {
    /// When its work ran out, if it has none.
    paused_at: Option<u64>,
    /// The latest pauses, oldest first.
    pauses: [u64; 8],
    /// GPU time since its channels last moved, and the longest such of late.
    stretch: u64,
    kernel: u64,
    earned: u64,
}

impl Rhythm {
    /// It has used this much GPU time, by the end of which its channels had `moved` or not.
    pub fn run(&mut self, used: u64, moved: bool) {
        self.stretch = self.stretch.saturating_add(used);
        self.kernel = self.kernel.saturating_sub(used / MEMORY).max(self.stretch);
        if moved {
            self.stretch = 0;
        }
        let most = self.kernel.saturating_mul(SAVINGS_KERNELS).max(SAVINGS_NS);
        self.earned = self.earned.saturating_add(used).min(most);
    }

    /// For how long it would keep the GPU once it had it.
    pub fn kernel(&self) -> u64 {
        self.kernel
    }

    /// Its work has run out.
    pub fn pause(&mut self, now: u64) {
        self.paused_at.get_or_insert(now);
    }

    /// It has work. Returns the pause that this ends, if any.
    pub fn resume(&mut self, now: u64) -> Option<u64> {
        let pause = now.saturating_sub(self.paused_at.take()?);
        self.pauses.rotate_left(1);
        let [.., latest] = &mut self.pauses;
        *latest = pause;
        Some(pause)
    }

    /// Until when it is worth waiting for, if a rival would otherwise have the GPU for `rival`
    /// nanoseconds. Up to `patience`, that takes no habit, and only as much as it has earned.
    pub fn worth_waiting_until(&self, patience: u64, rival: u64) -> Option<u64> {
        let affordable = (self.earned / WAIT_PRICE).min(rival);
        let short = self.pauses.iter().filter(|&&pause| pause <= affordable);
        let longest = short.clone().max().filter(|_| short.count() >= HABIT);
        let learned = longest.map_or(0, |pause| affordable.min(2 * pause + patience));
        let wait = learned.max(patience.min(self.earned));
        self.paused_at.filter(|_| patience > 0).map(|start| start.saturating_add(wait))
    }

    /// Pays for a wait. Returns it if it was too long for that, and must count against its share.
    pub fn pay_for_wait(&mut self, waited: u64) -> u64 {
        let paid = self.pay(waited, WAIT_PRICE);
        let unpaid = if paid { 0 } else { waited };
        self.earned = self.earned.saturating_sub(unpaid);
        unpaid
    }

    /// Pays for a pause off the GPU. Returns how much GPU time it may then still be owed.
    pub fn pay_for_pause(&mut self, pause: u64) -> u64 {
        let earned = self.earned;
        if self.pay(pause, PAUSE_PRICE) { earned } else { 0 }
    }

    fn pay(&mut self, time: u64, price: u64) -> bool {
        let left = self.earned.checked_sub(time.saturating_mul(price));
        self.earned = left.unwrap_or(self.earned);
        left.is_some()
    }
}
