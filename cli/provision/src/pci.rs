//! A PCI device as sysfs shows it, in dom0 and in the guest.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// Where Linux lists PCI devices.
pub const DEVICES: &str = "/sys/bus/pci/devices";

const NVIDIA: &str = "0x10de";
const DISPLAY_CLASS: &str = "0x03";
const BARS: usize = 6;
const RESOURCE_IS_MEMORY: u64 = 0x200;

/// A device's folder.
pub struct Device(pub PathBuf);

impl Device {
    pub fn is_gpu(&self) -> bool {
        let starts = |name, with| self.read(name).is_ok_and(|text| text.starts_with(with));
        starts("vendor", NVIDIA) && starts("class", DISPLAY_CLASS)
    }

    pub fn is_bound_to(&self, driver: &str) -> bool {
        fs::read_link(self.0.join("driver")).is_ok_and(|link| link.ends_with(Path::new(driver)))
    }

    /// BAR0, and then the other memory BARs.
    pub fn memory_bars(&self) -> io::Result<(Range<u64>, Vec<Range<u64>>)> {
        let text = self.read("resource")?;
        let mut bars = text.lines().take(BARS).filter_map(|line| {
            let mut fields = line.split(' ').map(hex);
            let (start, last, flags) = (fields.next()??, fields.next()??, fields.next()??);
            (flags & RESOURCE_IS_MEMORY != 0).then_some(start..last + 1)
        });
        let first = bars.next().ok_or_else(|| io::Error::other("it has no memory BAR"))?;
        Ok((first, bars.collect()))
    }

    fn read(&self, name: &str) -> io::Result<String> {
        fs::read_to_string(self.0.join(name))
    }
}

/// A number as the kernel prints it, after `0x`.
pub fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()
}
