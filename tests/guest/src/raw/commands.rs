//! Small pushbuffers and shaders.

pub const M2MF: u32 = 0x9039;
pub const COMPUTE: u32 = 0x90c0;

const INCREMENTING: u32 = 1 << 29;

/// Each method and its data, on subchannel 0.
pub fn encode(methods: impl IntoIterator<Item = (u32, u32)>) -> Vec<u32> {
    let header = |method: u32| INCREMENTING | 1 << 16 | method >> 2;
    methods.into_iter().flat_map(|(method, data)| [header(method), data]).collect()
}

/// A pair of methods that take 64 bits, the high word first.
pub fn wide(method: u32, value: u64) -> [(u32, u32); 2] {
    [(method, (value >> 32) as u32), (method + 4, value as u32)]
}

/// M2MF copies one word.
pub fn copy(source: u64, target: u64) -> Vec<u32> {
    let one_linear_word = [(0x314, 4), (0x318, 4), (0x31c, 4), (0x320, 1), (0x300, 0x10_0110)];
    encode(
        [&[(0, M2MF)][..], &wide(0x30c, source), &wide(0x238, target), &one_linear_word].concat(),
    )
}

/// The channel itself releases a one-word semaphore with 0.
pub fn release(target: u64) -> Vec<u32> {
    encode([wide(0x10, target), [(0x18, 0), (0x1c, 1 << 24 | 2)]].concat())
}

/// A shader that stores 0.
pub fn store_shader(target: u64) -> Vec<u32> {
    const MOVE_IMMEDIATE: u64 = 0x1800_0000_0000_1de2;
    /// Stores the zero register at the address in registers 0 and 1.
    const STORE_ZERO: u64 = 0x9400_0000_000f_dc85;
    let load = |register: u64, value: u32| MOVE_IMMEDIATE | register << 14 | u64::from(value) << 26;
    shader(&[load(0, target as u32), load(1, (target >> 32) as u32), STORE_ZERO])
}

/// A shader of these instructions and an exit.
pub fn shader(instructions: &[u64]) -> Vec<u32> {
    const EXIT: u64 = 0x8000_0000_0000_1de7;
    let code = instructions.iter().chain(&[EXIT]);
    code.flat_map(|&instruction| [instruction as u32, (instruction >> 32) as u32]).collect()
}

/// Launches one thread at `code`, with the set-up that Mesa does for a real board.
pub fn launch(code: u64, tpcs: u32, stacks: u64, stack_bytes: u64) -> Vec<u32> {
    let limits = [(0, COMPUTE), (0x758, tpcs), (0xd64, 0xf), (0x2a0, 0x8000), (0x2c4, 0)];
    let global_windows: Vec<_> = (0..256).map(|n| (0x2c8, 0xc << 28 | n << 16 | n)).collect();
    let other_windows =
        [(0x2c4, 1), (0x7a0, 0), (0x77c, 0xff << 24), (0x308, 3), (0x214, 0xfe << 24)];
    let needs =
        [(0x3b4, 0), (0x204, 0), (0x208, 0), (0x20c, 0x800), (0x24c, 0), (0x250, 1), (0x254, 0)];
    let registers_and_flush = [(0x2c0, 4), (0x780, 1), (0x36c, 0), (0x1698, 0x111)];
    let one_thread = [(0x3ac, 1 << 16 | 1), (0x3b0, 1), (0x238, 1 << 16 | 1), (0x23c, 1)];
    let start_and_wait =
        [(0x29c, 0), (0xa08, 0), (0x368, 0x1000), (0xa04, 0), (0x360, 1), (0x110, 0)];
    let parts: [&[(u32, u32)]; 10] = [
        &limits,
        &global_windows,
        &other_windows,
        &wide(0x790, stacks),
        &wide(0x798, stack_bytes),
        &wide(0x1608, code),
        &needs,
        &registers_and_flush,
        &one_thread,
        &start_and_wait,
    ];
    encode(parts.concat())
}
