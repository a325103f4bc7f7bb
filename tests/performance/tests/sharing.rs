//! The scheduler's promises. Time is virtual, so every run gives the same figures.

use gxen_machine::{MICROSECOND, MILLISECOND, SECOND};
use gxen_performance::mixes::{self, LONG_NS, SHORT_NS};
use gxen_performance::{Habit, Host, Load};
use gxen_protocol::Policy;

#[track_caller]
fn assert_near(values: &[f64], wanted: &[f64], within: f64) {
    let near = values.iter().zip(wanted).all(|(value, wanted)| (value - wanted).abs() <= within);
    assert!(near, "{values:.3?} is not within {within} of {wanted:.3?}");
}

#[track_caller]
fn assert_fair(loads: &[Load], milliseconds: u64) {
    let outcome = mixes::measure(loads, milliseconds).unwrap();
    assert_near(&outcome.shares(), &mixes::deserved(loads), 3.0);
    assert!(outcome.throughput() > 0.85, "{outcome:?}");
}

#[test]
fn long_kernels_win_nothing() {
    assert_fair(&[Load::new(1, LONG_NS), Load::new(1, SHORT_NS)], 2000);
}

#[test]
fn a_flood_wins_nothing() {
    let flood = Load { habit: Habit::Queue(100), ..Load::new(1, SHORT_NS) };
    assert_fair(&[flood, Load::new(3, SHORT_NS)], 500);
}

#[test]
fn waiting_for_each_kernel_loses_nothing() {
    let waits = Load { habit: Habit::Queue(1), ..Load::new(3, SHORT_NS) };
    assert_fair(&[waits, Load::new(1, SHORT_NS)], 500);
    assert_fair(&[waits, Load { weight: 1, ..waits }], 500);
}

/// A guest that waits for each kernel, and then pauses for a tenth of its length.
fn pausing(weight: u32, kernel_ns: u64) -> Load {
    Load { habit: Habit::Rest(kernel_ns / 10), ..Load::new(weight, kernel_ns) }
}

#[test]
fn pauses_between_kernels_cost_a_guest_none_of_its_share() {
    const KERNEL_NS: u64 = 8 * MILLISECOND;
    let batches =
        |weight| Load { habit: Habit::Batch(8, 2 * KERNEL_NS), ..Load::new(weight, KERNEL_NS) };
    for loads in [
        &[pausing(1, KERNEL_NS), pausing(3, KERNEL_NS)][..],
        &[pausing(1, SHORT_NS), pausing(9, SHORT_NS)],
        &[pausing(1, KERNEL_NS), pausing(3, 2 * SHORT_NS)],
        &[Load::new(1, SHORT_NS), pausing(9, KERNEL_NS)],
        &[pausing(1, KERNEL_NS), pausing(2, KERNEL_NS), pausing(5, KERNEL_NS)],
        &[batches(1), batches(3)],
    ] {
        let outcome = mixes::measure(loads, 800).unwrap();
        assert_near(&outcome.shares(), &mixes::deserved(loads), 2.0);
        assert!(outcome.throughput() >= 0.85, "{loads:?}: {outcome:?}");
    }
}

#[test]
fn a_guest_that_games_the_waiting_or_rests_costs_the_other_almost_nothing() {
    let other = Load::new(1, 10 * SHORT_NS);
    let alone = mixes::measure(&[other], 800).unwrap().used[0];
    // Tiny kernels, with pauses within A3's patience and beyond; and a guest that is mostly idle.
    let rests = [(10, 100), (10, 450), (10, 3000), (2000, 200_000)];
    for (kernel, rest) in rests.map(|(kernel, rest)| (kernel * MICROSECOND, rest * MICROSECOND)) {
        let gamer = Load { habit: Habit::Rest(rest), ..Load::new(100, kernel) };
        let outcome = mixes::measure(&[other, gamer], 800).unwrap();
        assert!(outcome.used[0] > 0.95 * alone, "{gamer:?}: {outcome:?}");
    }
}

#[test]
fn unruly_guests_get_their_weights() {
    assert_fair(&mixes::unruly(2), 2000);
    assert_fair(&mixes::unruly(8), 2000);
}

#[test]
fn accounts_agree_with_the_work_done() {
    let outcome = mixes::measure(&mixes::unruly(4), 2000).unwrap();
    assert_near(&outcome.charged, &outcome.used, 0.03);
}

#[test]
fn a_cap_holds_on_an_idle_gpu_and_its_rest_goes_to_others() {
    let capped = Load { cap: 25, ..Load::new(9, SHORT_NS) };
    assert_near(&mixes::measure(&[capped], 1000).unwrap().used, &[0.25], 0.03);
    let outcome = mixes::measure(&[capped, Load::new(1, SHORT_NS)], 1000).unwrap();
    assert_near(&outcome.used, &[0.25, 0.73], 0.03);
}

#[test]
fn a_small_job_waits_for_at_most_one_running_submission() {
    let heavy = Load { habit: Habit::Queue(50), ..Load::new(10, 20 * MILLISECOND) };
    let light = Load { habit: Habit::Rest(77 * MILLISECOND), ..Load::new(1, SHORT_NS) };
    let outcome = mixes::measure(&[light, heavy, heavy, heavy], 2000).unwrap();
    assert!(outcome.used[0] > 0.004 && outcome.throughput() > 0.95, "{outcome:?}");
    assert!(outcome.longest_wait_ns[0] < heavy.kernel_ns + 4 * SHORT_NS, "{outcome:?}");
}

#[test]
fn new_weights_and_caps_take_effect_at_once() {
    let mut host = Host::new(Policy::Fair, &[Load::new(1, SHORT_NS); 2]).unwrap();
    assert_near(&host.run(SECOND / 4).unwrap().shares(), &[50.0, 50.0], 3.0);
    host.configure(1, |orders| orders.weight = 3);
    assert_near(&host.run(SECOND / 4).unwrap().shares(), &[25.0, 75.0], 3.0);
    host.configure(1, |orders| orders.cap = 10);
    assert_near(&host.run(SECOND / 4).unwrap().shares(), &[90.0, 10.0], 3.0);
}

#[test]
fn the_shared_policy_ignores_weights_and_can_be_left_while_running() {
    let loads = [Load::new(1, SHORT_NS), Load::new(3, SHORT_NS)];
    let mut host = Host::new(Policy::Shared, &loads).unwrap();
    let shared = host.run(SECOND / 2).unwrap();
    assert_near(&shared.shares(), &[50.0, 50.0], 3.0);
    assert_near(&shared.charged, &shared.used, 0.05);
    host.machine.set_policy(Policy::Fair);
    assert_near(&host.run(SECOND / 2).unwrap().shares(), &[25.0, 75.0], 3.0);
}

#[test]
fn sixty_four_guests_keep_the_throughput_and_the_cost_of_a_few() {
    let [one, four, many] =
        [1, 4, 64].map(|n| mixes::measure(&mixes::mixed_sizes(n), 1000).unwrap());
    assert!(many.throughput() >= 0.95 * one.throughput(), "{many:?} against {one:?}");
    assert!(many.a3_ns_per_request <= 1.25 * four.a3_ns_per_request, "{many:?} against {four:?}");
}

#[test]
fn an_idle_machine_gives_a3_no_turns() {
    let rests = Load { habit: Habit::Rest(100 * SECOND), ..Load::new(1, SHORT_NS) };
    let mut host = Host::new(Policy::Fair, &[rests; 2]).unwrap();
    host.run(SECOND).unwrap();
    let before = host.machine.counters();
    host.run(10 * SECOND).unwrap();
    // Asking for the accounts is itself a turn.
    assert!(host.machine.counters().a3_turns - before.a3_turns <= 1);
}
