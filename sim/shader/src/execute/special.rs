//! Reads the special registers.

use super::{Block, Executor};
use crate::config::WINDOW_BYTES;
use crate::isa::Special;
use crate::lanes::{LANES, Lanes, mask_where, per_lane};

/// What one multiprocessor has.
const WARP_SLOTS: u32 = 48;
const SHARED_BANKS: u32 = 32;

impl Executor<'_> {
    pub(super) fn special(&self, special: Special) -> Lanes {
        let Block { config, position, clock, .. } = &*self.block;
        let threads = &self.warp.threads;
        let uniform = match special {
            Special::Lane => return per_lane(|lane| lane as u32),
            Special::PackedThread => {
                let [x, y, z] = threads;
                return per_lane(|lane| x[lane] | y[lane] << 16 | z[lane] << 26);
            }
            Special::Thread(axis) => return threads[usize::from(axis)],
            Special::LaneMask(condition) => {
                return per_lane(|own| mask_where(|lane| condition.holds(Some(lane.cmp(&own)))));
            }
            Special::PhysicalCounts => config.multiprocessors << 20 | WARP_SLOTS << 8,
            Special::PhysicalId => (self.index as u32) << 8,
            Special::LaunchParameter => config.launch_parameter,
            Special::GridParameter => config.grid_parameter,
            Special::Block(axis) => position[usize::from(axis)],
            Special::BlockSize(axis) => config.block[usize::from(axis)],
            Special::GridSize(axis) => config.grid[usize::from(axis)],
            Special::SharedWindow => config.shared_window.unwrap_or(0),
            Special::LocalWindow => config.local_window.unwrap_or(0),
            Special::WindowBytes => WINDOW_BYTES,
            Special::SharedBytes => config.shared_bytes,
            Special::SharedBanks => SHARED_BANKS,
            Special::LocalBytes => config.local_bytes,
            Special::LocalHighStart => WINDOW_BYTES.saturating_sub(config.local_high_bytes),
            Special::Clock { high } => (clock >> if high { 32 } else { 0 }) as u32,
            Special::ProgramCounter => self.warp.flow.pc.wrapping_sub(8),
        };
        [uniform; LANES]
    }
}
