//! `gxen up` and `gxen down`.

use gxen_protocol::{Field, Options, Policy};

use crate::config::bdf::Bdf;
use crate::config::units::show_size;
use crate::control::{Depth, Host, Places, a3_file, supervisor};
use crate::error::{Error, Kind, Result};
use crate::text;
use crate::xen::pci;

/// A GPU has 128 channels, and A3 keeps one.
const MAX_GUESTS: i64 = 127;

/// Arguments of `gxen up`.
#[derive(clap::Args)]
pub struct Up {
    /// The GPU's PCI address [default: every GPU that has a profile]
    #[arg(value_name = "BDF")]
    gpus: Vec<Bdf>,
    /// Size A3 for this many guests [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_GUESTS))]
    guests: Option<u32>,
    /// How guests share the GPU: fair or shared [default: fair]
    #[arg(long, value_parser = policy)]
    policy: Option<Policy>,
    /// Start nothing; print the xl file with which `xl create` starts A3
    #[arg(long)]
    print: bool,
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
}

/// Reads the name of a policy.
pub fn policy(word: &str) -> std::result::Result<Policy, &'static str> {
    Policy::parse(&word.trim().to_lowercase()).ok_or("the policies are fair and shared")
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
    let verb = if host.up(gpu, args.guests, args.policy)? { "is" } else { "was already" };
    for view in host.survey(Depth::Gpus)?.gpus.iter().filter(|view| view.address == gpu.to_string())
    {
        let room = view.status.as_ref().map_or(view.state().into(), |status| {
            let guests = status.max_guests.saturating_sub(status.guests);
            format!("{} free, room for {guests} guests", show_size(status.free_vram_bytes))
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
    let defaults = Options::default();
    let (guests, policy) =
        (args.guests.unwrap_or(defaults.guests), args.policy.unwrap_or(defaults.policy));
    text::print(String::from_utf8_lossy(&a3_file(
        places,
        gpu,
        &Options { guests, policy, ..defaults },
    )?))
}

/// Stops the A3s.
pub fn down(args: &Down) -> Result<()> {
    let stopped = Host::connect()?.down(args.gpu, args.force)?;
    if stopped.is_empty() {
        let which = args.gpu.map(|gpu| format!(" for {gpu}")).unwrap_or_default();
        text::note(format_args!("no A3 was running{which}"));
    }
    stopped.iter().for_each(|gpu| text::note(format_args!("stopped A3 for {gpu}")));
    Ok(())
}
