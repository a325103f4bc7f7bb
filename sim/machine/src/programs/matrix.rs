//! A guest program that adds or multiplies matrices on the GPU and checks every element.

use gxen_shader::kernels;

use crate::driver::{Bus, Channel, Commands, Driver, Fence, Mapping, PAGE, Place, Result, Space};
use crate::{Guest, SECOND};

/// How long [`Matrices::compute`] waits.
const PATIENCE_NS: u64 = 600 * SECOND;

/// What to do with two matrices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Add them.
    Add,
    /// Multiply them.
    Multiply,
}

/// What a program has computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Operations finished.
    pub rounds: u64,
    /// Elements compared with the CPU's result.
    pub checked: u64,
    /// Those that differed.
    pub wrong: u64,
}

/// The program, with the driver that it runs on.
///
/// Each round makes up new matrices in RAM, copies them to VRAM, runs a kernel and copies the
/// result back, so a stale or foreign result is a wrong one.
#[derive(Debug)]
pub struct Matrices<B = Guest> {
    /// The driver.
    pub driver: Driver<B>,
    /// The program's address space.
    pub space: Space,
    /// Its channel.
    pub channel: Channel,
    /// Its results so far.
    pub tally: Tally,
    side: usize,
    random: u64,
    /// Both inputs and the result, in RAM and in VRAM.
    staging: Mapping,
    device: Mapping,
    code: Mapping,
    /// The round on the GPU, and what it should give.
    running: Option<(Fence, Vec<u32>)>,
}

impl<B: Bus> Matrices<B> {
    /// Opens a channel and makes room for matrices of this side. `seed` picks their elements.
    pub fn new(mut driver: Driver<B>, side: u32, seed: u64) -> Result<Self> {
        let bytes = 3 * 4 * u64::from(side).pow(2);
        let space = driver.new_space()?;
        Ok(Self {
            channel: driver.open_channel(space)?,
            staging: driver.create(space, Place::Ram, bytes)?,
            device: driver.create(space, Place::BigVram, bytes)?,
            code: driver.create(space, Place::Vram, PAGE)?,
            driver,
            space,
            tally: Tally::default(),
            side: side as usize,
            random: seed,
            running: None,
        })
    }

    /// The upper half of a 64-bit linear congruential generator.
    fn next_element(&mut self) -> u32 {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.random >> 32) as u32
    }

    fn matrix_bytes(&self) -> u64 {
        4 * self.side.pow(2) as u64
    }

    /// Submits a round without waiting. Does nothing while one is still running.
    pub fn start(&mut self, operation: Operation) -> Result<()> {
        if self.running.is_some() {
            return Ok(());
        }
        let (side, bytes) = (self.side, self.matrix_bytes());
        let inputs: Vec<u32> = (0..2 * side * side).map(|_| self.next_element()).collect();
        self.driver.store(self.staging.buffer, 0, &inputs)?;

        let [a, b, c] = [0, 1, 2].map(|index| self.device.address + index * bytes);
        let (left, right) = inputs.split_at(side * side);
        let (kernel, expected) = match operation {
            Operation::Add => (kernels::matrix_add(a, b, c, side as u32), add(left, right)),
            Operation::Multiply => {
                (kernels::matrix_multiply(a, b, c, side as u32), multiply(left, right, side))
            }
        };
        let commands = Commands::new()
            .copy(a, self.staging.address, 2 * bytes)
            .launch(&kernel, self.code.address)
            .copy(self.staging.address + 2 * bytes, c, bytes);
        self.running = Some((self.driver.submit(self.channel, commands)?, expected));
        Ok(())
    }

    /// Checks the running round if it has finished. Returns whether none is left running.
    pub fn poll(&mut self) -> Result<bool> {
        self.driver.handle_interrupts()?;
        let Some((fence, expected)) = &self.running else { return Ok(true) };
        if !self.driver.is_done(*fence)? {
            return Ok(false);
        }
        let offset = 2 * self.matrix_bytes();
        let result = self.driver.fetch(self.staging.buffer, offset, expected.len())?;
        self.tally.rounds += 1;
        self.tally.checked += result.len() as u64;
        self.tally.wrong += result.iter().zip(expected).filter(|(a, b)| a != b).count() as u64;
        self.running = None;
        Ok(true)
    }

    /// Waits for the running round, for at most `limit_ns`, and checks it.
    pub fn finish(&mut self, limit_ns: u64) -> Result<Tally> {
        if let Some((fence, _)) = self.running {
            self.driver.wait(fence, limit_ns)?;
        }
        self.poll()?;
        Ok(self.tally)
    }

    /// Runs one round from start to finish.
    pub fn compute(&mut self, operation: Operation) -> Result<Tally> {
        self.start(operation)?;
        self.finish(PATIENCE_NS)
    }

    /// Polls, and starts the next round if the last has finished: additions and multiplications
    /// in turn.
    pub fn keep_busy(&mut self) -> Result<()> {
        self.poll()?;
        self.start([Operation::Add, Operation::Multiply][self.tally.rounds as usize % 2])
    }
}

fn add(left: &[u32], right: &[u32]) -> Vec<u32> {
    left.iter().zip(right).map(|(a, b)| a.wrapping_add(*b)).collect()
}

fn multiply(left: &[u32], right: &[u32], side: usize) -> Vec<u32> {
    let mut product = vec![0u32; left.len()];
    for (sums, row) in product.chunks_mut(side).zip(left.chunks(side)) {
        for (a, others) in row.iter().zip(right.chunks(side)) {
            for (sum, b) in sums.iter_mut().zip(others) {
                *sum = sum.wrapping_add(a.wrapping_mul(*b));
            }
        }
    }
    product
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_reference_multiplies_rows_by_columns() {
        assert_eq!(super::multiply(&[1, 2, 3, 4], &[5, 6, 7, 8], 2), [19, 22, 43, 50]);
    }
}
