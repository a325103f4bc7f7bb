//! How much of A3's attention a device model gets through xenstore.
//!
//! Threat: it rewrites its state without end. Each write would cost A3 a round trip to xenstored,
//! or a fresh attachment, during which no guest is served.

/// What can be saved up: a few whole handshakes.
const FULL: u32 = 32;
/// What must be saved up before a device model that had run out is heard again.
const RESUME: u32 = 8;

/// A balance that grows by one each tick.
#[derive(Debug)]
pub struct Allowance {
    balance: u32,
    suspended: bool,
}

impl Allowance {
    /// A full allowance.
    pub fn new() -> Self {
        Self { balance: FULL, suspended: false }
    }

    /// Whether the device model must not be heard for now.
    pub fn is_suspended(&self) -> bool {
        self.suspended
    }

    /// Pays for work. Running out suspends the device model.
    pub fn spend(&mut self, cost: u32) {
        self.balance = self.balance.saturating_sub(cost);
        self.suspended |= self.balance == 0;
    }

    /// Lets one tick pass.
    pub fn tick(&mut self) {
        self.balance = FULL.min(self.balance + 1);
        self.suspended &= self.balance < RESUME;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storm_gets_one_unit_of_work_a_tick() {
        let (mut allowance, mut work) = (Allowance::new(), 0);
        for _ in 0..=800 {
            while !allowance.is_suspended() {
                allowance.spend(1);
                work += 1;
            }
            allowance.tick();
        }
        assert_eq!(work, FULL + 800);
    }

    #[test]
    fn a_quiet_time_saves_up_only_so_much() {
        let mut allowance = Allowance::new();
        (0..1000).for_each(|_| allowance.tick());
        allowance.spend(FULL - 1);
        assert!(!allowance.is_suspended());
        allowance.spend(1);
        assert!(allowance.is_suspended());
    }
}
