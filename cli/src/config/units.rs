//! Sizes and times as people type them. The arithmetic is exact: nothing is rounded.

use std::ops::RangeInclusive;

/// Bytes in a mebibyte.
pub const MIB: u64 = 1 << 20;
/// Bytes in a page.
pub const PAGE_BYTES: u64 = 4096;

/// More digits than any setting needs, and few enough that no product overflows.
const MAX_DIGITS: usize = 24;

/// A decimal number times its unit.
#[derive(Debug, PartialEq, Eq)]
pub struct Amount {
    /// The whole part, or `u64::MAX` if it is larger.
    pub whole: u64,
    /// Whether that is all of it.
    pub exact: bool,
}

fn amount(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<Amount> {
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, suffix) = text.split_at(end);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = Some([whole, fraction].concat()).filter(|digits| digits.len() <= MAX_DIGITS)?;
    let scaled = digits.parse::<u128>().ok()? * u128::from(unit(&suffix.trim().to_lowercase())?);
    let divisor = 10u128.pow(fraction.len() as u32);
    Some(Amount {
        whole: u64::try_from(scaled / divisor).unwrap_or(u64::MAX),
        exact: scaled.is_multiple_of(divisor),
    })
}

/// A size in bytes. As in `xl`, a bare number counts MiB and every unit is a power of 1024.
pub fn bytes(text: &str) -> Option<Amount> {
    amount(text, |unit| match unit {
        "b" => Some(1),
        "k" | "kb" | "ki" | "kib" => Some(1 << 10),
        "" | "m" | "mb" | "mi" | "mib" => Some(MIB),
        "g" | "gb" | "gi" | "gib" => Some(1 << 30),
        "t" | "tb" | "ti" | "tib" => Some(1 << 40),
        _ => None,
    })
}

/// A time in milliseconds. A bare number counts seconds.
pub fn milliseconds(text: &str) -> Option<Amount> {
    amount(text, |unit| match unit {
        "ms" => Some(1),
        "" | "s" | "sec" | "secs" | "second" | "seconds" => Some(1000),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60_000),
        "h" | "hour" | "hours" => Some(3_600_000),
        _ => None,
    })
}

/// A time in microseconds. Only zero may go without its unit.
pub fn microseconds(text: &str) -> Option<Amount> {
    amount(text, |unit| match unit {
        "us" | "µs" | "μs" => Some(1),
        "ms" => Some(1000),
        "s" => Some(1_000_000),
        "" if text == "0" => Some(1),
        _ => None,
    })
}

/// How many whole `unit`s an amount is, if that is within `range`.
pub fn count(amount: Option<Amount>, unit: u64, range: &RangeInclusive<u32>) -> Option<u32> {
    let amount = amount.filter(|amount| amount.exact && amount.whole.is_multiple_of(unit))?;
    u32::try_from(amount.whole / unit).ok().filter(|count| range.contains(count))
}

/// A size in pages, or what to write instead.
pub fn pages(text: &str, range: RangeInclusive<u32>) -> Result<u32, String> {
    count(bytes(text.trim()), PAGE_BYTES, &range).ok_or_else(|| {
        let (least, most) = (show_pages(*range.start()), show_pages(*range.end()));
        format!("give a size from {least} to {most}, in whole pages; a bare number counts MiB")
    })
}

/// The size of so many pages, exactly.
pub fn show_pages(pages: u32) -> String {
    format!("{} MiB", (u64::from(pages) * PAGE_BYTES) as f64 / MIB as f64)
}

/// A size for people, rounded down.
pub fn show_size(bytes: u64) -> String {
    format!("{} MiB", bytes / MIB)
}

/// A watchdog's timeout in words.
pub fn show_timeout(milliseconds: u64) -> String {
    match milliseconds {
        0 => "none".into(),
        _ if milliseconds.is_multiple_of(1000) => format!("{} s", milliseconds / 1000),
        _ => format!("{milliseconds} ms"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_in_every_spelling() {
        for text in ["512", "512M", "512 MiB", "512mb", "0.5G", ".5 gib", "524288k", "512.0"] {
            assert_eq!(bytes(text), Some(Amount { whole: 512 * MIB, exact: true }), "{text}");
        }
        for text in ["", "M", "-1", "1.2.3", "1e3", "0x200", "5 12", "512 MiBs"] {
            assert_eq!(bytes(text), None, "{text}");
        }
    }

    #[test]
    fn nothing_is_rounded_or_wraps() {
        assert_eq!(milliseconds("1.5ms"), Some(Amount { whole: 1, exact: false }));
        assert_eq!(bytes("999999999999999999999999T").unwrap().whole, u64::MAX);
    }
}
