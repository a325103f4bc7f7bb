//! dom0's PCI devices, as sysfs shows them.

use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use super::process;
use crate::config::bdf::Bdf;

const DEVICES: &str = "/sys/bus/pci/devices";
const PCIBACK: &str = "/sys/bus/pci/drivers/pciback";
const MODPROBE_LIMIT: Duration = Duration::from_secs(60);

const NVIDIA: u32 = 0x10de;
const DISPLAY_CLASS: u32 = 0x03;
/// GeForce GTX 465, 470 and 480, Quadro 4000 to 6000, and Tesla C2050 to M2070.
const GF100: RangeInclusive<u32> = 0x06c0..=0x06df;
const FIRST_CAPABILITY: usize = 0x34;
const MSI_CAPABILITY: u8 = 0x05;
/// As many as fit in configuration space, so that a list that loops ends.
const MAX_CAPABILITIES: usize = 48;

/// An NVIDIA display controller.
#[derive(Clone, Debug)]
pub struct Card {
    /// Its address.
    pub bdf: Bdf,
    /// Its PCI device id.
    pub device_id: u32,
    /// The dom0 driver that has it.
    pub driver: Option<String>,
    /// Whether it can signal by MSI. Only root can tell.
    pub msi: Option<bool>,
}

impl Card {
    /// The card at `bdf`, if it is an NVIDIA GPU.
    pub fn at(bdf: Bdf) -> Option<Self> {
        let directory = bdf.sysfs();
        let number = |name| {
            let text = fs::read_to_string(directory.join(name)).ok()?;
            u32::from_str_radix(text.trim().strip_prefix("0x")?, 16).ok()
        };
        if number("vendor")? != NVIDIA || number("class")? >> 16 != DISPLAY_CLASS {
            return None;
        }
        let driver = fs::read_link(directory.join("driver")).ok();
        Some(Self {
            bdf,
            device_id: number("device")?,
            driver: driver.and_then(|link| Some(link.file_name()?.to_str()?.into())),
            msi: fs::read(directory.join("config")).ok().and_then(|config| has_msi(&config)),
        })
    }

    /// Every NVIDIA GPU, in the order of their addresses.
    pub fn all() -> Vec<Self> {
        let entries = fs::read_dir(DEVICES).into_iter().flatten().flatten();
        let mut cards: Vec<_> = entries
            .filter_map(|entry| Self::at(entry.file_name().to_str()?.parse().ok()?))
            .collect();
        cards.sort_by_key(|card| card.bdf);
        cards
    }

    /// Whether its chip is the one that A3 drives.
    pub fn is_gf100(&self) -> bool {
        GF100.contains(&self.device_id)
    }

    /// Whether it can be passed through to a domain.
    pub fn is_assignable(&self) -> bool {
        self.driver.as_deref() == Some("pciback")
    }
}

fn has_msi(config: &[u8]) -> Option<bool> {
    let mut next = *config.get(FIRST_CAPABILITY)?;
    for _ in 0..MAX_CAPABILITIES {
        let at = usize::from(next & !3);
        if at == 0 {
            break;
        }
        if *config.get(at)? == MSI_CAPABILITY {
            return Some(true);
        }
        next = *config.get(at + 1)?;
    }
    Some(false)
}

/// Loads pciback unless dom0 has it, and says whether it has it now.
pub fn load_pciback() -> bool {
    let loaded = || Path::new(PCIBACK).is_dir();
    let mut modprobe = process::system_command("modprobe");
    loaded()
        || process::run(modprobe.args(["-q", "xen-pciback"]), MODPROBE_LIMIT).is_ok() && loaded()
}

/// Whether dom0 has pciback, or could load it. This changes nothing.
pub fn has_pciback() -> bool {
    let mut modprobe = process::system_command("modprobe");
    modprobe.args(["-q", "-n", "xen-pciback"]);
    Path::new(PCIBACK).is_dir()
        || process::run(&mut modprobe, MODPROBE_LIMIT).is_ok_and(|status| status.success())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_capability_list_is_followed_but_not_for_ever() {
        let mut config = [0; 256];
        (config[0x34], config[0x60], config[0x61], config[0x68]) = (0x60, 0x01, 0x68, 0x05);
        assert_eq!(has_msi(&config), Some(true));
        assert_eq!(has_msi(&config[..64]), None);
        config[0x61] = 0x60;
        assert_eq!(has_msi(&config), Some(false));
    }
}
