//! `gxen provision`: records a board's profile. The work is in the crate `gxen-provision`.

use std::path::PathBuf;
use std::time::Duration;

use gxen_provision::Request;

use crate::config::bdf::Bdf;
use crate::control::Host;
use crate::error::{Error, Kind, Result};
use crate::text;
use crate::xen::Xl;
use crate::xen::pci::{self, Card};

/// Arguments of `gxen provision`.
#[derive(clap::Args)]
pub struct Args {
    /// The GPU's PCI address
    #[arg(value_name = "BDF")]
    gpu: Bdf,
    /// Write the profile here [default: /var/lib/gxen/BDF.profile]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The trusted guest's kernel [default: the running one]
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// That kernel's folder under /lib/modules
    #[arg(long, value_name = "DIR")]
    modules: Option<PathBuf>,
    /// Give the trusted guest this long
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u32>,
}

/// Takes the GPU from dom0's driver if need be, and records its profile.
pub fn run(args: Args) -> Result<()> {
    let gpu = args.gpu;
    let mut host = Host::connect()?;
    let card = Card::at(gpu).filter(Card::is_gf100).ok_or_else(|| {
        let what = format!("there is no NVIDIA GF100 at {gpu}");
        Error::new(Kind::NotFound, what, "`gxen doctor` lists the GPUs")
    })?;
    if host.is_up(gpu)? {
        let what = format!("{gpu} belongs to a running A3");
        return Err(Error::new(Kind::Conflict, what, format!("run `gxen down {gpu}` first")));
    }
    if !card.is_assignable() && pci::load_pciback() {
        text::note(format_args!("giving {gpu} to pciback"));
        Xl::open(&host.places.run)?.make_assignable(gpu)?;
    }
    let mut request =
        Request::new(gpu.to_string(), args.output.unwrap_or(host.places.profile(gpu)));
    (request.kernel, request.modules) = (args.kernel, args.modules);
    if let Some(seconds) = args.timeout {
        request.timeout = Duration::from_secs(seconds.into());
    }
    let board = gxen_provision::provision(&request, &mut |step| text::note(format_args!("{step}")))
        .map_err(|error| Error::failed(&error, error.advice()))?;
    text::note(format_args!("wrote {}: {board}", request.output.display()));
    Ok(())
}
