//! Xen's system time. Deadlines everywhere in the runtime are in these nanoseconds.

use core::arch::x86_64::{_mm_lfence, _rdtsc};
use core::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Relaxed};

use super::shared_info;

/// Nanoseconds in a millisecond.
pub const MILLISECOND: u64 = 1_000_000;
/// Nanoseconds in a second.
pub const SECOND: u64 = 1000 * MILLISECOND;

/// Nanoseconds since the host booted. Never goes back.
pub fn now() -> u64 {
    static LATEST: AtomicU64 = AtomicU64::new(0);
    let vcpu = &shared_info::get().vcpu;
    loop {
        let version = vcpu.time_version.load(Acquire);
        // SAFETY: every x86-64 processor has both instructions.
        let counter = unsafe {
            _mm_lfence();
            _rdtsc()
        };
        // An emulated counter starts at 0 with the domain, so its first timestamp may be negative.
        let ticks = counter.wrapping_sub(vcpu.tsc_timestamp.load(Acquire)).cast_signed();
        let ticks = ticks.max(0).cast_unsigned();
        let elapsed = scale(ticks, vcpu.tsc_multiplier.load(Acquire), vcpu.tsc_shift.load(Acquire));
        let time = vcpu.system_time.load(Acquire).wrapping_add(elapsed);
        if version.is_multiple_of(2) && version == vcpu.time_version.load(Acquire) {
            let time = time.max(LATEST.load(Relaxed));
            LATEST.store(time, Relaxed);
            return time;
        }
    }
}

/// Turns ticks into nanoseconds: `multiplier` is a fraction of 2^32.
fn scale(ticks: u64, multiplier: u32, shift: i8) -> u64 {
    let by = u32::from(shift.unsigned_abs());
    let shifted = if shift < 0 { ticks.unbounded_shr(by) } else { ticks.unbounded_shl(by) };
    ((u128::from(shifted) * u128::from(multiplier)) >> 32) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_of_ticks_scales_without_overflow() {
        const DAY: u64 = 86_400 * SECOND;
        assert_eq!(scale(4 * DAY, 1 << 31, -1), DAY);
        assert_eq!(scale(DAY / 2, 1 << 31, 2), DAY);
    }
}
