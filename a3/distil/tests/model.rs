//! From recording to replay on the GPU model, with a driver that does the least that it accepts.

use gxen_distil::{Access, Context, Error, Recording, distil};
use gxen_gf100::{Clock, Mmio};
use gxen_model::{Bar, Bus, CONTEXT_BYTES, Gpu, Refused, VRAM_BYTES};
use gxen_profile::{Board, Placement, Profile, Section, Stage};

const PLACEMENT: Placement = Placement { vram: 5 << 30, flush_page: 0x7000 };
const STAGES: [Stage; 3] = [Stage::Board, Stage::Copy, Stage::Graph];
const CHANNEL: u32 = 5;
const LIST: [(u32, u32); 4] =
    [(0x40_800c, 1), (0x40_8004, 2), (0x40_8008, 0x8000_0018), (0x41_8810, 0x8000_0003)];
/// Where the recorded channel's structures are, some of them above 4 GiB.
const INSTANCE: u64 = 0x1_0000_1000;
const DIRECTORY: u64 = 0x1_0001_0000;
const BIG_TABLE: u64 = 0x2_0000;
const SMALL_TABLE: u64 = 0x4_0000;
const CONTEXT_PAGE: u64 = 0x1_2000_0000;
const LIST_PAGE: u64 = 0x9000;

/// A machine without memory, since a replay needs none.
struct Time(u64);

impl Bus for Time {
    fn now(&self) -> u64 {
        self.0
    }

    fn dma_read(&mut self, _address: u64, _data: &mut [u8]) -> Result<(), Refused> {
        Err(Refused)
    }

    fn dma_write(&mut self, _address: u64, _data: &[u8]) -> Result<(), Refused> {
        Err(Refused)
    }

    fn interrupt(&mut self) {}
}

struct Card {
    gpu: Gpu,
    time: Time,
    accesses: Vec<Access>,
}

impl Card {
    fn cold() -> Self {
        Self { gpu: Gpu::new(), time: Time(0), accesses: Vec::new() }
    }

    fn poke(&mut self, address: u64, words: impl IntoIterator<Item = u32>) {
        let bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
        self.gpu.poke_vram(address, &bytes);
    }
}

impl Mmio for Card {
    fn read(&mut self, offset: u32) -> u32 {
        let value = self.gpu.read32(&mut self.time, Bar::Bar0, offset.into());
        self.accesses.push(Access::read(offset, value));
        value
    }

    fn write(&mut self, offset: u32, value: u32) {
        self.accesses.push(Access::write(offset, value));
        self.gpu.write32(&mut self.time, Bar::Bar0, offset.into(), value);
    }

    fn read_byte(&mut self, offset: u32) -> u8 {
        let mut byte = [0];
        self.gpu.read(&mut self.time, Bar::Bar0, offset.into(), &mut byte);
        byte[0]
    }

    fn write_byte(&mut self, offset: u32, value: u8) {
        self.gpu.write(&mut self.time, Bar::Bar0, offset.into(), &[value]);
    }
}

impl Clock for Card {
    fn now(&self) -> u64 {
        self.time.0
    }

    fn relax(&mut self) {
        self.time.0 += 10_000_000;
    }
}

/// Starts both engines, and binds a channel whose context is in a big page and its list in a small.
fn driven() -> Card {
    let mut card = Card::cold();
    for (register, value) in [(0x200, !0), (0x17_e8d8, 6), (0x17_e8d4, 1), (0x40_0500, 0x1_0001)] {
        card.write(register, value);
    }
    for falcon in [0x10_4000, 0x41_a000, 0x40_9000] {
        card.write(falcon + 0x180, 1 << 24);
        card.write(falcon + 0x184, 0xc0de);
    }
    card.write(0x10_4100, 2);
    card.write(0x40_9100, 2);
    assert_eq!(card.read(0x40_9800), 1 << 31);
    assert_eq!(card.read(0x40_9804) as usize, CONTEXT_BYTES as usize);

    let entry = |address: u64| (address >> 8) as u32 | 1;
    let (context, list) = (1 << 27 | 3 << 17, 1 << 27 | 2 << 12);
    card.poke(INSTANCE + 0x200, [DIRECTORY as u32, 1, !0, 0xff, context | 4, 0]);
    card.poke(DIRECTORY + 8, [entry(BIG_TABLE), entry(SMALL_TABLE)]);
    card.poke(BIG_TABLE + 3 * 8, [entry(CONTEXT_PAGE), 0]);
    card.poke(SMALL_TABLE + 2 * 8, [entry(LIST_PAGE), 0]);
    card.poke(CONTEXT_PAGE, 0..CONTEXT_BYTES as u32 / 4);
    card.poke(CONTEXT_PAGE, [LIST.len() as u32, list >> 8]);
    card.poke(LIST_PAGE, LIST.into_iter().flat_map(<[u32; 2]>::from));
    card.write(0x3000 + 8 * CHANNEL, 0xc000_0000 | (INSTANCE >> 12) as u32);
    card
}

fn record(mut card: Card) -> Result<Recording, Error> {
    let accesses = std::mem::take(&mut card.accesses);
    let (board, context) = (Board::probe(&mut card)?, Context::capture(&mut card, CHANNEL)?);
    Ok(Recording { board, accesses, context })
}

#[test]
fn the_context_is_read_through_the_channels_tables() {
    let mut card = driven();
    card.write(0x1700, 0x77);
    let context = Context::capture(&mut card, CHANNEL).unwrap();
    let expected: Vec<u8> = (2..CONTEXT_BYTES as u32 / 4).flat_map(u32::to_le_bytes).collect();
    assert!(context.image[8..] == expected);
    assert_eq!(context.mmio_list, LIST);
    assert_eq!(card.read(0x1700), 0x77);
}

#[test]
fn a_context_that_is_unmapped_or_has_run_is_refused() {
    let mut card = driven();
    card.poke(CONTEXT_PAGE, [0]);
    assert!(matches!(Context::capture(&mut card, CHANNEL), Err(Error::Missing(_))));
    card.poke(BIG_TABLE + 3 * 8, [0]);
    assert_eq!(Context::capture(&mut card, CHANNEL), Err(Error::Unmapped { address: 0x806_0000 }));
}

#[test]
fn a_profile_starts_a_cold_a_warm_and_a_stopped_gpu() {
    let file = distil(&record(driven()).unwrap()).unwrap();
    let profile = Profile::parse(&file).unwrap();
    assert_eq!(profile.board().vram_bytes, VRAM_BYTES);
    let mut stopped = driven();
    stopped.write(0x200, 0);
    for mut card in [Card::cold(), driven(), stopped] {
        profile.check_board(&mut card).unwrap();
        STAGES.iter().for_each(|&stage| profile.replay(stage, &mut card, &PLACEMENT).unwrap());
        assert_eq!(card.read(0x40_9800), 1 << 31);
        let tag_store = u64::from(card.read(0x17_e8d4)) * 6 * 0x800;
        assert!((PLACEMENT.vram..PLACEMENT.vram + profile.scratch_bytes()).contains(&tag_store));
    }
}

#[test]
fn graph_alone_leaves_the_other_engines_on() {
    let file = distil(&record(driven()).unwrap()).unwrap();
    let mut card = driven();
    let channel = card.read(0x3000 + 8 * CHANNEL);
    card.accesses.clear();
    Profile::parse(&file).unwrap().replay(Stage::Graph, &mut card, &PLACEMENT).unwrap();
    let enables = card.accesses.iter().filter(|access| access.register == 0x200);
    assert_eq!(enables.fold(0, |ever_off, access| ever_off | !access.value), 1 << 12);
    assert_eq!(card.read(0x3000 + 8 * CHANNEL), channel);
}

#[test]
fn firmware_that_never_starts_is_a_timeout() {
    let mut recording = record(driven()).unwrap();
    recording.accesses.retain(|access| access.register != 0x40_9184);
    let file = distil(&recording).unwrap();
    let result = Profile::parse(&file).unwrap().replay(Stage::Graph, &mut driven(), &PLACEMENT);
    use gxen_profile::Error::Timeout;
    assert!(matches!(result, Err(Timeout { section: Section::Graph, register: 0x40_9800, .. })));
}
