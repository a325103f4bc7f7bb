//! The kernel's own tracer of register accesses.
//!
//! Invariant: a trace that lost or could not decode an access is refused.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;

use super::Result;
use crate::distil::{Access, Kind};
use crate::error::Doing;
use crate::pci::hex;

/// The kernel option that confines tracing to the mapping at one address. Without it, nouveau's
/// megabytes of page tables in BAR3 would be traced too. It can be set only at boot.
pub const FILTER_OPTION: &str = "mmiotrace.filter_offset=";

const TRACING: &str = "/sys/kernel/tracing";
/// Room for about 300,000 accesses.
const BUFFER_KIB: &str = "16384";

/// Whether the kernel was told to trace the mapping at this address.
pub fn covers(address: u64) -> Result<bool> {
    let options = fs::read_to_string("/proc/cmdline").doing("read the kernel's options")?;
    let filter = options.split_whitespace().find_map(|option| option.strip_prefix(FILTER_OPTION));
    Ok(filter.and_then(hex) == Some(address))
}

/// Traces every mapping that is made from now on.
pub fn start() -> Result<()> {
    fs::write(format!("{TRACING}/buffer_size_kb"), BUFFER_KIB).doing("size the trace buffer")?;
    let started = fs::write(format!("{TRACING}/current_tracer"), "mmiotrace");
    Ok(started.doing("start the tracer (does the kernel have CONFIG_MMIOTRACE?)")?)
}

/// The accesses so far to the BAR at this address.
pub fn read(bar0: u64) -> Result<Vec<Access>> {
    let path = format!("{TRACING}/trace_pipe");
    let pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    let mut accesses = Vec::new();
    for line in BufReader::new(pipe.doing("open the trace")?).lines() {
        match line {
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            line => accesses.extend(parse(&line.doing("read the trace")?, bar0)?),
        }
    }
    Ok(accesses)
}

/// The access on a line such as `W 4 12.000345 1 0xf0000200 0xffffffff 0x0 0`, if it has one.
fn parse(line: &str, bar0: u64) -> Result<Option<Access>> {
    let unusable = || format!("the trace has a line that cannot be replayed: {line}");
    let mut fields = line.split(' ');
    let kind = match (fields.next(), fields.next()) {
        (Some("R"), Some("4")) => Kind::Read,
        (Some("W"), Some("4")) => Kind::Write,
        (Some("R"), Some("1")) => Kind::ReadByte,
        (Some("W"), Some("1")) => Kind::WriteByte,
        (Some("VERSION" | "PCIDEV" | "MAP" | "UNMAP"), _) => return Ok(None),
        _ if line.to_lowercase().contains("lost") => {
            return Err(format!("the trace is incomplete: {line}").into());
        }
        _ => return Err(unusable().into()),
    };
    let mut access = || {
        let (seconds, fraction) = fields.next()?.split_once('.')?;
        let microseconds =
            seconds.parse::<u64>().ok()? * 1_000_000 + fraction.parse::<u64>().ok()?;
        let register = hex(fields.nth(1)?)?.checked_sub(bar0)?.try_into().ok()?;
        Some(Access { kind, register, value: hex(fields.next()?)?.try_into().ok()?, microseconds })
    };
    Ok(Some(access().ok_or_else(unusable)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BAR0: u64 = 0xcc00_0000;

    #[test]
    fn accesses_become_offsets() {
        let write = parse("W 4 12.000345 1 0xcc000200 0xffffffff 0x0 0", BAR0).unwrap();
        assert_eq!(write, Some(Access { microseconds: 12_000_345, ..Access::write(0x200, !0) }));
        let byte = parse("R 1 0.000000 1 0xcc6013d5 0x57 0x0 0", BAR0).unwrap();
        assert_eq!(byte, Some(Access { kind: Kind::ReadByte, ..Access::read(0x60_13d5, 0x57) }));
        assert_eq!(parse("VERSION 20070824", BAR0).unwrap(), None);
    }

    #[test]
    fn gaps_in_the_trace_are_refused() {
        for (line, cause) in [
            ("MARK 0.000000 Lost 12 events.", "incomplete"),
            ("CPU:0 [LOST 12 EVENTS]", "incomplete"),
            ("UNKNOWN 1.000000 1 0xcc000200 f3,48,ab 0x0 0", "cannot be replayed"),
            ("W 2 1.000000 1 0xcc000200 0x1 0x0 0", "cannot be replayed"),
            ("W 4 1.000000 1 0x200 0x1 0x0 0", "cannot be replayed"),
        ] {
            assert!(parse(line, BAR0).unwrap_err().to_string().contains(cause), "{line}");
        }
    }
}
