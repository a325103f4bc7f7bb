//! Divergence, calls, votes and barriers.

use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, Register, p, r};
use gxen_shader::{Cause, Config};

use crate::{OFFSET, RESULT, THREAD, check, run, run_with};

/// Puts the mask of the lanes that execute it together in `target`.
fn active_lanes(asm: &mut Assembler, target: Register) {
    const VOTE: u64 = 0x48 << 56 | 7 << 54 | 4;
    let true_predicate = r(7);
    asm.op(VOTE, target, true_predicate, r(0));
}

#[test]
fn both_sides_of_a_branch_run_apart_and_then_join() {
    check(
        32,
        |thread| if thread < 4 { !0xf } else { 0xf },
        |asm| {
            let (low, end) = (asm.label(), asm.label());
            asm.flow_to(SSY, end);
            asm.compare(p(0), THREAD, Condition::LESS, 4);
            asm.when(p(0)).flow_to(BRA, low);
            active_lanes(asm, r(1));
            asm.flow(JOIN);
            asm.place(low);
            active_lanes(asm, r(1));
            asm.flow(JOIN);
            asm.place(end);
            active_lanes(asm, r(2));
            asm.op(ISUB, RESULT, r(2), r(1));
        },
    );
}

#[test]
fn lanes_break_and_continue_out_of_nested_regions() {
    check(
        40,
        |thread| (1..=thread).filter(|i| i % 2 == 0).sum(),
        |asm| {
            let (joined, end) = (asm.label(), asm.label());
            asm.flow_to(PBK, end);
            let again = asm.here();
            asm.flow_to(PCNT, again);
            asm.flow_to(SSY, joined);
            asm.compare(p(0), r(1), Condition::AT_LEAST, THREAD);
            asm.when(p(0)).flow(BRK);
            asm.op(IADD, r(1), r(1), 1);
            asm.op(AND, r(2), r(1), 1);
            asm.compare(p(0), r(2), Condition::EQUAL, 0);
            asm.when(!p(0)).flow(CONT);
            asm.flow(JOIN);
            asm.place(joined);
            asm.op(IADD, RESULT, RESULT, r(1));
            asm.flow(CONT);
            asm.place(end);
        },
    );
}

#[test]
fn lanes_return_early_and_exit_early() {
    check(
        4,
        |thread| [0, 0xe, 0x10e, 0x10e][thread as usize],
        |asm| {
            let (function, end) = (asm.label(), asm.label());
            asm.flow_to(CAL, function);
            active_lanes(asm, r(1));
            asm.op(IADD, RESULT, RESULT, r(1));
            asm.flow_to(BRA, end);
            asm.place(function);
            asm.compare(p(0), THREAD, Condition::EQUAL, 0);
            asm.when(p(0)).flow(EXIT);
            asm.compare(p(0), THREAD, Condition::EQUAL, 1);
            asm.when(p(0)).flow(RET);
            asm.mov(RESULT, 0x100);
            asm.flow(RET);
            asm.place(end);
        },
    );
}

#[test]
fn a_barrier_waits_for_every_warp_that_has_not_exited() {
    check(
        128,
        |thread| if thread < 96 { 95 - thread } else { 0 },
        |asm| {
            asm.compare(p(0), THREAD, Condition::AT_LEAST, 96);
            asm.when(p(0)).flow(EXIT);
            asm.access(STS, THREAD, OFFSET, 0);
            asm.flow(BAR);
            asm.mov(r(1), 95 * 4);
            asm.op(ISUB, r(1), r(1), OFFSET);
            asm.access(LDS, RESULT, r(1), 0);
        },
    );
}

#[test]
fn a_warp_may_spin_until_a_later_one_writes() {
    check(
        64,
        |_| 63,
        |asm| {
            asm.access(STS, THREAD, OFFSET, 0);
            let again = asm.here();
            asm.access(LDS, RESULT, Register::ZERO, 63 * 4);
            asm.compare(p(0), RESULT, Condition::EQUAL, 0);
            asm.when(p(0)).flow_to(BRA, again);
        },
    );
}

#[test]
fn broken_control_flow_is_named() {
    let recurse = |asm: &mut Assembler| {
        let again = asm.here();
        asm.flow_to(CAL, again);
    };
    assert_eq!(run(1, recurse), Err(Cause::StackOverflow));
    assert_eq!(run(1, |asm| asm.flow(BRK)), Err(Cause::StackUnderflow));
    assert_eq!(run(64, |asm| asm.flow(BAR | 96 << 26)), Err(Cause::BarrierDeadlock));
    assert_eq!(run(1, |asm| asm.flow(0xd0 << 56 | 7)), Err(Cause::Breakpoint));
    assert_eq!(run(1, |asm| asm.flow(BRA | 2 << 26)), Err(Cause::Misaligned(26)));
    assert_eq!(run(1, |asm| asm.flow(BRA | 0x1_0000 << 26)), Err(Cause::Memory(0x1_0018)));
}

const INDEXED_BRANCH: u64 = 0x48 << 56 | 0x1e7;
const FROM_CONSTANT: u64 = 1 << 14;

#[test]
fn an_indexed_branch_takes_each_lane_to_its_own_target() {
    let switch = |asm: &mut Assembler| {
        let end = asm.label();
        asm.flow_to(SSY, end);
        asm.op(AND, r(1), THREAD, 3);
        asm.op(SHL, r(1), r(1), 4);
        asm.flow(INDEXED_BRANCH | 1 << 20);
        for case in 0..4 {
            asm.mov(RESULT, 10 * case);
            asm.flow(JOIN);
        }
        asm.place(end);
        active_lanes(asm, r(1));
        asm.op(IADD, RESULT, RESULT, r(1));
    };
    check(32, |thread| (thread % 4 * 10).wrapping_sub(1), switch);
}

#[test]
fn targets_can_come_from_a_table_of_constants() {
    // The table holds 100 + i, of which 104 and 112 are places of instructions.
    let (jump, call) = (0x08 << 56 | 0x1e7 | FROM_CONSTANT, 0x10 << 56 | 7 | FROM_CONSTANT);
    let last_bank = |config: &mut Config| {
        config.constants[17] = config.constants[0].take();
    };
    let fill = |asm: &mut Assembler, used| (used..13).for_each(|_| asm.mov(RESULT, 50));
    let jumps = run_with(2, last_bank, |asm| {
        asm.op(SHL, r(1), THREAD, 5);
        asm.flow(jump | 1 << 20 | 16 << 26 | 17 << 42);
        fill(asm, 4);
        asm.op(IADD, RESULT, RESULT, 1);
        asm.op(IADD, RESULT, RESULT, 2);
    });
    assert_eq!(jumps, Ok(vec![3, 2]));
    let calls = run(1, |asm| {
        let end = asm.label();
        asm.flow(call | 16 << 26);
        asm.flow_to(BRA, end);
        fill(asm, 4);
        asm.op(0x44 << 56 | 4, RESULT, r(0), r(0));
        asm.flow(RET);
        asm.place(end);
    });
    assert_eq!(calls, Ok(vec![104]), "the function reads its own place");
}

#[test]
fn a_long_jump_leaves_calls_and_loops() {
    let (prepare, long_jump) = (0x58 << 56 | 7, 0x88 << 56 | 0x1e7);
    let escape = |asm: &mut Assembler| {
        let (function, end) = (asm.label(), asm.label());
        asm.flow_to(prepare, end);
        asm.flow_to(CAL, function);
        asm.mov(RESULT, 1);
        asm.flow(long_jump);
        asm.place(function);
        asm.compare(p(0), THREAD, Condition::LESS, 2);
        asm.when(p(0)).flow(long_jump);
        asm.flow(RET);
        asm.place(end);
        active_lanes(asm, r(1));
        asm.op(IADD, RESULT, RESULT, r(1));
    };
    check(4, |thread| 15 + u32::from(thread >= 2), escape);
}

#[test]
fn more_stack_memory_allows_deeper_calls() {
    let recurse = |asm: &mut Assembler| {
        let (function, end) = (asm.label(), asm.label());
        asm.flow_to(CAL, function);
        asm.flow_to(BRA, end);
        asm.place(function);
        asm.op(IADD, RESULT, RESULT, 1);
        asm.compare(p(0), RESULT, Condition::EQUAL, 480);
        asm.when(p(0)).flow(RET);
        asm.flow_to(CAL, function);
        asm.flow(RET);
        asm.place(end);
    };
    assert_eq!(run_with(1, |config| config.stack_bytes = 0x1400, recurse), Ok(vec![480]));
    assert_eq!(run_with(1, |c| c.stack_bytes = 0x1200, recurse), Err(Cause::StackOverflow));
}

#[test]
fn a_barrier_counts_and_combines_the_votes_of_the_whole_block() {
    let on_p1 = BAR & !(7 << 49) | 1 << 49;
    for ayes in [0, 1, 40, 100] {
        let reduce = |asm: &mut Assembler| {
            asm.compare(p(1), THREAD, Condition::LESS, ayes);
            asm.flow(on_p1 & !(63 << 14));
            for (kind, output) in [(1, 2), (2, 3)] {
                asm.flow(on_p1 & !(7 << 53) | kind << 5 | output << 53);
                asm.when(p(output as u8)).op(IADD, RESULT, RESULT, 1000 * kind as u32);
            }
        };
        check(100, |_| ayes + 1000 * u32::from(ayes == 100) + 2000 * u32::from(ayes > 0), reduce);
    }
}
