//! Xen's free memory, and the memory of a guest that has less than its `maxmem`.

use std::time::{Duration, Instant};
use std::{fs, thread};

use super::ctrl::Ctrl;
use super::defaults::Defaults;
use super::{DomId, Domain, Edit, Socket, Store};
use crate::config::units::{MIB, PAGE_BYTES};
use crate::error::{Error, Result};

const DOM0_MEMORY: &str = "/local/domain/0/memory";
/// What dom0 keeps of the memory that it could spare.
const DOM0_SPARE_BYTES: u64 = 64 * MIB;
/// How much further than needed dom0 is asked to shrink, at each try. Its count of its pages
/// differs a little from Xen's.
const MARGINS: [u64; 4] = [2 * MIB, 4 * MIB, 8 * MIB, 16 * MIB];
/// How long a wait for free memory lasts once it has stopped growing.
const PATIENCE: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(50);
/// Frames in one call of Xen, and those that a guest's RAM may skip below 4 GiB.
const BATCH: u64 = 1024;
const HOLE_FRAMES: u64 = (4 << 30) / PAGE_BYTES;

/// As [`Toolstack::find_memory`](super::Toolstack::find_memory).
pub fn find(ctrl: &Ctrl, bytes: u64) -> Result<u64> {
    let missing = bytes.saturating_sub(ctrl.free_memory()?);
    if missing == 0 {
        return Ok(0);
    }
    let spare = if Defaults::read(ctrl).balloons_dom0() { spare_in_dom0() } else { 0 };
    // The memory of a domain that has just been destroyed may still be on its way.
    let missing = if missing > spare { await_free(ctrl, bytes)? } else { missing };
    if missing == 0 || missing > spare {
        return Ok(missing.saturating_sub(spare));
    }
    shrink_dom0(ctrl, bytes, missing)
}

/// What dom0 could give up without being killed for it.
fn spare_in_dom0() -> u64 {
    let text = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kib = |line: &str| {
        let rest = line.strip_prefix("MemAvailable:").or(line.strip_prefix("SwapFree:"))?;
        rest.split_whitespace().next()?.parse::<u64>().ok()
    };
    (text.lines().filter_map(kib).sum::<u64>() << 10).saturating_sub(DOM0_SPARE_BYTES)
}

/// Waits for as long as free memory grows towards `bytes`. Returns how much is missing then.
fn await_free(ctrl: &Ctrl, bytes: u64) -> Result<u64> {
    let (mut least, mut since) = (u64::MAX, Instant::now());
    loop {
        let missing = bytes.saturating_sub(ctrl.free_memory()?);
        if missing < least {
            (least, since) = (missing, Instant::now());
        }
        if missing == 0 || since.elapsed() > PATIENCE {
            return Ok(missing);
        }
        thread::sleep(POLL);
    }
}

/// Lowers dom0's target through the keys that libxl uses, and raises it again if that is in vain.
fn shrink_dom0(ctrl: &Ctrl, bytes: u64, mut missing: u64) -> Result<u64> {
    let dom0 = || -> Result<Domain> {
        ctrl.next_domain(0)?.ok_or_else(|| Error::failed("Xen lists no domain", "see `xl dmesg`"))
    };
    let (mut store, before) = (Socket::connect()?, dom0()?);
    let mut kib = |key| -> Result<Option<u64>> {
        let value = store.read(&format!("{DOM0_MEMORY}/{key}"))?;
        Ok(value.and_then(|value| String::from_utf8(value).ok()?.parse().ok()))
    };
    let first_target = kib("target")?.unwrap_or(before.memory_bytes >> 10);
    let most = kib("static-max")?.unwrap_or(before.max_memory_bytes >> 10);
    let mut aim = |target: u64| {
        let edits = [("static-max", most), ("target", target)];
        store.commit(&edits.map(|(key, value)| Edit::set(DOM0_MEMORY, key, value)))
    };
    for margin in MARGINS {
        aim(first_target.min(dom0()?.memory_bytes >> 10).saturating_sub((missing + margin) >> 10))?;
        missing = await_free(ctrl, bytes)?;
        if missing == 0 {
            return Ok(0);
        }
    }
    aim(first_target).map(|()| missing)
}

/// As [`Toolstack::populate`](super::Toolstack::populate).
pub fn populate(ctrl: &Ctrl, id: DomId) -> Result<bool> {
    let (mut entries, cached) = ctrl.on_demand(id)?;
    if entries == 0 || entries > cached {
        return Ok(entries == 0);
    }
    // Those that are left lie within the RAM that the guest was built with.
    let most = Socket::connect()?.read(&format!("/local/domain/{id}/memory/static-max"))?;
    let most = most.and_then(|kib| String::from_utf8(kib).ok()?.parse::<u64>().ok());
    let end = most.unwrap_or(0).saturating_mul(1024) / PAGE_BYTES + HOLE_FRAMES;
    for first in (0..end).step_by(BATCH as usize) {
        ctrl.touch(id, first..first + BATCH)?;
        (entries, _) = ctrl.on_demand(id)?;
        if entries == 0 {
            break;
        }
    }
    Ok(entries == 0)
}
