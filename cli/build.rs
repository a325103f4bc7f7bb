//! Builds the two unikernel images into `gxen` where no package will bring them: in Cargo's own
//! checkout, as `cargo install --git` makes, or with `GXEN_CARRY_IMAGES=1`. Other builds carry
//! nothing and spend no time here.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const IMAGES: [&str; 2] = ["gxen-a3", "gxen-dm"];
const SWITCH: &str = "GXEN_CARRY_IMAGES";
/// Cargo leaves this file at the top of each repository that it checks out.
const CARGO_CHECKOUT_MARK: &str = ".cargo-ok";
/// What the images are made from.
const SOURCES: [&str; 5] = ["a3", "grant", "stubdom", "xenbus", "Cargo.lock"];

fn main() {
    let directory = |name| PathBuf::from(env::var_os(name).expect("Cargo sets this"));
    let (root, out) = (directory("CARGO_MANIFEST_DIR").join(".."), directory("OUT_DIR"));
    println!("cargo::rerun-if-env-changed={SWITCH}");
    let carry = env::var_os(SWITCH).map_or(root.join(CARGO_CHECKOUT_MARK).exists(), |on| on == "1");
    let built = carry.then(|| build_images(&root, &out.join("target")));
    for name in IMAGES {
        let image = built.as_ref().map_or(Ok(Vec::new()), |folder| fs::read(folder.join(name)));
        image.and_then(|image| fs::write(out.join(name), image)).expect("cannot copy an image");
    }
}

/// Runs `cargo xtask images`, so that these images are the package's, byte for byte.
fn build_images(root: &Path, target: &Path) -> PathBuf {
    for source in SOURCES {
        println!("cargo::rerun-if-changed={}", root.join(source).display());
    }
    let mut cargo = Command::new(env::var_os("CARGO").expect("Cargo sets this"));
    cargo.args(["xtask", "images"]).current_dir(root);
    // The outer Cargo holds the lock on its own folders, and its flags are meant for `gxen`.
    cargo.env("CARGO_TARGET_DIR", target).env("CARGO_BUILD_BUILD_DIR", target);
    cargo.env_remove("CARGO_ENCODED_RUSTFLAGS").env_remove("RUSTC_WORKSPACE_WRAPPER");
    let built = cargo.status().is_ok_and(|status| status.success());
    assert!(built, "cannot build the images; set {SWITCH}=0 for a gxen without them");
    target.join("images")
}
