//! A behavioural model of NVIDIA's GF100, as on a Quadro 6000.
//!
//! A [`Gpu`] is a PCI function. Its owner forwards configuration and BAR accesses to it, lends
//! it a [`Bus`] for time, DMA and interrupts, and calls [`Gpu::step`] to let it work. It starts
//! no thread and reads no clock, so the same calls always give the same results.
//!
//! - `gpu` takes the owner's calls. `registers` routes BAR0 to the units, and `aperture` is BAR1
//!   and BAR3. `master` resets units and sends their interrupts; `board` is all that a driver
//!   only probes.
//! - `fifo` runs channels, and feeds their methods to an `engine`: `graph` or `copy`. Those two
//!   share `falcon` and `transfer`.
//! - `memory` is VRAM, the MMU, and the port through which every unit reaches them.
//!
//! Invariant: nothing that software does to the model panics it or makes a call unbounded.
//! Threat: every register, page table, pushbuffer and shader may hold anything.

#![forbid(unsafe_code)]

mod aperture;
mod board;
mod bus;
mod copy;
mod counters;
mod engine;
mod failure;
mod falcon;
mod fifo;
mod gpu;
mod graph;
mod master;
mod memory;
mod registers;
mod transfer;
mod words;
mod work;

pub use board::{Bar, CONFIG_BYTES, VRAM_BYTES};
pub use bus::{Access, Bus, Origin, Refused, Target, Unit};
pub use counters::Counters;
pub use failure::{Failure, Reset};
pub use gpu::Gpu;
pub use graph::CONTEXT_BYTES;
pub use work::{Activity, Work};
