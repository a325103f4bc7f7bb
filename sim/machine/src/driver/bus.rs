//! What the driver needs from the computer that it runs on.

/// One of the GPU's memory BARs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bar {
    /// BAR0.
    Registers = 0,
    /// BAR1: buffers and the poll area.
    One = 1,
    /// BAR3: instance memory and page tables.
    Three = 3,
}

/// A computer with a GPU, real or virtual, whose BARs and MSI are set up.
pub trait Bus {
    /// Reads a word of a BAR.
    fn read(&mut self, bar: Bar, offset: u32) -> u32;
    /// Writes a word of a BAR.
    fn write(&mut self, bar: Bar, offset: u32, value: u32);

    /// The size of RAM. The GPU names a byte of it by its offset.
    fn ram_bytes(&self) -> u64;
    /// Copies words out of RAM.
    fn read_ram(&mut self, address: u64, into: &mut [u32]);
    /// Copies words into RAM.
    fn write_ram(&mut self, address: u64, words: &[u32]);

    /// Whether an MSI has arrived since the last call, or the interrupt pin is asserted.
    fn take_interrupt(&mut self) -> bool;
    /// Virtual time, in nanoseconds.
    fn now(&self) -> u64;
    /// Lets time pass until an interrupt is pending or it is `deadline`.
    fn sleep(&mut self, deadline: u64);
}
