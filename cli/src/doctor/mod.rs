//! `gxen doctor`: gathers the facts about this host, judges them, and prints each fix.
//!
//! It runs anywhere and leaves the host's devices and domains as they are.

mod checks;

use serde_json::{Value, json};

use crate::config::bdf::Bdf;
use crate::control::{Image, Places};
use crate::error::{Error, Result};
use crate::text::{self, printable};
use crate::xen::pci::{self, Card};
use crate::xen::{Socket, Xl, xen_version};
use checks::{Check, Facts};

/// Arguments of `gxen doctor`.
#[derive(clap::Args)]
pub struct Args {
    /// Check only this GPU [default: every GF100]
    #[arg(value_name = "BDF")]
    gpu: Option<Bdf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn gather(named: Option<Bdf>) -> Facts {
    let places = Places::system();
    let info = || {
        Socket::connect()?;
        places.make_run_directory()?;
        Xl::open(&places.run)?.info()
    };
    let mut cards = Card::all();
    cards.retain(|card| named.is_none_or(|named| named == card.bdf));
    let with_profile = |card: Card| {
        let board = places.board(card.bdf).map(|board| board.to_string());
        (card, board)
    };
    Facts {
        xen: xen_version(),
        xl_info: info(),
        pciback: pci::has_pciback(),
        cards: cards.into_iter().map(with_profile).collect(),
        images: places
            .image(Image::MODEL)
            .and(places.image(Image::A3))
            .map(|a3| a3.with_file_name("")),
    }
}

/// Prints every check, and fails if one does.
pub fn run(args: &Args) -> Result<()> {
    let checks = checks::judge(gather(args.gpu));
    let failures = checks.iter().filter(|check| check.fix.is_some()).count();
    if args.json {
        let row = |Check { name, found, fix }: &Check| json!({ "name": name, "ok": fix.is_none(), "found": found, "fix": fix });
        text::print_json(
            &json!({ "ok": failures == 0, "checks": checks.iter().map(row).collect::<Value>() }),
        )?;
    } else {
        text::print(checks.iter().map(lines).collect::<String>())?;
    }
    match failures {
        0 => Ok(()),
        _ => Err(Error::failed(
            format!("{failures} of {} checks failed", checks.len()),
            "apply the fixes from the top down; `gxen demo` needs none of them",
        )),
    }
}

fn lines(Check { name, found, fix }: &Check) -> String {
    let found = printable(found);
    match fix {
        None => format!("ok    {name:<13}{found}\n"),
        Some(fix) => format!("FAIL  {name:<13}{found}\n{:19}fix: {fix}\n", ""),
    }
}
