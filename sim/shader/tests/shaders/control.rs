//! Divergence, calls, votes and barriers.

use gxen_shader::Cause;
use gxen_shader::asm::opcode::*;
use gxen_shader::asm::{Assembler, Condition, Register, p, r};

use crate::{OFFSET, RESULT, THREAD, check, run};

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
