//! Cuts a recording into the profile's sections.
//!
//! Invariant: outside the POST, a section touches only the units that it names. Everything else
//! that the driver did meanwhile (PFIFO, BARs, interrupts, fans, timer reads) falls away.

use gxen_profile::{Condition, MAX_DELAY_US, Step};

use super::registers::*;
use super::scratch::Scratch;
use super::{Access, Error, Kind};

const TOP_BIT: u32 = 1 << 31;
const SCRUBBING_BITS: u32 = 0b110;

/// The POST, and what follows it.
pub fn split_post(accesses: &[Access]) -> (&[Access], &[Access]) {
    let start = accesses.iter().position(|access| access.reads(DEVINIT));
    let end = accesses.iter().rposition(|access| access.reads(ENGINES_ABSENT));
    match start.zip(end) {
        Some((start, end)) if start < end => (&accesses[start..=end], &accesses[end..]),
        _ => (&[], accesses),
    }
}

/// What precedes PGRAPH's first initialisation, and that initialisation.
pub fn split_graph(accesses: &[Access]) -> Result<(&[Access], &[Access]), Error> {
    let start = accesses.iter().position(|a| a.kind == Kind::Write && GRAPH.contains(&a.register));
    let (before, rest) = accesses.split_at(start.ok_or(Error::Missing("PGRAPH's set-up"))?);
    let started = rest.iter().position(|access| starts(access, FECS_CONTROL));
    let started = started.ok_or(Error::Missing("the start of PGRAPH's firmware"))?;
    let answered = rest[started..].iter().position(|access| access.reads(CONTEXT_SIZE));
    let answered = answered.ok_or(Error::Missing("an answer from PGRAPH's firmware"))?;
    Ok((before, &rest[..started + answered]))
}

/// The VBIOS's scripts are opaque, so every access is kept, and none comes sooner than it did.
/// A register that was read again and again until it changed becomes a wait for that change.
pub fn post(accesses: &[Access], scratch: &Scratch) -> Vec<Step> {
    let is_clock = |a: &Access| a.kind == Kind::Read && TIMER_TIME.contains(&a.register);
    let accesses: Vec<Access> = accesses.iter().copied().filter(|a| !is_clock(a)).collect();
    let mut steps = Vec::new();
    for (previous, access) in accesses.iter().zip(accesses.iter().skip(1)) {
        let mut pause = access.microseconds.saturating_sub(previous.microseconds);
        while pause > 0 {
            let microseconds = pause.min(MAX_DELAY_US.into()) as u32;
            steps.push(Step::Delay { microseconds });
            pause -= u64::from(microseconds);
        }
        let Access { kind, register, value, .. } = *access;
        let changed = if previous.reads(register) { previous.value ^ value } else { 0 };
        steps.push(match kind {
            Kind::Read if changed == 0 => Step::Read { register },
            Kind::Read => Step::Settle { register, mask: changed, value: value & changed },
            Kind::Write => scratch.write(register, value),
            Kind::ReadByte => Step::ReadByte { register },
            Kind::WriteByte => Step::WriteByte { register, value: value as u8 },
        });
    }
    steps
}

/// The units below the engines, after a reset of engines that may still be running.
pub fn board(accesses: &[Access], scratch: &Scratch) -> Vec<Step> {
    let mut steps = reset(ENABLE_ENGINES);
    let mut enabled = None;
    for access in accesses {
        if access.writes(ENABLE) {
            let value = access.value & !ENABLE_ENGINES;
            if enabled.replace(value) != Some(value) {
                steps.extend(set_enables(!ENABLE_ENGINES, value));
            }
        } else if access.writes(MMU_CONTROL) {
            // The other bits are status.
            let mask = MMU_SMALL_BIG_PAGES;
            steps.push(Step::Modify { register: MMU_CONTROL, mask, value: access.value & mask });
        } else if is_board(access.register) {
            keep(&mut steps, access, |register, value| scratch.write(register, value));
        }
    }
    steps
}

/// Copy engine 0, from its last reset to the end of the writes that start it.
pub fn copy(accesses: &[Access]) -> Result<Vec<Step>, Error> {
    let resets = |access: &Access| access.writes(ENABLE) && access.value & ENABLE_COPY == 0;
    let in_copy = |access: &&Access| COPY.contains(&access.register);
    let started = accesses.iter().position(|access| starts(access, COPY_CONTROL));
    let (before, after) =
        accesses.split_at(started.ok_or(Error::Missing("the start of copy engine 0"))?);
    let load = before.rsplit(resets).next().unwrap_or_default().iter().filter(in_copy);
    // Both the interrupt handler and the engine's shutdown begin with a read.
    let start = after.iter().take_while(|access| !resets(access)).filter(in_copy);
    let start = start.take_while(|a| a.kind == Kind::Write && a.register != COPY_ACKNOWLEDGE);

    let mut steps = reset(ENABLE_COPY);
    for access in load.chain(start) {
        keep(&mut steps, access, |register, value| Step::Write { register, value });
    }
    Ok(steps)
}

/// PGRAPH, reset as nouveau resets it after a fault. Its firmware must report the context's size.
pub fn graph(accesses: &[Access], scratch: &Scratch, context_bytes: usize) -> Vec<Step> {
    let mut steps = set_enables(ENABLE_GRAPH, ENABLE_GRAPH).to_vec();
    steps.push(Step::Modify { register: GRAPH_FIFO_ACCESS, mask: 1, value: 0 });
    steps.extend(reset(ENABLE_GRAPH));
    for access in accesses.iter().filter(|access| is_graph(access.register)) {
        keep(&mut steps, access, |register, value| scratch.write(register, value));
    }
    let until = Condition::Equal { mask: !0, value: context_bytes as u32 };
    steps.push(Step::Poll { register: CONTEXT_SIZE, until });
    steps
}

fn is_board(register: u32) -> bool {
    register == FLUSH_PAGE
        || [MEMORY_TRAINING, RING_TIMEOUTS].iter().any(|unit| unit.contains(&register))
        || TIMER_RATE.contains(&register)
        || LTC.contains(&register) && !LTC_CLEAR_TAGS.contains(&register)
        || PMU.contains(&register) && register != PMU_ACKNOWLEDGE
}

fn is_graph(register: u32) -> bool {
    GRAPH.contains(&register) || LTC_CLEAR_VALUES.contains(&register) || register == GRAPH_LOAD_GATE
}

fn starts(access: &Access, falcon_control: u32) -> bool {
    access.writes(falcon_control) && access.value == FALCON_START
}

/// Keeps a write, and folds the reads of a wait into one step. Other reads only fed the
/// driver's arithmetic, whose results are in the writes.
fn keep(steps: &mut Vec<Step>, access: &Access, write: impl Fn(u32, u32) -> Step) {
    let Access { kind, register, value, .. } = *access;
    match kind {
        Kind::Write => steps.push(write(register, value)),
        Kind::WriteByte => steps.push(Step::WriteByte { register, value: value as u8 }),
        Kind::Read => {
            let wait = wait_on(register).filter(|wait| !ends_with_wait(steps, wait));
            steps.extend(wait);
        }
        Kind::ReadByte => {}
    }
}

/// Whether this wait has come since the last write.
fn ends_with_wait(steps: &[Step], wait: &Step) -> bool {
    let is_wait =
        |s: &&Step| matches!(s, Step::Poll { .. } | Step::Settle { .. } | Step::Read { .. });
    steps.iter().rev().take_while(is_wait).any(|step| step == wait)
}

/// What nouveau waits for when it reads this register. A wait that passed at once in the
/// recording looks like any other read, so only the source can tell.
fn wait_on(register: u32) -> Option<Step> {
    let poll = |until| Step::Poll { register, until };
    Some(match register {
        PMU_BUSY => Step::Settle { register, mask: !0, value: 0 },
        PMU_SCRUBBING => poll(Condition::Equal { mask: SCRUBBING_BITS, value: 0 }),
        PMU_SEND_RING | PMU_RECEIVE_RING => poll(Condition::AnySet { mask: !0 }),
        COPY_CODE_PORT => poll(Condition::Equal { mask: TOP_BIT, value: 0 }),
        // Reading this brings the busy flags up to date.
        GRAPH_STATUS => Step::Read { register },
        GRAPH_BUSY => Step::Settle { register, mask: 1, value: 0 },
        FECS_MAILBOX => poll(Condition::AnySet { mask: TOP_BIT }),
        _ => return None,
    })
}

fn reset(units: u32) -> Vec<Step> {
    [set_enables(units, 0), set_enables(units, units)].concat()
}

/// The read makes sure that the change has arrived before its unit is used.
fn set_enables(mask: u32, value: u32) -> [Step; 2] {
    [Step::Modify { register: ENABLE, mask, value }, Step::Read { register: ENABLE }]
}
