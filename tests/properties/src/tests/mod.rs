//! Each property on a few seeds. `GXEN_SEEDS=FIRST..END` runs others.

mod cases;
mod footprint;
mod plain;

use std::cell::RefCell;

use proptest::collection::vec;
use proptest::prelude::any;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

const SHRINK_MILLISECONDS: u32 = 60_000;

/// Runs `check` on about `bytes` bytes from each of the first `seeds` seeds, and shrinks a failure.
fn run<T>(seeds: u64, bytes: usize, check: impl Fn(&[u8]) -> T) -> Vec<T> {
    let seeds = std::env::var("GXEN_SEEDS").map_or(0..seeds, |range| {
        let (first, end) = range.split_once("..").expect("GXEN_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let results = RefCell::new(Vec::new());
    for seed in seeds {
        let mut runner = TestRunner::new(Config {
            cases: 1,
            rng_seed: RngSeed::Fixed(seed),
            max_shrink_iters: u32::MAX - 1,
            max_shrink_time: SHRINK_MILLISECONDS,
            failure_persistence: None,
            ..Config::default()
        });
        let outcome = runner.run(&vec(any::<u8>(), 0..2 * bytes), |input| {
            let result = check(&input);
            results.borrow_mut().push(result);
            Ok(())
        });
        if let Err(TestError::Fail(why, input)) = &outcome {
            panic!("{why}\nthis failed with GXEN_SEEDS={seed}..{}, and with {input:?}", seed + 1);
        }
        outcome.unwrap();
    }
    results.into_inner()
}

#[test]
fn a_failure_is_shrunk_to_the_bytes_that_cause_it() {
    let check = |input: &[u8]| assert!(input.iter().all(|&byte| byte < 200));
    let failure = std::panic::catch_unwind(|| run(5, 100, check)).unwrap_err();
    assert!(failure.downcast_ref::<String>().unwrap().ends_with("and with [200]"));
}

#[test]
fn shadow_tables_match_the_reference_walk() {
    let compared = run(150, 2000, crate::tables::check);
    assert!(compared.iter().sum::<usize>() >= 50 * compared.len(), "too few pages: {compared:?}");
}

#[test]
fn random_operations_of_several_guests_harm_nobody_else() {
    run(60, 1500, crate::operations::check);
}

#[test]
fn ring_messages_harm_nobody_else() {
    run(200, 1000, crate::ring::check);
}

#[test]
fn register_sequences_harm_nobody_else() {
    run(200, 1000, crate::registers::check);
}

#[test]
fn xenstore_replies_never_confuse_the_client() {
    run(300, 500, crate::xenstore::check);
}

#[test]
fn a_profile_is_refused_or_replays_within_bounds() {
    let accepted = run(2000, 200, crate::profile::check);
    assert!(accepted.len() < 100 || accepted.contains(&true) && accepted.contains(&false));
}
