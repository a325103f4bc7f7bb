//! What the classes write to memory about their own progress: queries and notifiers.

use super::Graph;
use super::classes::Failed;
use super::context::{Class, Latch};
use super::errors::DataError;
use crate::memory::{Fault, Port};
use crate::words::{self, bit, bits};

const NOTIFY_ADDRESS: u32 = 0x104;
pub(super) const NOTIFY: u32 = 0x10c;
const QUERY_ADDRESS: u32 = 0x1b00;
const QUERY_VALUE: u32 = 0x1b08;

/// Operations of a query.
const WAIT: u32 = 1;
const REPORT: u32 = 2;
/// The bit of a query that leaves out the count and the time.
const SHORT: u32 = 28;
/// The counts of samples and of streamed bytes have 32 bits, and follow the query's value. The
/// others take its place.
const NARROW_COUNTERS: [u32; 2] = [0x02, 0x1a];

impl Graph {
    /// Nothing is ever drawn, so every count is 0.
    pub(super) fn query(
        &mut self,
        port: &mut Port<'_>,
        class: Class,
        flags: u32,
    ) -> Result<(), Failed> {
        let (counter, short) = (bits(flags, 27, 23), bit(flags, SHORT));
        let count_first = counter != 0 && (short || !NARROW_COUNTERS.contains(&counter));
        let value = match bits(flags, 1, 0) {
            WAIT => {
                port.dropped("a wait in the 3D pipeline");
                return Err(DataError::InvalidEnum.into());
            }
            REPORT if count_first => 0,
            _ => self.context.get(class, QUERY_VALUE),
        };
        Ok(port.release(self.context.address(class, QUERY_ADDRESS), value, short)?)
    }

    pub(super) fn request_notifier(&mut self, class: Class, kind: u32) -> Result<(), Failed> {
        if kind > 1 {
            return Err(DataError::InvalidEnum.into());
        }
        self.context.set_latch(class, Latch::Notify, true);
        Ok(())
    }

    /// Writes the notifier that was asked for before the method that has just ended: the time,
    /// then a status of zeros.
    pub(super) fn notify(&mut self, port: &mut Port<'_>) -> Result<(), Fault> {
        let class = self.class_of(self.current.subchannel);
        let Some(class) = class.filter(|&class| self.context.latch(class, Latch::Notify)) else {
            return Ok(());
        };
        self.context.set_latch(class, Latch::Notify, false);
        let mut notifier = [0; 16];
        words::set64(&mut notifier, 0, port.bus.now().wrapping_add(port.memory.time_offset));
        port.write(self.context.address(class, NOTIFY_ADDRESS), &notifier)
    }
}
