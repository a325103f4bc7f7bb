//! `gxen demo`: guests share the GPU model through A3, all in this process.

use std::fs;
use std::path::{Path, PathBuf};

use gxen_machine::{Config, Fleet, GuestConfig, MIB, Member};
use gxen_protocol::GuestOrders;
use serde_json::json;

use crate::error::{Error, Kind, Result};
use crate::status::table;
use crate::text;

/// One addition and one multiplication.
const ROUNDS: u64 = 2;

/// Arguments of `gxen demo`.
#[derive(clap::Args)]
pub struct Args {
    /// How many guests compute at once
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    guests: u32,
    /// The side of their matrices
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=2048))]
    size: u32,
    /// Start the model with this board profile, such as the lab's, in place of the built-in one
    #[arg(long, value_name = "FILE")]
    profile: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Runs the demo. It fails unless every element is right.
pub fn run(args: &Args) -> Result<()> {
    let Args { guests, size, .. } = *args;
    let profile = args.profile.as_deref().map(read_profile).transpose()?;
    text::note(format_args!("starting A3 on the model of a GF100, with room for {guests}"));
    let config = Config { profile, watch: false, ..Config::default() };
    let mut fleet = Fleet::new(config, guests).map_err(failure)?;
    text::note(format_args!("loading each guest's driver"));
    (0..guests).try_for_each(|_| fleet.add(guest_for(size), size)).map_err(failure)?;
    text::note(format_args!("adding and multiplying {size} × {size} matrices"));
    fleet.run_rounds(ROUNDS).map_err(failure)?;

    if args.json { print_json(&fleet, size) } else { print_table(&fleet) }?;
    match fleet.members.iter().map(|member| member.program.tally.wrong).sum::<u64>() {
        0 => Ok(()),
        wrong => Err(Error::failed(format!("{wrong} elements are wrong"), REPORT_IT)),
    }
}

const REPORT_IT: &str = "this is a bug in Gxen: report it with the command that you ran";

fn read_profile(path: &Path) -> Result<&'static [u8]> {
    fs::read(path).map(|file| &*file.leak()).map_err(|error| {
        let what = format!("cannot read {}: {error}", text::cite(&path.to_string_lossy()));
        Error::new(Kind::Invalid, what, "leave `--profile` out to use the built-in one")
    })
}

/// The smallest guest, with room for three more matrices in its VRAM and its RAM.
fn guest_for(size: u32) -> GuestConfig {
    let matrices = 3 * 4 * u64::from(size).pow(2) / MIB * MIB;
    let least = GuestConfig::default();
    let orders = GuestOrders { vram_bytes: least.orders.vram_bytes + matrices, ..least.orders };
    GuestConfig { orders, ram_bytes: least.ram_bytes + matrices, ..least }
}

fn failure(error: gxen_machine::Error) -> Error {
    use gxen_machine::Error::{Driver, NoA3, NoRam, Profile, Refused, Start, Transfer};
    let advice = match error {
        Profile(_) => "leave `--profile` out to use the built-in one",
        Start(_) => "ask for fewer guests, or give a profile that was recorded on the model",
        Refused(_) | NoRam(_) => "ask for fewer guests or smaller matrices",
        NoA3 | Transfer(_) | Driver(_) => REPORT_IT,
    };
    Error::failed(error, advice)
}

fn aperture(member: &Member) -> &'static str {
    if member.guest.orders().is_some_and(|orders| orders.slot.is_some()) { "map" } else { "trap" }
}

fn print_json(fleet: &Fleet, size: u32) -> Result<()> {
    let guest = |member: &Member| {
        let device = member.guest.device_status().unwrap_or_default();
        json!({
            "name": member.name,
            "checked": member.program.tally.checked,
            "wrong": member.program.tally.wrong,
            "aperture": aperture(member),
            "gpu_time_ns": member.guest.state().unwrap_or_default().gpu_time_ns,
            "traps": device.traps,
            "ring_trips": device.ring_trips,
        })
    };
    let gpu = fleet.machine.with_gpu(|gpu| *gpu.counters());
    text::print_json(&json!({
        "size": size,
        "guests": fleet.members.iter().map(guest).collect::<Vec<_>>(),
        "kernels": gpu.kernels,
        "thread_instructions": gpu.thread_instructions,
        "device_reads": gpu.device_reads,
        "device_writes": gpu.device_writes,
    }))
}

fn print_table(fleet: &Fleet) -> Result<()> {
    let rows = fleet.members.iter().map(|member| {
        let (tally, device) = (member.program.tally, member.guest.device_status());
        let [checked, wrong, traps] =
            [tally.checked, tally.wrong, device.unwrap_or_default().traps].map(|n| n.to_string());
        [member.name.clone(), aperture(member).into(), checked, wrong, traps]
    });
    text::print(table::columns(["NAME", "APERTURE", ">CHECKED", ">WRONG", ">TRAPS"], rows))?;
    let gpu = fleet.machine.with_gpu(|gpu| *gpu.counters());
    text::print(format_args!(
        "\nThe model ran {} kernels, of {} thread-instructions in all.\n",
        gpu.kernels, gpu.thread_instructions
    ))
}
