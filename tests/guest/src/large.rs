//! A shader writes to every page of a large buffer in the guest's RAM.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::Result;
use crate::gpu::Gpu;

const SOURCE: &str = "#version 430
layout(local_size_x = 256) in;
layout(std430, binding = 0) buffer Pages { uint words[]; };
uniform uint first;
void main() {
    uint page = gl_GlobalInvocationID.x;
    words[page * 1024u] = ~(first + page);
}";
const PAGE_WORDS: usize = 1024;
/// Each block of the shader writes to a MiB.
const PAGES_PER_MIB: u32 = 256;
/// Mesa's largest storage buffer on Fermi.
const WINDOW_MIB: u32 = 128;
const HEARTBEAT: Duration = Duration::from_millis(50);

/// Also prints the longest time for which no thread of the guest could run.
pub fn run(mib: u32) -> Result<()> {
    let (gpu, done) = (Gpu::open()?, AtomicBool::new(false));
    let (time, stall) = thread::scope(|scope| {
        let heart = scope.spawn(|| longest_gap(&done));
        let time = write_and_check(&gpu, mib);
        done.store(true, Ordering::Relaxed);
        (time, heart.join().unwrap_or(Duration::MAX))
    });
    let (time, stall) = (time?.as_millis(), stall.as_millis());
    println!("{mib} MiB are right; the GPU took {time} ms, and the longest stall {stall} ms");
    Ok(())
}

fn write_and_check(gpu: &Gpu, mib: u32) -> Result<Duration> {
    let kernel = gpu.load(SOURCE)?;
    let buffer = gpu.allocate_in_ram(mib << 20)?;
    let start = Instant::now();
    for first in (0..mib).step_by(WINDOW_MIB as usize) {
        let count = WINDOW_MIB.min(mib - first);
        gpu.bind_part(buffer, first << 20..(first + count) << 20);
        gpu.set(kernel, "first", &[first * PAGES_PER_MIB]);
        gpu.dispatch([count, 1, 1]);
    }
    gpu.wait()?;
    let time = start.elapsed();
    let wrong = gpu.inspect(buffer, mib << 20, |words| {
        (0_u32..)
            .zip(words.iter().step_by(PAGE_WORDS))
            .find(|(page, word)| **word != !page)
            .map(|it| it.0)
    })?;
    wrong.map_or(Ok(time), |page| Err(format!("page {page} was not written").into()))
}

fn longest_gap(done: &AtomicBool) -> Duration {
    let mut longest = Duration::ZERO;
    while !done.load(Ordering::Relaxed) {
        let start = Instant::now();
        thread::sleep(HEARTBEAT);
        longest = longest.max(start.elapsed().saturating_sub(HEARTBEAT));
    }
    longest
}
