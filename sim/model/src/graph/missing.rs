//! The methods that have an effect on a GPU and none in the model, after NVIDIA's class headers.
//!
//! Invariant: a method that is neither executed nor listed here only sets state, waits for
//! earlier work or flushes a cache.

use super::Graph;
use super::context::Class::{self, Compute, M2mf, ThreeD, TwoD};
use super::reports::NOTIFY;
use crate::memory::Port;
use crate::words::{bit, bits};

/// Work that the render condition governs.
fn rendering(class: Class, method: u32) -> Option<&'static str> {
    Some(match (class, method) {
        // The end of a primitive, and the draws that need neither a beginning nor an end.
        (ThreeD, 0x1614 | 0x1214 | 0x1218 | 0x17e4..=0x17f8) => "a draw",
        (ThreeD, 0x19d4) => "a clear of the clip ids",
        (TwoD, 0x8dc) => "a blit",
        (TwoD, 0x860) => "a word of pixels from the CPU",
        (TwoD, 0x5e0) => "a point of a solid shape",
        (TwoD, 0x600..0x800) if bit(method, 2) => "a point of a solid shape",
        _ => return None,
    })
}

fn other_effect(class: Class, method: u32, data: u32) -> Option<&'static str> {
    Some(match (class, method) {
        (_, NOTIFY) if data == 1 => "the interrupt of a notifier",
        (_, 0x124) if bits(data, 1, 0) >= 2 => "a mode of the macros' shadow state",
        (_, 0x138) if bits(data, 2, 0) != 1 => "a render condition for all classes",
        (M2mf, 0x300) if bits(data, 17, 16) != 0 => "the interrupt of a copy",
        (ThreeD | Compute, 0x1b0c) if bit(data, 20) || bits(data, 1, 0) == 3 => {
            "the interrupt of a query"
        }
        (ThreeD | Compute, 0x2c8)
            if bits(data, 7, 0) != bits(data, 23, 16) || bits(data, 31, 30) != 3 =>
        {
            "a mapping that moves or protects generic addresses"
        }
        (ThreeD | Compute, 0x33bc..0x33dc) if data != 0 => "the start of a performance counter",
        (ThreeD, 0x2f0) => "the release of a peer's semaphore",
        (ThreeD, 0x1464) => "a store of the depth culler's state",
        (Compute, 0x1690) if bit(data, 16) => "the rule that zero times anything is zero",
        _ => return None,
    })
}

impl Graph {
    pub(super) fn report_missing(&self, port: &mut Port<'_>, class: Class, method: u32, data: u32) {
        let rendering = rendering(class, method).filter(|_| self.renders(class));
        if let Some(what) = rendering.or_else(|| other_effect(class, method, data)) {
            port.dropped(format_args!("{what} ({class:?} method {method:#x} = {data:#x})"));
        }
    }
}
