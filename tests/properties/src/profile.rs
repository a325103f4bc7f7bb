//! A board profile may be damaged, or hold anything that its format can say.

use std::sync::LazyLock;

use gxen_gf100::{Clock, Mmio};
use gxen_machine::{MIB, SECOND, board_profile};
use gxen_profile::{Contents, MAX_PATCHES, Placement, Profile, Section, Stage};

use crate::support::choices::Choices;

/// Where the preamble has the length and the checksum, and where it ends.
const LENGTH: usize = 12;
const CHECKSUM: usize = 16;
const BODY: usize = 20;
/// No step may take longer than a poll's deadline and one more look.
const STEP_NS: u64 = 3 * SECOND;

/// The model's profile, with only the first steps of each section and the head of its context.
static SAMPLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let whole = Profile::parse(board_profile().unwrap()).unwrap();
    let address = Some((gxen_profile::Buffer::Bundle, 8));
    let contents = Contents {
        board: whole.board(),
        scratch_bytes: whole.scratch_bytes() as u32,
        buffers: whole.buffers(),
        steps: Section::STEPS.map(|section| whole.steps(section).take(6).collect()),
        mmio_list: vec![gxen_profile::Patch { register: 0x40_8004, value: 0, address }; 2],
        golden: whole.golden()[..16].to_vec(),
    };
    contents.to_bytes().unwrap()
});

/// Damage is always noticed. A file whose checksum vouches for it is refused with a reason, or
/// else replays in bounded time within the register BAR. Returns whether it was accepted.
pub fn check(input: &[u8]) -> bool {
    let choices = &mut Choices(input);
    let mut file = SAMPLE.clone();
    for _ in 0..=choices.below(8) {
        let at = choices.word() as usize % (file.len() + 1);
        let end = file.len().min(at + 4);
        match choices.below(16) {
            0..10 => file[at..end].iter_mut().take(1).for_each(|byte| *byte = choices.byte()),
            10..14 => {
                let word = choices.word_like(&[0, 1, 8, 12, 24]).to_le_bytes();
                drop(file.splice(at & !3..end & !3, word));
            }
            14 => drop(file.splice(at..at, choices.bytes(12).iter().copied())),
            _ => file.truncate(at),
        }
    }
    if let Ok(profile) = Profile::parse(&file) {
        let word = |at| u32::from_le_bytes(*file[at..].first_chunk().unwrap());
        assert_eq!(crc32(&file[BODY..word(LENGTH) as usize]), word(CHECKSUM));
        assert_eq!(file[..LENGTH], SAMPLE[..LENGTH]);
        replay(profile, choices);
    }
    if file.len() >= BODY {
        let (length, checksum) = (file.len() as u32, crc32(&file[BODY..]));
        file[LENGTH..CHECKSUM].copy_from_slice(&length.to_le_bytes());
        file[CHECKSUM..BODY].copy_from_slice(&checksum.to_le_bytes());
    }
    let parsed = Profile::parse(&file).map(|profile| replay(profile, choices));
    parsed.inspect_err(|error| assert!(!error.to_string().is_empty())).is_ok()
}

fn crc32(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| crc >> 1 ^ ((crc & 1) * 0xedb8_8320);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

fn replay(profile: Profile<'_>, choices: &mut Choices) {
    let list = profile.mmio_list([(1 << 40) - MIB; 3]);
    assert!(list.inspect(|&(register, _)| inside(register, 4)).count() <= MAX_PATCHES);
    let placement = Placement { vram: 132 * MIB, flush_page: choices.double() >> 20 << 12 };
    let steps: usize = Section::STEPS.iter().map(|&it| profile.steps(it).count()).sum();
    let gpu = &mut Noise { chip_id: profile.board().chip_id, choices, now: 0 };
    _ = profile.check_board(gpu);
    for stage in [Stage::Board, Stage::Copy, Stage::Graph] {
        _ = profile.replay(stage, gpu, &placement);
    }
    assert!(gpu.now <= steps as u64 * STEP_NS);
}

fn inside(offset: u32, bytes: u32) {
    assert!(offset < 16 << 20 && offset.is_multiple_of(bytes), "register {offset:#x}");
}

/// A GPU whose registers hold anything.
struct Noise<'a, 'b> {
    chip_id: u32,
    choices: &'a mut Choices<'b>,
    now: u64,
}

impl Mmio for Noise<'_, '_> {
    fn read(&mut self, offset: u32) -> u32 {
        inside(offset, 4);
        if offset == 0 { self.chip_id } else { self.choices.word_like(&[0, 2, !0, 0x1_aa55]) }
    }

    fn write(&mut self, offset: u32, _: u32) {
        inside(offset, 4);
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        inside(offset, 1);
        self.choices.byte()
    }

    fn write_byte(&mut self, offset: u32, _: u8) {
        inside(offset, 1);
    }
}

impl Clock for Noise<'_, '_> {
    fn now(&self) -> u64 {
        self.now
    }

    fn relax(&mut self) {
        self.now += SECOND / 2;
    }
}
