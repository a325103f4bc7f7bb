//! Programs that each make one kind of mistake, to compare what two systems say and do about it.
//!
//! No mistake involves the address of a buffer, which may differ between the two.

use crate::Result;
use crate::gpu::{Binding, Gpu};
use crate::raw::commands::{self, COMPUTE, M2MF, encode, wide};
use crate::raw::drm::{Channel, Outcome};

const THREE_D: u32 = 0x9097;
const SOFTWARE: u32 = 0x906e;
const SOFTWARE_ENGINE: u32 = 0x1f << 16;
const CALL_MACRO: u32 = 0x3800;

/// Words of the shared buffer: a shader, a word for the mistake to use, one that the command
/// after the mistake clears, and commands.
const CODE: usize = 0;
const SPARE: usize = 256;
const WITNESS: usize = 260;
const COMMANDS: usize = 512;

/// An address under a directory entry that nothing uses, and a hole in the table that all use.
const NO_TABLE: u64 = 1 << 39;
const NO_PAGE: u64 = 120 << 20;

enum Mistake {
    /// Methods and their data.
    Methods(&'static [(u32, u32)]),
    /// Words of a pushbuffer, given the address of the spare word.
    Commands(fn(u64) -> Vec<u32>),
    /// A shader of one instruction.
    Instruction(u64),
    /// A shader that stores at this address.
    Store(u64),
    /// A shader in GLSL, through Mesa.
    Glsl(&'static str),
}

use Mistake::{Commands, Glsl, Instruction, Methods, Store};

/// The compiler cannot know that `word` is far past the array.
const SHARED_OVERRUN: &str = "#version 430
layout(local_size_x = 2) in;
layout(std430, binding = 0) buffer State { uint word; };
shared uint words[4];
void main() {
    words[word + gl_LocalInvocationID.x] = 1u;
    barrier();
    word = words[0];
}";
const CLEAR: &str = "#version 430
layout(local_size_x = 1) in;
layout(std430, binding = 0) buffer State { uint word; };
void main() { word = 0u; }";

const MISTAKES: [(&str, Mistake); 28] = [
    ("illegal-instruction", Instruction(u64::MAX)),
    ("misaligned-store", Store(2)),
    ("shared-overrun", Instruction(0xc900_0040_03ff_dc85)),
    ("local-overrun", Instruction(0xc800_0040_03ff_dc85)),
    ("stray-break", Instruction(0xa800_0000_0000_1de7)),
    ("endless-recursion", Instruction(0x5003_ffff_e001_0007)),
    ("glsl-overrun", Glsl(SHARED_OVERRUN)),
    ("bad-method", Methods(&[(0, M2MF), (0x2000, 1), (0x2004, 2), (0x2008, 3)])),
    ("bad-class", Methods(&[(0, 0x1234)])),
    ("bad-value", Methods(&[(0, COMPUTE), (0x1694, 0x1f01)])),
    ("firmware-method", Methods(&[(0, COMPUTE), (0x500, 7)])),
    ("too-much-data", Commands(too_much_data)),
    (
        "too-little-data",
        Methods(&[(0, M2MF), (0x31c, 8), (0x320, 1), (0x300, 0x10_0111), (0x300, 0x10_0111)]),
    ),
    (
        "macro-opcode",
        Methods(&[
            (0, THREE_D),
            (0x114, 0),
            (0x118, 0x11),
            (0x118, 0x16),
            (0x11c, 0),
            (0x120, 0),
            (CALL_MACRO, 0),
        ]),
    ),
    ("macro-parameter", Methods(&[(0, THREE_D), (CALL_MACRO + 4, 1)])),
    ("software-method", Methods(&[(0, SOFTWARE_ENGINE | SOFTWARE), (0x404, 1), (0x700, 2)])),
    ("bad-host-method", Methods(&[(0x40, 1), (0x44, 2)])),
    ("bad-semaphore", Methods(&[(0x1c, 3)])),
    ("bad-checksum", Methods(&[(0x7c, 1)])),
    ("bad-header", Commands(|_| vec![6 << 29])),
    ("store-no-table", Store(NO_TABLE)),
    ("store-no-page", Store(NO_PAGE)),
    ("store-null", Store(0)),
    ("store-last-word", Store((1 << 40) - 4)),
    ("copy-from-no-page", Commands(|spare| commands::copy(NO_PAGE, spare))),
    ("copy-to-no-table", Commands(|spare| commands::copy(spare, NO_TABLE))),
    ("semaphore-no-page", Commands(|_| commands::release(NO_PAGE))),
    ("none", Methods(&[])),
];

fn too_much_data(spare: u64) -> Vec<u32> {
    let one_word = [(0x31c, 4), (0x320, 1), (0x300, 0x10_0111), (0x304, 1), (0x304, 2)];
    encode([&[(0, M2MF)][..], &wide(0x238, spare), &one_word].concat())
}

pub fn names() -> impl Iterator<Item = &'static str> {
    MISTAKES.iter().map(|(name, _)| *name)
}

/// Makes one mistake, and prints what became of the channel and of the work that followed.
pub fn run(name: &str) -> Result<()> {
    let found = MISTAKES.iter().find(|(known, _)| *known == name);
    let (_, mistake) =
        found.ok_or(format!("no mistake is called {name:?}; `faults` lists them"))?;
    let (outcome, went_on) = match mistake {
        Methods(methods) => submit(|_| Ok(encode(methods.iter().copied())))?,
        Commands(words) => submit(|channel| Ok(words(channel.address(SPARE))))?,
        Instruction(word) => {
            submit(|channel| channel.load_shader(CODE, &commands::shader(&[*word])))?
        }
        Store(address) => {
            submit(|channel| channel.load_shader(CODE, &commands::store_shader(*address)))?
        }
        Glsl(source) => through_mesa(source)?,
    };
    let outcome = if outcome == Outcome::Killed { "killed" } else { "survived" };
    println!(
        "{name}: {outcome}, and the next command {}",
        if went_on { "ran" } else { "did not run" }
    );
    Ok(())
}

fn submit(mistake: impl FnOnce(&mut Channel) -> Result<Vec<u32>>) -> Result<(Outcome, bool)> {
    let mut channel = Channel::open(&[M2MF, COMPUTE, THREE_D, SOFTWARE])?;
    channel.write(WITNESS, &[1]);
    let words = [mistake(&mut channel)?, commands::release(channel.address(WITNESS))].concat();
    Ok((channel.run(COMMANDS, &words)?, channel.read(WITNESS) == 0))
}

fn through_mesa(source: &str) -> Result<(Outcome, bool)> {
    let gpu = Gpu::open()?;
    let mut word = [1 << 16];
    let buffer = gpu.upload(Binding::Storage(0), &word)?;
    for source in [source, CLEAR] {
        gpu.load(source)?;
        gpu.dispatch([1, 1, 1]);
        gpu.wait()?;
    }
    gpu.download(buffer, &mut word)?;
    Ok((Outcome::Finished, word == [0]))
}
