//! A3's options, and all that must be sized to match them: its memory, its grant mappings and
//! each guest's range of grants.
//!
//! Invariant: no A3 is given quotas at which its guests could use up its memory.

use gxen_protocol::layout::{A3_MAX_BYTES, MAX_PINNED_PAGES, a3_bytes};
use gxen_protocol::{Options, Policy};

use crate::config::units::{MIB, PAGE_BYTES, show_pages, show_size};
use crate::error::{Error, Kind, Result};
use crate::text;

/// Entries in one page of a GPU's page table.
const ENTRIES_PER_TABLE_PAGE: u32 = 512;
/// Pages of tables for a guest's VRAM and apertures, and for tables that are partly filled.
const SPARE_TABLE_PAGES: u32 = 512;
/// Mappings that Xen tracks in one frame.
const MAPS_PER_MAPTRACK_FRAME: u32 = 256;
/// The least mapped RAM that the operator can ask for. One small program needs about 24 MiB.
pub const MIN_PINNED_PAGES: u32 = (32 * MIB / PAGE_BYTES) as u32;

/// The [`Options`] that the operator has named.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wishes {
    pub guests: Option<u32>,
    pub policy: Option<Policy>,
    pub slice_us: Option<u32>,
    pub patience_us: Option<u32>,
    pub pinned_pages: Option<u32>,
    pub table_pages: Option<u32>,
}

impl Wishes {
    /// These wishes, with the rest from `base`. More mapped RAM brings the tables that it needs.
    pub fn over(self, base: Options) -> Options {
        let resized = self.pinned_pages.filter(|&pages| pages != base.pinned_pages);
        let tables = resized.map(|pages| SPARE_TABLE_PAGES + pages / ENTRIES_PER_TABLE_PAGE);
        Options {
            guests: self.guests.unwrap_or(base.guests),
            policy: self.policy.unwrap_or(base.policy),
            slice_us: self.slice_us.unwrap_or(base.slice_us),
            patience_us: self.patience_us.unwrap_or(base.patience_us),
            pinned_pages: self.pinned_pages.unwrap_or(base.pinned_pages),
            table_pages: self.table_pages.or(tables).unwrap_or(base.table_pages),
        }
    }

    /// The options of a new A3. If it cannot hold them, mapped RAM gives way unless it was named.
    pub fn fitted(self, base: Options) -> Result<Options> {
        let (wanted, fits) = (self.over(base), |options: &_| a3_bytes(options) <= A3_MAX_BYTES);
        if fits(&wanted) {
            return Ok(wanted);
        }
        let what = format!(
            "for {} guests with {} of mapped RAM each, A3 needs {} and can use only {}",
            wanted.guests,
            show_pages(wanted.pinned_pages),
            show_size(a3_bytes(&wanted)),
            show_size(A3_MAX_BYTES)
        );
        let halves = (1..).map(|halvings| wanted.pinned_pages >> halvings);
        let mut smaller = halves
            .take_while(|&pages| self.pinned_pages.is_none() && pages >= MIN_PINNED_PAGES)
            .map(|pages| Self { pinned_pages: Some(pages), ..self }.over(base));
        let Some(options) = smaller.find(fits) else {
            let advice = "lower --guests, --mapped-ram or --page-tables";
            return Err(Error::new(Kind::Invalid, what, advice));
        };
        text::note(format_args!("{what}, so each gets {}", show_pages(options.pinned_pages)));
        Ok(options)
    }
}

/// The lines of A3's xl file that size its domain.
pub fn domain_settings(options: &Options) -> String {
    let memory = a3_bytes(options).div_ceil(MIB);
    // One more frame for each guest covers its ring.
    let frames = options.guests * (options.pinned_pages.div_ceil(MAPS_PER_MAPTRACK_FRAME) + 1);
    format!("memory = {memory}\nmax_maptrack_frames = {frames}\n")
}

/// The entries to set aside in the grant table of a guest that boots under this A3. The table
/// cannot grow later, so the usual number leaves room for a successor with a larger quota.
pub fn grant_count(options: &Options) -> u32 {
    options.pinned_pages.max(MAX_PINNED_PAGES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn page_tables_follow_mapped_ram_unless_they_are_named() {
        let (defaults, ram) =
            (Options::default(), |pages| Wishes { pinned_pages: Some(pages), ..Wishes::default() });
        let large = ram(1 << 18).over(defaults);
        assert_eq!((large.table_pages, ram(defaults.pinned_pages).over(large)), (1024, defaults));
        let named = Wishes { table_pages: Some(700), ..ram(1 << 18) }.over(defaults);
        assert_eq!((named.table_pages, ram(1 << 18).over(named)), (700, named));
    }

    #[test]
    fn a3_is_never_promised_more_memory_than_it_can_use() {
        let fitted = |guests, pinned_pages| {
            Wishes { guests: Some(guests), pinned_pages, ..Wishes::default() }
                .fitted(Options::default())
        };
        assert_eq!(fitted(64, None).unwrap().pinned_pages, Options::default().pinned_pages);
        assert!(a3_bytes(&fitted(127, None).unwrap()) <= A3_MAX_BYTES);
        assert!(fitted(4, Some(1 << 20)).is_ok());
        assert_eq!(fitted(16, Some(1 << 20)).unwrap_err().kind, Kind::Invalid);
    }
}
