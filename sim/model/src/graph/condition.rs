//! Conditional rendering: each class can make its work depend on query results in memory.

use super::Graph;
use super::classes::Failed;
use super::context::{Class, Latch};
use super::errors::DataError;
use crate::memory::Port;
use crate::words::bits;

/// From one query's result to the next.
const RESULT_BYTES: u64 = 16;

impl Class {
    /// The method that sets its condition. The two before it hold the address of the results.
    pub fn condition(self) -> u32 {
        match self {
            Self::ThreeD | Self::Compute => 0x1558,
            Self::TwoD => 0x26c,
            Self::M2mf => 0x340,
        }
    }

    fn condition_override(self) -> u32 {
        match self {
            Self::ThreeD | Self::Compute => 0x1944,
            Self::TwoD => 0x2dc,
            Self::M2mf => 0x308,
        }
    }
}

impl Graph {
    /// Reads the results now. What is written there later changes nothing.
    pub(super) fn test_condition(
        &mut self,
        port: &mut Port<'_>,
        class: Class,
        data: u32,
    ) -> Result<(), Failed> {
        let address = self.context.address(class, class.condition() - 8);
        let holds = match bits(data, 2, 0) {
            0 => false,
            1 => true,
            2 => port.read_word(address + 4)? != 0,
            mode @ (3 | 4) => {
                let (mut first, mut second) = ([0; 8], [0; 8]);
                port.read(address, &mut first)?;
                port.read(address + RESULT_BYTES, &mut second)?;
                (first == second) == (mode == 3)
            }
            _ => return Err(DataError::InvalidEnum.into()),
        };
        self.context.set_latch(class, Latch::Disabled, !holds);
        Ok(())
    }

    /// Whether the class is to do its draws, clears, launches or copies.
    pub(super) fn renders(&self, class: Class) -> bool {
        match bits(self.context.get(class, class.condition_override()), 1, 0) {
            1 => true,
            2 => false,
            _ => !self.context.latch(class, Latch::Disabled),
        }
    }
}
