//! A rate limit.

/// An allowance that is renewed each period.
pub struct RateLimit {
    period: u64,
    allowance: u32,
    spent: u32,
    /// When the current period ends.
    pub end: u64,
}

impl RateLimit {
    pub fn new(period: u64, allowance: u32) -> Self {
        Self { period, allowance, spent: 0, end: 0 }
    }

    /// False if this goes beyond the allowance.
    pub fn spend(&mut self, now: u64, amount: u32) -> bool {
        if now >= self.end {
            (self.spent, self.end) = (0, now.saturating_add(self.period));
        }
        self.spent = self.spent.saturating_add(amount);
        self.spent <= self.allowance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_returns_with_the_next_period() {
        let mut limit = RateLimit::new(100, 2);
        assert_eq!([5, 6, 104, 105].map(|now| limit.spend(now, 1)), [true, true, false, true]);
    }
}
