//! `gxen check`: what an xl file asks of its virtual GPU.

use std::path::PathBuf;

use serde_json::json;

use crate::config::GuestConfig;
use crate::config::units::{PAGE_BYTES, show_pages, show_size, show_timeout};
use crate::error::Result;
use crate::status::table;
use crate::text;

/// Arguments of `gxen check`.
#[derive(clap::Args)]
pub struct Args {
    /// The guest's xl file
    #[arg(value_name = "GUEST.cfg")]
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Reads the file as `gxen create` would, and prints the settings with the defaults filled in.
pub fn run(args: &Args) -> Result<()> {
    let config = GuestConfig::read(&args.file, &[])?;
    let warnings: Vec<_> = config.name().err().into_iter().chain(config.warnings()).collect();
    text::warn(&warnings);
    let (name, vgpu) = (config.name().ok(), &config.vgpu);
    if args.json {
        return text::print_json(&json!({
            "name": name,
            "vram_bytes": vgpu.vram_bytes,
            "weight": vgpu.weight,
            "cap": vgpu.cap,
            "timeout_ms": vgpu.timeout_ms,
            "aperture": vgpu.aperture.name(),
            "gpu": vgpu.gpu.map(|gpu| gpu.to_string()),
            "mapped_ram_bytes": vgpu.mapped_pages.map(|pages| u64::from(pages) * PAGE_BYTES),
            "warnings": Vec::from_iter(warnings.iter().map(|it| json!({"what": it.what, "fix": it.advice}))),
        }));
    }
    let rows = [
        ("name", name.unwrap_or("-").into()),
        ("vram", show_size(vgpu.vram_bytes)),
        ("weight", vgpu.weight.to_string()),
        ("cap", format!("{}%", vgpu.cap)),
        ("timeout", show_timeout(vgpu.timeout_ms)),
        ("aperture", vgpu.aperture.name().into()),
        ("gpu", vgpu.gpu.map_or("any".into(), |gpu| gpu.to_string())),
        ("mapped_ram", vgpu.mapped_pages.map_or("all".into(), show_pages)),
    ];
    text::print(table::pairs(&rows))
}
