//! `gxen up` and `gxen down`.

use std::ops::RangeInclusive;

use gxen_protocol::{Field, Policy};

use crate::config::bdf::Bdf;
use crate::config::units::{self, MIB, PAGE_BYTES, count, pages, show_pages, show_size};
use crate::config::vgpu::MAPPED_PAGES;
use crate::control::{Depth, Host, Places, Wishes, a3_file, supervisor};
use crate::error::{Error, Kind, Result};
use crate::text;
use crate::xen::pci;

/// A GPU has 128 channels, and A3 keeps one.
const MAX_GUESTS: i64 = 127;
const PAGES_PER_MIB: u32 = (MIB / PAGE_BYTES) as u32;
/// The upper end is more than any guest's shadow tables.
const TABLE_PAGES: RangeInclusive<u32> = PAGES_PER_MIB..=32 * PAGES_PER_MIB;
const SLICE_US: RangeInclusive<u32> = 100..=1_000_000;
const PATIENCE_US: RangeInclusive<u32> = 0..=100_000;

/// Arguments of `gxen up`.
#[derive(clap::Args)]
#[command(after_help = "A new A3 keeps the options of the last one, unless they are given again.")]
pub struct Up {
    /// The GPU's PCI address [default: every GPU that has a profile]
    #[arg(value_name = "BDF")]
    gpus: Vec<Bdf>,
    /// The most guests at once [default: 64]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_GUESTS))]
    guests: Option<u32>,
    /// How guests share the GPU: fair or shared [default: fair]
    #[arg(long, value_parser = policy)]
    policy: Option<Policy>,
    /// The most RAM that one guest can have mapped for the GPU [default: all of its own]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| pages(text, MAPPED_PAGES))]
    mapped_ram: Option<u32>,
    /// The most page tables that one guest can have in use [default: as its RAM and VRAM need]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| pages(text, TABLE_PAGES))]
    page_tables: Option<u32>,
    /// How long a guest keeps the GPU while another waits [default: 4ms]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| microseconds(text, SLICE_US))]
    slice: Option<u32>,
    /// How long the GPU waits for more work from a guest that is owed time [default: 500us]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| microseconds(text, PATIENCE_US))]
    patience: Option<u32>,
    /// Start nothing; print the xl file with which `xl create` starts A3
    #[arg(long)]
    print: bool,
}

impl Up {
    fn wishes(&self) -> Wishes {
        Wishes {
            guests: self.guests,
            policy: self.policy,
            slice_us: self.slice,
            patience_us: self.patience,
            pinned_pages: self.mapped_ram,
            table_pages: self.page_tables,
        }
    }
}

/// Arguments of `gxen down`.
#[derive(clap::Args)]
pub struct Down {
    /// The GPU's PCI address [default: every GPU]
    #[arg(value_name = "BDF")]
    gpu: Option<Bdf>,
    /// Stop even if guests are attached; they lose the GPU until the next `gxen up`
    #[arg(long, short)]
    force: bool,
    /// First shut the guests down, and give them five minutes for it
    #[arg(long)]
    shutdown: bool,
}

/// Reads the name of a policy.
pub fn policy(word: &str) -> std::result::Result<Policy, &'static str> {
    Policy::parse(&word.trim().to_lowercase()).ok_or("the policies are fair and shared")
}

fn microseconds(text: &str, range: RangeInclusive<u32>) -> std::result::Result<u32, String> {
    count(units::microseconds(text.trim()), 1, &range).ok_or_else(|| {
        format!("give a time with its unit, from {}us to {}ms", range.start(), range.end() / 1000)
    })
}

/// Starts the A3s, or prints the file of one.
pub fn up(args: &Up) -> Result<()> {
    let places = Places::system();
    let gpus = if args.gpus.is_empty() { places.provisioned() } else { args.gpus.clone() };
    if gpus.is_empty() {
        let what = format!("there is no board profile in {}", places.state.display());
        return Err(Error::new(
            Kind::Unavailable,
            what,
            "run `gxen provision BDF`; `gxen doctor` finds the GPU",
        ));
    }
    if args.print {
        return print_file(&places, &gpus, args);
    }
    let mut host = Host::connect()?;
    pci::load_pciback();
    supervisor::ensure(&host.places)?;
    // One GPU that fails does not keep the others down.
    let mut failures: Vec<_> =
        gpus.iter().filter_map(|&gpu| start(&mut host, gpu, args).err()).collect();
    let last = failures.pop();
    failures.iter().for_each(|failure| text::note(format_args!("{failure}")));
    last.map_or(Ok(()), Err)
}

fn start(host: &mut Host, gpu: Bdf, args: &Up) -> Result<()> {
    host.places.board(gpu)?;
    text::note(format_args!("starting A3 for {gpu}"));
    let verb = if host.up(gpu, args.wishes())? { "is" } else { "was already" };
    for view in host.survey(Depth::Gpus)?.gpus.iter().filter(|view| view.address == gpu.to_string())
    {
        let room = view.status.as_ref().map_or(view.state().into(), |status| {
            let guests = status.max_guests.saturating_sub(status.guests);
            let limit = Some(view.options.pinned_pages).filter(|pages| pages < MAPPED_PAGES.end());
            let limit =
                limit.map(|pages| format!(" with {} of mapped RAM each", show_pages(pages)));
            let vram = show_size(status.free_vram_bytes);
            format!("{vram} free, room for {guests} guests{}", limit.unwrap_or_default())
        });
        text::note(format_args!("{} {verb} up as domain {}: {room}", view.name, view.domid));
    }
    Ok(())
}

fn print_file(places: &Places, gpus: &[Bdf], args: &Up) -> Result<()> {
    let &[gpu] = gpus else {
        let advice = format!("name one, as in `gxen up --print {}`", gpus[0]);
        return Err(Error::new(Kind::Invalid, "each GPU has an xl file of its own", advice));
    };
    places.board(gpu)?;
    let options = args.wishes().over_last(None);
    text::print(String::from_utf8_lossy(&a3_file(places, gpu, &options)?))
}

/// Stops the A3s.
pub fn down(args: &Down) -> Result<()> {
    let mut host = Host::connect()?;
    if args.shutdown {
        host.shut_down_guests(args.gpu)?;
    }
    let stopped = host.down(args.gpu, args.force)?;
    if stopped.is_empty() {
        let which = args.gpu.map(|gpu| format!(" for {gpu}")).unwrap_or_default();
        text::note(format_args!("no A3 was running{which}"));
    }
    stopped.iter().for_each(|gpu| text::note(format_args!("stopped A3 for {gpu}")));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_taken_as_typed_or_refused() {
        for text in ["1G", "1024", " 1 GiB ", "1048576k"] {
            assert_eq!(pages(text, MAPPED_PAGES), Ok(1 << 18), "{text}");
        }
        assert_eq!(pages("2.5M", TABLE_PAGES), Ok(640));
        for text in ["", "31M", "8.5G", "65536", "100.001M", "1,5G"] {
            assert!(pages(text, MAPPED_PAGES).unwrap_err().contains("32 MiB to 8192"), "{text}");
        }
        for text in ["2.5ms", "2500us", "2500 µs", "0.0025S"] {
            assert_eq!(microseconds(text, SLICE_US), Ok(2500), "{text}");
        }
        assert_eq!(microseconds("0", PATIENCE_US), Ok(0));
        for text in ["4000", "0", "2s", "100.5us"] {
            assert!(microseconds(text, SLICE_US).unwrap_err().contains("its unit"), "{text}");
        }
    }
}
