//! Each property on a few seeds. `GXEN_SEEDS=FIRST..END` runs others.

mod cases;
mod footprint;
mod plain;

use std::panic::{RefUnwindSafe, catch_unwind};

use crate::seeded;

/// Runs `check` on `bytes` bytes from each of the first `seeds` seeds.
fn run<T>(seeds: u64, bytes: usize, check: impl Fn(&[u8]) -> T + RefUnwindSafe) -> Vec<T> {
    let seeds = std::env::var("GXEN_SEEDS").map_or(0..seeds, |range| {
        let (first, end) = range.split_once("..").expect("GXEN_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let one = |seed| {
        let result = catch_unwind(|| check(&seeded(seed, bytes)));
        result.unwrap_or_else(|_| panic!("this failed with GXEN_SEEDS={seed}..{}", seed + 1))
    };
    seeds.map(one).collect()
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
