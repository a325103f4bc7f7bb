//! A small machine and the least of a driver. All channels share one address space, in which
//! 16 MiB to 64 MiB are big pages onto the same addresses in VRAM.

use std::fmt;

use gxen_model::{Access, Activity, Bar, Bus, CONTEXT_BYTES, Gpu, Refused, Work};
use gxen_shader::kernels::Kernel;

pub const RAM_BYTES: u64 = 1 << 20;
pub const DIRECTORY: u64 = 0x10_0000;
pub const BIG_TABLE: u64 = 0x11_0000;
const PLAYLIST: u64 = 0x12_0000;
const SMALL_TABLE: u64 = 0x20_0000;
/// BAR1 stays unpaged, so this is the poll area too.
const USERDS: u64 = 0x40_0000;
const GOLDEN: u64 = 47 << 20;
/// Mapped, and free for tests.
pub const DATA: u64 = 48 << 20;
/// The first virtual address that is not mapped.
pub const HOLE: u64 = 64 << 20;
pub const BUDGET: u64 = 10_000;

/// Bits of a page table entry.
pub const PRIVILEGED: u64 = 2;
pub const READ_ONLY: u64 = 4;
pub const SYSTEM: u64 = 2 << 33;

/// Subchannels.
pub const THREE_D: u32 = 0;
pub const COMPUTE: u32 = 1;
pub const M2MF: u32 = 2;
pub const COPY: u32 = 4;

#[derive(Default)]
pub struct Machine {
    pub now: u64,
    pub ram: Vec<u8>,
    pub interrupts: u32,
    pub seen: Vec<Access>,
    pub reports: Vec<String>,
}

impl Machine {
    fn span(&mut self, address: u64, len: usize) -> Result<&mut [u8], Refused> {
        self.ram.get_mut(address as usize..).and_then(|rest| rest.get_mut(..len)).ok_or(Refused)
    }
}

impl Bus for Machine {
    fn now(&self) -> u64 {
        self.now
    }

    fn dma_read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Refused> {
        self.span(address, data.len()).map(|ram| data.copy_from_slice(ram))
    }

    fn dma_write(&mut self, address: u64, data: &[u8]) -> Result<(), Refused> {
        self.span(address, data.len()).map(|ram| ram.copy_from_slice(data))
    }

    fn interrupt(&mut self) {
        self.interrupts += 1;
    }

    fn observe(&mut self, access: &Access) {
        self.seen.push(*access);
    }

    fn report(&mut self, what: fmt::Arguments<'_>) {
        self.reports.push(what.to_string());
    }
}

/// Pushbuffer words.
#[derive(Clone, Default)]
pub struct Push(pub Vec<u32>);

pub fn halves(address: u64) -> [u32; 2] {
    [(address >> 32) as u32, address as u32]
}

impl Push {
    pub fn header(mut self, kind: u32, subchannel: u32, method: u32, count: usize) -> Self {
        self.0.push(kind << 29 | (count as u32) << 16 | subchannel << 13 | (method / 4));
        self
    }

    pub fn words(mut self, words: &[u32]) -> Self {
        self.0.extend(words);
        self
    }

    pub fn set(self, subchannel: u32, method: u32, data: &[u32]) -> Self {
        self.header(1, subchannel, method, data.len()).words(data)
    }

    pub fn graph() -> Self {
        Self::default().set(THREE_D, 0, &[0x9097]).set(COMPUTE, 0, &[0x90c0]).set(
            M2MF,
            0,
            &[0x9039],
        )
    }

    pub fn copy() -> Self {
        Self::default().set(COPY, 0, &[0x4_90b5])
    }

    pub fn semaphore(self, address: u64, value: u32, operation: u32) -> Self {
        self.set(0, 0x10, &halves(address)).set(0, 0x18, &[value, operation])
    }

    pub fn release(self, address: u64, value: u32) -> Self {
        self.semaphore(address, value, 0x100_0002)
    }

    /// A release by the 3D class.
    pub fn fence(self, address: u64, value: u32) -> Self {
        self.set(THREE_D, 0x1b00, &halves(address)).set(THREE_D, 0x1b08, &[value, 0x1000_f010])
    }

    pub fn launch(self) -> Self {
        self.set(COMPUTE, 0x368, &[0x1000])
    }
}

/// A channel, whose memory is laid out by its id.
#[derive(Clone, Copy)]
pub struct Channel {
    pub id: u32,
    pub instance: u64,
    pub userd: u64,
    pub ring: u64,
    pub context: u64,
    pub put: u32,
}

impl Channel {
    pub fn layout(id: u32) -> Self {
        let (page, ring) = (u64::from(id) << 12, u64::from(16 + id) << 20);
        let (instance, userd) = (0x30_0000 + page, USERDS + page);
        Self { id, instance, userd, ring, context: ring + 0x8_0000, put: 0 }
    }
}

pub struct Rig {
    pub gpu: Gpu,
    pub bus: Machine,
    listed: Vec<u32>,
    next_kernel: u64,
}

impl Rig {
    /// Memory and PFIFO are set up, but no engine.
    pub fn cold() -> Self {
        let bus = Machine { ram: vec![0; RAM_BYTES as usize], ..Machine::default() };
        let mut rig = Self { gpu: Gpu::new(), bus, listed: Vec::new(), next_kernel: 46 << 20 };
        rig.gpu.enable_dma_and_msi();
        rig.gpu.poke_vram(DIRECTORY, &vec![0; 4 << 20]);
        rig.poke64(DIRECTORY, (BIG_TABLE >> 8 | 1) | (SMALL_TABLE >> 8 | 1) << 32);
        for address in (16 << 20..HOLE).step_by(1 << 17) {
            rig.poke64(BIG_TABLE + (address >> 17) * 8, address >> 8 | 1);
        }
        rig.gpu.poke_vram(DATA, &[0; 4096]);
        rig.write(0x2254, 1 << 28 | (USERDS >> 12) as u32);
        rig.write(0x2140, u32::MAX);
        rig.write(0x140, 1);
        rig
    }

    pub fn new() -> Self {
        let mut rig = Self::cold();
        rig.start_graph();
        rig.start_copy();
        let golden = Channel { context: GOLDEN, ..Channel::layout(127) };
        rig.gpu.poke_vram(GOLDEN, &[0; 8]);
        rig.describe(&golden);
        rig.write(0x40_9840, 1 << 31);
        rig.write(0x40_9500, 1 << 31 | (golden.instance >> 12) as u32);
        rig.write(0x40_9504, 1);
        assert_eq!(rig.read(0x40_9800), 1 << 31);
        rig.write(0x40_9b04, 0);
        rig.write(0x40_9000, 0x100);
        assert_eq!(rig.read(0x40_9b00) >> 31, 0);
        rig
    }

    pub fn start_graph(&mut self) {
        self.write(0x40_0500, 0x1_0001);
        self.write(0x41_a184, 1);
        self.write(0x40_9184, 1);
        self.write(0x40_9100, 2);
    }

    pub fn start_copy(&mut self) {
        self.write(0x10_4184, 1);
        self.write(0x10_4100, 2);
    }

    pub fn reset_unit(&mut self, bit: u32) {
        self.write(0x200, !(1 << bit));
        self.write(0x200, u32::MAX);
    }

    pub fn read(&mut self, register: u64) -> u32 {
        self.gpu.read32(&mut self.bus, Bar::Bar0, register)
    }

    pub fn write(&mut self, register: u64, value: u32) {
        self.gpu.write32(&mut self.bus, Bar::Bar0, register, value);
    }

    pub fn bytes(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.gpu.peek_vram(address, &mut bytes);
        bytes
    }

    pub fn peek(&self, address: u64) -> u32 {
        u32::from_le_bytes(self.bytes(address, 4).try_into().unwrap())
    }

    pub fn poke(&mut self, address: u64, words: &[u32]) {
        let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
        self.gpu.poke_vram(address, &bytes);
    }

    pub fn poke64(&mut self, address: u64, value: u64) {
        self.gpu.poke_vram(address, &value.to_le_bytes());
    }

    pub fn duplicate(&mut self, from: u64, to: u64, len: u64) {
        self.gpu.poke_vram(to, &self.bytes(from, len as usize));
    }

    /// Maps a small page, without a flush.
    pub fn map(&mut self, address: u64, page: u64, flags: u64) {
        self.poke64(SMALL_TABLE + (address >> 12) * 8, page >> 8 | flags | 1);
    }

    pub fn flush(&mut self, directory: u64, flags: u32) {
        self.write(0x10_0cb8, (directory >> 8) as u32);
        self.write(0x10_0cbc, 1 << 31 | 1 | flags);
    }

    /// Takes a unit's fault out of its record: instance, address, and reason with bit 7 for
    /// a write.
    pub fn take_fault(&mut self, unit: u64) -> Option<(u64, u64, u32)> {
        if self.read(0x259c) >> unit & 1 == 0 {
            return None;
        }
        let [instance, low, high, info] =
            [0, 4, 8, 12].map(|at| self.read(0x2800 + 16 * unit + at));
        self.write(0x259c, 1 << unit);
        Some((u64::from(instance) << 12, u64::from(high) << 32 | u64::from(low), info & 0x8f))
    }

    pub fn describe(&mut self, channel: &Channel) {
        for (offset, value) in [
            (0x08, channel.userd),
            (0x10, 0xface),
            (0x48, channel.ring | 6 << 48),
            (0xa4, 0x1f1f_1f1f_1f1f_1f1f),
            (0xf8, 0x1000_3080),
            (0x200, DIRECTORY),
            (0x208, (1 << 40) - 1),
            (0x210, channel.context | 4),
            (0x230, (channel.ring + 0xc_0000) | 4),
        ] {
            self.poke64(channel.instance + offset, value);
        }
    }

    pub fn channel(&mut self, id: u32) -> Channel {
        let channel = Channel::layout(id);
        self.describe(&channel);
        self.duplicate(GOLDEN, channel.context, CONTEXT_BYTES);
        self.gpu.poke_vram(channel.ring + 0xc_0000, &[0; 256]);
        self.bind(&channel);
        channel
    }

    pub fn bind(&mut self, channel: &Channel) {
        let entry = 0x3000 + 8 * u64::from(channel.id);
        self.write(entry, 0xc000_0000 | (channel.instance >> 12) as u32);
        self.write(entry + 4, 0x1f_0001);
        self.commit(&[&self.listed[..], &[channel.id]].concat());
    }

    pub fn commit(&mut self, ids: &[u32]) {
        self.poke(PLAYLIST, &ids.iter().flat_map(|&id| [id, 4]).collect::<Vec<_>>());
        self.write(0x2270, (PLAYLIST >> 12) as u32);
        self.write(0x2274, 0x1f0_0000 | ids.len() as u32);
        self.listed = ids.to_vec();
    }

    /// Adds a GPFIFO entry, and rings the doorbell.
    pub fn submit_entry(&mut self, channel: &mut Channel, entry: u64) {
        self.poke64(channel.ring + 8 * u64::from(channel.put), entry);
        channel.put = (channel.put + 1) % 64;
        self.gpu.write32(&mut self.bus, Bar::Bar1, channel.userd + 0x8c, channel.put);
    }

    /// Stores a pushbuffer for the channel's next entry, and gives that entry.
    pub fn stage(&mut self, channel: &Channel, push: &Push) -> u64 {
        let address = channel.ring + 0x1000 * u64::from(channel.put + 1);
        self.poke(address, &push.0);
        address | (push.0.len() as u64) << 42
    }

    pub fn submit(&mut self, channel: &mut Channel, push: Push) {
        let entry = self.stage(channel, &push);
        self.submit_entry(channel, entry);
    }

    /// Stores a kernel, and gives the methods that set up its launch.
    pub fn prepare(&mut self, kernel: &Kernel) -> Push {
        let (code, parameters) = (self.next_kernel, self.next_kernel + 0x800);
        self.next_kernel += 0x1000;
        self.gpu.poke_vram(code, &kernel.code);
        self.poke(parameters, &kernel.parameters);
        let sides = |[x, y, z]: [u32; 3]| [y << 16 | x, z];
        Push::graph()
            .set(COMPUTE, 0x1608, &halves(code))
            .set(COMPUTE, 0x2380, &[0x100, 0, parameters as u32])
            .set(COMPUTE, 0x1694, &[1])
            .set(COMPUTE, 0x238, &sides(kernel.grid))
            .set(COMPUTE, 0x3ac, &sides(kernel.block))
    }

    /// One step, at 10 ns for each unit of work.
    pub fn step(&mut self) -> Work {
        let work = self.gpu.step(&mut self.bus, BUDGET);
        self.bus.now += work.cost * 10;
        work
    }

    /// Steps until nothing is runnable, or 2,000 times.
    pub fn run(&mut self) -> Activity {
        let mut activities = (0..2000).map(|_| self.step().activity);
        activities.find(|&activity| activity != Activity::Runnable).unwrap_or(Activity::Runnable)
    }

    pub fn execute(&mut self, channel: &mut Channel, push: Push) {
        self.submit(channel, push);
        assert_eq!(self.run(), Activity::Idle);
    }
}
