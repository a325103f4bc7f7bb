//! The model, driven through its public interface as a driver would.

mod board;
mod buffers;
mod channels;
mod copy;
mod graph;
mod memory;
mod noise;
mod rig;
