//! The paths that every job takes. Each includes the guest's driver, the simulated Xen and the model.

use divan::Bencher;
use gxen_machine::{MIB, driver::Place};
use gxen_performance::Mapped;

fn main() {
    divan::main();
}

/// A register that the device model answers by itself.
#[divan::bench]
fn trap(bencher: Bencher) {
    let (mut guest, _) = Mapped::new(Place::Ram, MIB).unwrap();
    bencher.bench_local(|| guest.driver.read(0));
}

/// A doorbell, through to the fence's interrupt.
#[divan::bench]
fn submit(bencher: Bencher) {
    let (mut guest, _) = Mapped::new(Place::Ram, MIB).unwrap();
    bencher.bench_local(|| guest.submit().unwrap());
}

/// One changed page, its flush and the job that makes A3 follow it, by the MiB mapped.
#[divan::bench(args = [10, 100, 1024])]
fn follow_one_page(bencher: Bencher, mib: u64) {
    let (mut guest, _) = Mapped::new(Place::Ram, mib * MIB).unwrap();
    bencher.bench_local(|| guest.change_one_page().unwrap());
}
