//! Checks that one guest cannot find what another left in the GPU's shared memory.

use std::time::{Duration, Instant};

use crate::Result;
use crate::gpu::{Binding, Gpu};

/// Each block takes all 48 KiB of a multiprocessor's shared memory. One shader both marks and
/// scans, so that the compiler cannot drop the stores or the loads.
const SOURCE: &str = "#version 430
layout(local_size_x = 64) in;
layout(std430, binding = 0) buffer Result { uint found; };
uniform uint marking;
const uint WORDS = 12288u, MARK = 0x6778656eu;
shared uint words[WORDS];
void main() {
    uint first = gl_LocalInvocationID.x, count = 0u;
    if (marking != 0u)
        for (uint i = first; i < WORDS; i += 64u) words[i] = MARK;
    barrier();
    for (uint i = first; i < WORDS; i += 64u) count += uint(words[i] == MARK);
    atomicAdd(found, count);
}";
const WORDS: u32 = 12_288;
/// Twice the multiprocessors of a whole GF100.
const BLOCKS: u32 = 32;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Fills shared memory with a pattern, and checks that a scan would see it.
    Mark,
    /// Looks for that pattern without writing.
    Scan,
}

pub fn run(role: Role, duration: Duration) -> Result<()> {
    let gpu = Gpu::open()?;
    let kernel = gpu.load(SOURCE)?;
    gpu.set(kernel, "marking", &[(role == Role::Mark).into()]);
    let result = gpu.upload(Binding::Storage(0), &[0])?;
    let (start, mut rounds, mut found) = (Instant::now(), 0_u32, [0]);
    while rounds == 0 || start.elapsed() < duration {
        gpu.dispatch([BLOCKS, 1, 1]);
        gpu.wait()?;
        gpu.download(result, &mut found)?;
        rounds += 1;
        match (role, found) {
            (Role::Mark, [words]) if words != rounds.wrapping_mul(BLOCKS * WORDS) => {
                return Err("cannot tell: the shader does not find its own marks".into());
            }
            (Role::Scan, [words @ 1..=u32::MAX]) => {
                return Err(format!("{words} marked words were left in shared memory").into());
            }
            _ => {}
        }
    }
    let verdict = if role == Role::Mark { "every word marked" } else { "no mark found" };
    println!("{verdict} in {rounds} rounds");
    Ok(())
}
