//! The mixes of guests that fairness and scale are shown on.

use gxen_machine::{MIB, MICROSECOND, MILLISECOND};
use gxen_protocol::Policy;

use crate::{Habit, Host, Load, Outcome, Result};

/// The usual kernel.
pub const SHORT_NS: u64 = 500 * MICROSECOND;
/// One a hundred times as long.
pub const LONG_NS: u64 = 100 * SHORT_NS;

/// Guests with weights from 1 to 4. In turn they wait for each kernel, have long kernels,
/// flood their queue, and do nothing unusual.
pub fn unruly(guests: usize) -> Vec<Load> {
    let load = |index: usize| {
        let load = Load::new([3, 1, 2, 4, 1][index % 5], SHORT_NS);
        match index % 4 {
            0 => Load { habit: Habit::Queue(1), ..load },
            1 => Load { kernel_ns: LONG_NS, ..load },
            2 => Load { habit: Habit::Queue(100), ..load },
            _ => load,
        }
    };
    (0..guests).map(load).collect()
}

/// Guests of equal weight, with VRAM from 32 to 96 MiB and kernels from 1 to 4 times the usual.
pub fn mixed_sizes(guests: usize) -> Vec<Load> {
    let load = |index: u64| Load {
        vram_bytes: (32 + index % 3 * 32) * MIB,
        habit: Habit::Queue(16),
        ..Load::new(1, (1 + (index + 1) % 4) * SHORT_NS)
    };
    (0..guests as u64).map(load).collect()
}

/// Runs a mix under the fair policy for this many milliseconds, once it has settled.
pub fn measure(loads: &[Load], milliseconds: u64) -> Result<Outcome> {
    let mut host = Host::new(Policy::Fair, loads)?;
    host.run(milliseconds * MILLISECOND / 4)?;
    host.run(milliseconds * MILLISECOND)
}

/// Each guest's percentage of the weights.
pub fn deserved(loads: &[Load]) -> Vec<f64> {
    let total: u32 = loads.iter().map(|load| load.weight).sum();
    loads.iter().map(|load| 100.0 * f64::from(load.weight) / f64::from(total)).collect()
}

/// The largest distance, in points, between a guest's share and its weight.
pub fn worst_error(loads: &[Load], outcome: &Outcome) -> f64 {
    let pairs = outcome.shares().into_iter().zip(deserved(loads));
    pairs.map(|(share, deserved)| (share - deserved).abs()).fold(0.0, f64::max)
}
