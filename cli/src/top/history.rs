//! Turns the counters of successive snapshots into rates, by A3's own clock.

use std::collections::{BTreeMap, VecDeque};

use crate::status::{GuestView, Snapshot};
use crate::xen::DomId;

/// Enough for the widest terminal.
const KEPT: usize = 256;

/// What one guest has done lately.
#[derive(Clone, Debug, Default)]
pub struct Rates {
    /// Its part of the GPU's time in each interval, from 0 to 1, newest first.
    pub shares: VecDeque<f64>,
    /// Its traps in the last interval, if its device model answered.
    pub traps_per_second: Option<f64>,
}

/// The latest snapshot, and the rates that led up to it.
#[derive(Default)]
pub struct History {
    /// The latest snapshot.
    pub latest: Snapshot,
    rates: BTreeMap<DomId, Rates>,
}

fn clock(snapshot: &Snapshot, guest: &GuestView) -> Option<u64> {
    let gpu = snapshot.gpus.iter().find(|gpu| gpu.address == guest.gpu)?;
    gpu.status.as_ref().ok().map(|status| status.now_ns)
}

impl History {
    /// Takes in a newer snapshot. A guest that is new, or whose A3 is, starts afresh.
    pub fn add(&mut self, snapshot: Snapshot) {
        let mut earlier_rates = std::mem::take(&mut self.rates);
        let mut advance = |guest: &GuestView| {
            let id = guest.orders.guest;
            let before = self.latest.guests.iter().find(|before| before.orders.guest == id)?;
            let elapsed =
                clock(&snapshot, guest)?.checked_sub(clock(&self.latest, before)?)?.max(1) as f64;
            let used = guest.report.gpu_time_ns.checked_sub(before.report.gpu_time_ns)?;
            let mut rates = earlier_rates.remove(&id).unwrap_or_default();
            rates.shares.push_front((used as f64 / elapsed).min(1.0));
            rates.shares.truncate(KEPT);
            let traps = guest
                .device
                .zip(before.device)
                .map(|(now, then)| now.traps.saturating_sub(then.traps));
            rates.traps_per_second = traps.map(|traps| traps as f64 * 1e9 / elapsed);
            Some((id, rates))
        };
        self.rates = snapshot.guests.iter().filter_map(&mut advance).collect();
        self.latest = snapshot;
    }

    /// A guest's rates, once it has been seen twice.
    pub fn rates(&self, guest: &GuestView) -> Option<&Rates> {
        self.rates.get(&guest.orders.guest)
    }

    /// A guest's part of the GPU's time in the last interval.
    pub fn share(&self, guest: &GuestView) -> Option<f64> {
        self.rates(guest)?.shares.front().copied()
    }
}

#[cfg(test)]
pub mod tests {
    use gxen_protocol::{DeviceStatus, GpuStatus, GuestOrders};

    use super::*;
    use crate::status::GpuView;

    /// A host with one guest, at `seconds` on A3's clock.
    pub fn snapshot(seconds: u64, gpu_time_ms: u64, traps: u64) -> Snapshot {
        let status = Ok(GpuStatus { now_ns: seconds * 1_000_000_000, ..GpuStatus::default() });
        let gpu = GpuView {
            address: "gpu".into(),
            name: "gxen-a3".into(),
            domid: 1,
            options: Default::default(),
            status,
        };
        let mut guest = GuestView::new("é\x1b[2J".into(), "gpu".into(), GuestOrders::default());
        guest.report.gpu_time_ns = gpu_time_ms * 1_000_000;
        guest.device = Some(DeviceStatus { traps, ..DeviceStatus::default() });
        Snapshot { gpus: vec![gpu], guests: vec![guest], events: Vec::new() }
    }

    #[test]
    fn rates_follow_a3s_clock_and_end_with_a3() {
        let mut history = History::default();
        history.add(snapshot(10, 1000, 50));
        history.add(snapshot(12, 1500, 250));
        let rates = history.rates(&history.latest.guests[0]).unwrap();
        assert_eq!((rates.shares[0], rates.traps_per_second), (0.25, Some(100.0)));
        history.add(snapshot(1, 0, 300));
        assert_eq!(history.share(&history.latest.guests[0]), None);
    }
}
