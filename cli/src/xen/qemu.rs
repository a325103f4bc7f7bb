//! What only a guest's QEMU knows: which PCI slots are in use, and whether it has been stopped.
//!
//! Threat: a guest that has run may have taken its QEMU over. A lie harms that guest alone.

use std::time::Duration;
use std::{fs, thread};

use super::{DomId, Suspension};
use crate::error::{Error, Kind, Result};

/// A device that does nothing and has no state to save. Xen sends the slot's accesses to the
/// device model, whose ioreq server is the later one, so the guest never sees it.
const PLACEHOLDER: &str = "pci-testdev";
/// The slots below these are the chipset's and Xen's.
const SLOTS: std::ops::Range<u16> = 4..32;
/// Far longer than libxl takes to stop QEMU once its guest has suspended.
const SECOND_LOOK: Duration = Duration::from_secs(3);

/// Runs a command of QEMU's monitor, and returns what it printed.
pub trait Monitor: FnMut(&str) -> Result<String> {}
impl<T: FnMut(&str) -> Result<String>> Monitor for T {}

/// Chooses a slot, and has QEMU keep devices that are plugged in later out of it, if it can.
pub fn take_slot(mut monitor: impl Monitor, preferred: u16) -> Result<u16> {
    let plug = |slot| format!("device_add {PLACEHOLDER},addr={slot:x},id=gxen-gpu");
    if monitor(&plug(preferred))?.trim().is_empty() {
        return Ok(preferred);
    }
    let used = used_slots(&monitor("info pci")?);
    // QEMU fills the bus from the bottom.
    let slot = [preferred].into_iter().chain(SLOTS.rev()).find(|slot| !used.contains(slot));
    let slot = slot.ok_or_else(|| {
        let what = "the guest's PCI bus has no free slot for the GPU";
        Error::new(Kind::NoRoom, what, "give it one emulated or passed-through device less")
    })?;
    monitor(&plug(slot)).map(|_| slot)
}

/// The slots of bus 0 in lines such as `Bus  0, device  16, function 0:`.
fn used_slots(listing: &str) -> Vec<u16> {
    let slot = |line: &str| match line
        .split([' ', ','])
        .filter(|it| !it.is_empty())
        .collect::<Vec<_>>()[..]
    {
        ["Bus", "0", "device", slot, ..] => slot.parse().ok(),
        _ => None,
    };
    listing.lines().filter_map(slot).collect()
}

/// A toolstack that sees its guest suspend goes on to stop QEMU. So where none is at work and
/// QEMU runs, nobody saw it.
pub fn suspension(mut monitor: impl Monitor, id: DomId) -> Result<Suspension> {
    for pause in [Duration::ZERO, SECOND_LOOK] {
        thread::sleep(pause);
        if toolstack_is_at_work(id) {
            return Ok(Suspension::Attended);
        } else if !monitor("info status")?.contains("running") {
            return Ok(Suspension::Meant);
        }
    }
    Ok(Suspension::Late)
}

fn toolstack_is_at_work(id: DomId) -> bool {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut lines = processes.filter_map(|process| fs::read(process.path().join("cmdline")).ok());
    lines.any(|line| suspends(&String::from_utf8_lossy(&line), id))
}

/// Whether a command line is that of libxl's helper for any kind of save, or of an `xl suspend`.
fn suspends(line: &str, id: DomId) -> bool {
    let mut words = line.split('\0');
    let program = words.next().and_then(|path| path.rsplit('/').next());
    match program {
        Some("libxl-save-helper") => words.any(|word| word.parse() == Ok(id)),
        Some("xl") => words.any(|word| word == "suspend"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A QEMU with devices in these slots of bus 0, and in every slot of bus 1.
    fn slot_beside(mut used: Vec<u16>, has_placeholder: bool) -> Result<(u16, bool)> {
        let before = used.len();
        let monitor = |command: &str| {
            let Some((_, rest)) = command.split_once("addr=") else {
                let all = used.iter().map(|slot| (0, *slot)).chain((0..32).map(|slot| (1, slot)));
                let line = |(bus, slot)| format!("  Bus {bus:2}, device {slot:3}, function 1:\r\n");
                return Ok(all.map(line).collect());
            };
            let slot = u16::from_str_radix(rest.split(',').next().unwrap(), 16).unwrap();
            if used.contains(&slot) || !has_placeholder {
                return Ok("Error: no".into());
            }
            used.push(slot);
            Ok("\n".into())
        };
        take_slot(monitor, 0x10).map(|slot| (slot, used.len() > before))
    }

    #[test]
    fn the_usual_slot_is_taken_or_else_the_highest_that_is_free() {
        assert_eq!(slot_beside(vec![0, 1, 2], true).unwrap(), (0x10, true));
        assert_eq!(slot_beside(vec![0, 1, 2], false).unwrap(), (0x10, false));
        assert_eq!(slot_beside(vec![0x10, 0x1f], true).unwrap(), (0x1e, true));
        assert_eq!(slot_beside((0..32).collect(), true).unwrap_err().kind, Kind::NoRoom);
    }

    #[test]
    fn only_a_save_of_that_domain_or_a_suspend_counts_as_work() {
        let helper =
            ["/usr/lib/xen/bin/libxl-save-helper", "--save-domain", "9", "12", "0"].join("\0");
        assert!(suspends(&helper, 12) && !suspends(&helper, 13));
        assert!(suspends("xl\0-v\0suspend\0a", 12) && !suspends("/usr/sbin/xl\0create\0a", 12));
    }
}
