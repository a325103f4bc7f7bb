//! `cargo xtask soak`: the long run of `tests/properties`.

use anyhow::Result;

use crate::workspace;

/// How long it runs unless told.
pub const USUAL_SECONDS: u32 = 600;

/// Runs it for about this long, and returns its status.
pub fn run(seconds: u32) -> Result<u8> {
    let mut cargo = workspace::cargo();
    cargo.args(["run", "--quiet", "--package", "gxen-properties", "--bin", "soak", "--"]);
    Ok(u8::from(!cargo.arg(seconds.to_string()).status()?.success()))
}
