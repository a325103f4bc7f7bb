//! The two things that every driver of the GPU needs from its surroundings.

/// The GPU's register BAR.
pub trait Mmio {
    /// Reads the register at this offset.
    fn read(&mut self, offset: u32) -> u32;
    /// Writes the register at this offset.
    fn write(&mut self, offset: u32, value: u32);
    /// Reads one byte, as the VGA registers need.
    fn read_byte(&mut self, offset: u32) -> u8;
    /// Writes one byte.
    fn write_byte(&mut self, offset: u32, value: u8);
}

/// Monotonic time.
pub trait Clock {
    /// Nanoseconds since some fixed moment.
    fn now(&self) -> u64;
    /// Lets a moment pass between two polls of the GPU.
    fn relax(&mut self);
}
