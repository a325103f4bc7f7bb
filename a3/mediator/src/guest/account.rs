//! What a guest has used, and so when it may run again.

use gxen_protocol::GuestOrders;

/// Virtual time is nanoseconds times this, over the weight.
const SCALE: u128 = 1 << 16;
/// A capped guest can save up at most this much of its allowance.
const BURST_NS: u64 = 100_000_000;
const FIRST_HOLD_NS: u64 = 1_000_000_000;
/// The hold doubles this many times at most, to about 17 minutes.
const MAX_DOUBLINGS: u32 = 10;
/// Hangs are forgiven after an hour without one.
const FORGIVE_NS: u64 = 3_600_000_000_000;

pub struct Account {
    pub gpu_time: u64,
    /// GPU time over weight. The guest with the least is owed the most.
    pub virtual_time: u128,
    /// When its use so far is within its cap.
    capped_until: u64,
    pub held_until: u64,
    pub hangs: u64,
    strikes: u32,
}

pub fn virtual_time(nanoseconds: u64, orders: &GuestOrders) -> u128 {
    u128::from(nanoseconds) * SCALE / u128::from(orders.weight.max(1))
}

impl Account {
    pub fn new(now: u64) -> Self {
        Self {
            gpu_time: 0,
            virtual_time: 0,
            capped_until: now,
            held_until: 0,
            hangs: 0,
            strikes: 0,
        }
    }

    /// The account of a guest that has rebooted: it owes the same, and its counts start again.
    pub fn without_counts(self) -> Self {
        Self { gpu_time: 0, hangs: 0, ..self }
    }

    /// Charges for GPU time that ended at `now`.
    pub fn charge(&mut self, orders: &GuestOrders, used: u64, now: u64) {
        self.gpu_time = self.gpu_time.saturating_add(used);
        self.virtual_time += virtual_time(used, orders);
        let start = self.capped_until.max(now.saturating_sub(used.saturating_add(BURST_NS)));
        let paid = start.saturating_add(used.saturating_mul(100) / u64::from(orders.cap.max(1)));
        self.capped_until = if orders.cap < 100 { paid } else { now };
    }

    /// Lets a new cap start from now.
    pub fn forget_cap(&mut self, now: u64) {
        self.capped_until = now;
    }

    /// Holds the guest back for a hang, twice as long as for the one before.
    pub fn strike(&mut self, now: u64) {
        if now.saturating_sub(self.held_until) > FORGIVE_NS {
            self.strikes = 0;
        }
        self.held_until = now.saturating_add(FIRST_HOLD_NS << self.strikes);
        self.strikes = (self.strikes + 1).min(MAX_DOUBLINGS);
        self.hangs += 1;
    }

    /// Ends a hold, and forgets the hangs behind it.
    pub fn forgive(&mut self) {
        (self.held_until, self.strikes) = (0, 0);
    }

    /// When it may next be put on the GPU.
    pub fn allowed_at(&self) -> u64 {
        self.capped_until.max(self.held_until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cap_of_a_quarter_rests_three_times_as_long_as_it_ran() {
        let mut account = Account::new(0);
        account.charge(&GuestOrders { cap: 25, ..Default::default() }, 1000, 1000);
        assert_eq!(account.allowed_at(), 4000);
    }

    #[test]
    fn holds_double_until_an_hour_passes_without_a_hang() {
        let mut account = Account::new(0);
        let holds = [1, 2, 3, 2 * FORGIVE_NS].map(|now| {
            account.strike(now);
            (account.held_until - now) / FIRST_HOLD_NS
        });
        assert_eq!(holds, [1, 2, 4, 1]);
    }
}
