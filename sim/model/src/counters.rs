//! Counts of everything that the GPU does. No reset clears them.

use std::fmt;

use crate::memory::Port;

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// Counts since the model was made.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Counters {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counters {
            /// Each counter with its name.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }
    };
}

counters! {
    /// Reads of any BAR by the CPU.
    device_reads,
    /// Writes to any BAR by the CPU.
    device_writes,
    /// Reads of BAR0.
    bar0_reads,
    /// Writes to BAR0.
    bar0_writes,
    /// Reads of BAR1.
    bar1_reads,
    /// Writes to BAR1.
    bar1_writes,
    /// Reads of BAR3.
    bar3_reads,
    /// Writes to BAR3.
    bar3_writes,
    /// Reads of configuration space.
    config_reads,
    /// Writes to configuration space.
    config_writes,
    /// Reads of system memory, refused or not.
    dma_reads,
    /// Writes to system memory, refused or not.
    dma_writes,
    /// Bytes that DMA moved.
    dma_bytes,
    /// DMA that did not get through.
    dma_refused,
    /// Writes to a GP_PUT in the poll area.
    doorbells,
    /// Methods taken from pushbuffers.
    methods,
    /// Kernels launched.
    kernels,
    /// Shader instructions executed, once for each active thread.
    thread_instructions,
    /// Bytes copied by M2MF and the copy engine.
    bytes_copied,
    /// Bytes filled with a constant by the copy engine and by clears.
    bytes_filled,
    /// MMU faults.
    faults,
    /// Errors and traps of PGRAPH, the copy engine and the PBDMAs, but for software methods.
    errors,
    /// Draws, clears, blits and other work that a GPU would have done, and the model did not.
    dropped,
    /// MSIs sent.
    interrupts,
    /// Translations that missed the TLB.
    page_walks,
    /// TLB flushes.
    tlb_flushes,
    /// Contexts loaded into PGRAPH.
    context_switches,
    /// Resets of PGRAPH through register 0x200.
    graph_resets,
    /// Resets of the whole function.
    function_resets,
}

impl Port<'_> {
    /// Counts and names something that a GPU would have done, and the model cannot.
    pub fn dropped(&mut self, what: impl fmt::Display) {
        self.counters().dropped += 1;
        match self.origin.channel {
            Some(id) => self.bus.report(format_args!("channel {id}: the model dropped {what}")),
            None => self.bus.report(format_args!("the model dropped {what}")),
        }
    }
}
