//! The PCI address that names a GPU.

use std::fmt::{self, Display};
use std::path::PathBuf;
use std::str::FromStr;

/// A PCI segment, bus, device and function. It prints as `0000:00:05.0`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bdf {
    segment: u32,
    bus: u32,
    device: u32,
    function: u32,
}

impl Bdf {
    /// The device's directory in sysfs.
    pub fn sysfs(self) -> PathBuf {
        format!("/sys/bus/pci/devices/{self}").into()
    }

    /// The address as one number, packed as Xen packs it.
    pub fn to_bits(self) -> u32 {
        self.segment << 16 | self.bus << 8 | self.device << 3 | self.function
    }

    /// Undoes [`Bdf::to_bits`].
    pub fn from_bits(bits: u32) -> Self {
        Self {
            segment: bits >> 16,
            bus: bits >> 8 & 0xff,
            device: bits >> 3 & 0x1f,
            function: bits & 7,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let field = |digits: &str, max: u32| {
            let value = u32::from_str_radix(digits, 16).ok()?;
            (value <= max && !digits.starts_with('+')).then_some(value)
        };
        let (rest, function) = text.rsplit_once('.')?;
        let (rest, device) = rest.rsplit_once(':')?;
        let (segment, bus) = rest.split_once(':').unwrap_or(("0", rest));
        Some(Self {
            segment: field(segment, 0xffff)?,
            bus: field(bus, 0xff)?,
            device: field(device, 0x1f)?,
            function: field(function, 7)?,
        })
    }
}

impl FromStr for Bdf {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text.trim()).ok_or("write the address as lspci prints it, such as 01:00.0")
    }
}

impl Display for Bdf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { segment, bus, device, function } = self;
        write!(f, "{segment:04x}:{bus:02x}:{device:02x}.{function}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_and_long_forms_agree() {
        for text in ["0A:05.1", "0000:0a:05.1", " a:5.1 "] {
            assert_eq!(text.parse::<Bdf>().unwrap().to_string(), "0000:0a:05.1");
        }
        for text in ["", "5", "00:20.0", "00:05.8", "0:0:0:5.0", "../00:05.0"] {
            assert!(text.parse::<Bdf>().is_err(), "{text}");
        }
    }
}
