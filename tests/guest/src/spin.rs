//! A shader that never ends, for testing what happens to a guest that hangs the GPU.

use crate::Result;
use crate::gpu::{Binding, Gpu};

/// The compiler cannot know that nothing will ever set `stop`.
const SOURCE: &str = "#version 430
layout(local_size_x = 32) in;
layout(std430, binding = 0) coherent volatile buffer State { uint stop; uint turns; };
void main() {
    uint count = 0u;
    while (stop == 0u) count++;
    turns = count;
}";

/// Returns only when something has gone wrong, which is normally a killed channel.
pub fn run() -> Result<()> {
    let gpu = Gpu::open()?;
    gpu.load(SOURCE)?;
    gpu.upload(Binding::Storage(0), &[0, 0])?;
    gpu.dispatch([1, 1, 1]);
    eprintln!("spinning");
    gpu.wait()?;
    Err("the endless shader was stopped, yet its channel lives".into())
}
