//! What a shader sees of the GPU's memory.

/// No access crosses a multiple of this, so each needs one translation.
pub const PAGE_BYTES: u64 = 4096;

/// The GPU's virtual address space, as the running channel sees it.
///
/// The lanes of a warp that touch the same or consecutive addresses make one call, which
/// covers exactly the bytes that they touch. No call is empty or crosses a page. Code and
/// constants are read when first used and then cached until the launch ends. An atomic
/// operation is a read followed by a write.
pub trait Memory {
    /// Why an access was refused.
    type Fault;

    /// Fills `bytes` from the virtual address `address`.
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), Self::Fault>;

    /// Stores `bytes` at the virtual address `address`.
    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), Self::Fault>;
}

/// Plain bytes mapped at address 0, for tests and benchmarks. Its fault is the bad address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FlatMemory(pub Vec<u8>);

impl FlatMemory {
    fn span(&mut self, address: u64, len: usize) -> Result<&mut [u8], u64> {
        let start = usize::try_from(address).map_err(|_| address)?;
        self.0.get_mut(start..).and_then(|rest| rest.get_mut(..len)).ok_or(address)
    }
}

impl Memory for FlatMemory {
    type Fault = u64;

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), u64> {
        bytes.copy_from_slice(self.span(address, bytes.len())?);
        Ok(())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), u64> {
        self.span(address, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }
}
