//! What the trusted guest tells dom0, as lines on its console among the kernel's own.

use std::fmt;

const PREFIX: &str = "gxen-provision ";

/// One line from the guest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// It has begun this step.
    Progress(String),
    /// BAR0 is at this address, and not where the kernel was told to trace.
    Moved(u64),
    /// The next bytes of the profile.
    Data(Vec<u8>),
    /// The profile is complete.
    Done,
    /// It gave up, for this reason.
    Failed(String),
}

impl Report {
    /// The report on a line of the console, if it holds one.
    pub fn parse(line: &str) -> Option<Self> {
        let (_, report) = line.trim_end().split_once(PREFIX)?;
        Some(match report.split_once(' ').unwrap_or((report, "")) {
            ("progress", text) => Self::Progress(text.into()),
            ("moved", address) => Self::Moved(address.parse().ok()?),
            ("data", hex) => {
                let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
                Self::Data((0..hex.len()).step_by(2).map(byte).collect::<Option<_>>()?)
            }
            ("done", "") => Self::Done,
            ("failed", reason) => Self::Failed(reason.into()),
            _ => return None,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(PREFIX)?;
        match self {
            Self::Progress(text) => write!(f, "progress {text}"),
            Self::Moved(address) => write!(f, "moved {address}"),
            Self::Data(bytes) => {
                f.write_str("data ")?;
                bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
            Self::Done => f.write_str("done"),
            Self::Failed(reason) => write!(f, "failed {reason}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_survive_a_console() {
        for report in [
            Report::Progress("loading nouveau".into()),
            Report::Moved(0xcc00_0000),
            Report::Data(vec![0, 0x0a, 0xff]),
            Report::Done,
            Report::Failed("no GPU".into()),
        ] {
            assert_eq!(Report::parse(&format!("[ 1.5] half a line{report}\r\r\n")), Some(report));
        }
    }

    #[test]
    fn other_lines_are_not_reports() {
        for line in ["[ 0.1] Linux", "gxen-provision data 0", "gxen-provision data aé0", ""] {
            assert_eq!(Report::parse(line), None, "{line}");
        }
    }
}
