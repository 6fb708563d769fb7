// SPDX-License-Identifier: GPL-2.0

mod base;
mod engine;
mod proto;
mod scsi;
mod target;

use proptest::{
    prelude::*,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};

fn setting(name: &str, default: u32) -> u64 {
    let value = std::env::var(name).ok().and_then(|text| text.parse().ok());
    value.unwrap_or(default.into())
}

/// Tries `property` on 2000 values. The environment's SEED picks other ones, and CASES how many.
fn for_all<S: Strategy>(values: S, property: impl Fn(S::Value)) {
    for_many(1, values, property);
}

/// Does the same on `factor` times as many values.
fn for_many<S: Strategy>(factor: u32, values: S, property: impl Fn(S::Value)) {
    let seed = setting("SEED", 1);
    let config = Config {
        cases: setting("CASES", 2000) as u32 * factor,
        failure_persistence: None,
        ..Config::default()
    };
    let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
    let outcome = TestRunner::new_with_rng(config, rng).run(&values, |value| {
        property(value);
        Ok(())
    });
    outcome.unwrap_or_else(|error| panic!("SEED={seed}: {error}"));
}

/// Up to `len` events, each of one of `kinds` kinds and with a byte that picks its details.
fn events(kinds: u8, len: usize) -> impl Strategy<Value = Vec<(u8, u8)>> {
    // Drawing each event from a strategy of its own would take most of a test's time.
    (any::<u64>(), 0..len).prop_map(move |(mut state, len)| {
        let mut next = || {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
            (
                ((state >> 32) % u64::from(kinds)) as u8,
                (state >> 56) as u8,
            )
        };
        (0..len).map(|_| next()).collect()
    })
}

/// `sample` with a few bytes changed, and perhaps cut short.
fn mutations(sample: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let edits = prop::collection::vec((0..sample.len(), any::<u8>()), 0..6);
    (edits, 0..4 * sample.len()).prop_map(move |(edits, len)| {
        let mut bytes = sample.clone();
        edits.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.truncate(len);
        bytes
    })
}

/// `len` zeroes, with fields at offsets.
fn bytes(len: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for (at, field) in fields {
        bytes[*at..at + field.len()].copy_from_slice(field);
    }
    bytes
}
