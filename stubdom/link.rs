//! The build script of every image: links it without a C library, as `image.ld` lays it out.

use std::{env, path::Path};

fn main() {
    let package = env::var("CARGO_MANIFEST_DIR").expect("Cargo names the package's folder");
    let script = Path::new(&package).with_file_name("image.ld");
    println!("cargo:rerun-if-changed={}", script.display());

    // Cargo names a custom profile only in this path: PROFILE/build/PACKAGE/out.
    let out = env::var("OUT_DIR").expect("Cargo names the output folder");
    if Path::new(&out).ancestors().nth(3).is_some_and(|profile| profile.ends_with("image")) {
        let script = format!("-T{}", script.display());
        for argument in
            ["-nostdlib", "-static", "-no-pie", "-Wl,--build-id=none,-znorelro", &script]
        {
            println!("cargo:rustc-link-arg-bins={argument}");
        }
    }
}
