// SPDX-License-Identifier: GPL-2.0

use crate::{
    base::budget::Budget,
    engine::pool::{Grant, Pool},
    rdma::{Buffer, Device, BUFFER_BYTES},
    tests::{events, for_all},
};

const PAGE: usize = 4096;

fn borrow(pool: &mut Pool, len: usize) -> Option<Buffer> {
    match pool.get(len as u32) {
        Grant::Idle(buffer) => Some(buffer),
        Grant::Allocate(len, _) => Buffer::new(&Device, len).ok(),
        Grant::OverBudget(_) => None,
    }
}

#[test]
fn the_pool_is_charged_for_exactly_the_buffers_that_exist() {
    for_all(events(8, 80), |events| {
        let budget = Budget::new(2000 * PAGE, None).unwrap();
        let (mut pool, mut lent) = (Pool::new(&budget), Vec::<Buffer>::new());
        for (event, pick) in events {
            let len = 1 + usize::from(pick).pow(2) * [1, 50][usize::from(pick % 2)];
            match event {
                0..=2 => lent.extend(borrow(&mut pool, len).inspect(|buffer| {
                    assert!(buffer.len() >= len && buffer.len() < 2 * len + PAGE);
                })),
                3 | 4 => lent.pop().into_iter().for_each(|b| pool.put(b)),
                5 => pool.trim(),
                6 => match pool.get(len as u32) {
                    Grant::Idle(buffer) => lent.push(buffer),
                    grant => pool.cancel(grant),
                },
                _ => drop(pool.pop_surplus()),
            }
            assert_eq!(pool.bytes(), BUFFER_BYTES.get());
            assert_eq!(budget.used(), pool.bytes());
        }
        lent.into_iter().for_each(|buffer| pool.put(buffer));
        pool.empty();
        while pool.pop_surplus().is_some() {}
        assert_eq!((budget.used(), BUFFER_BYTES.get()), (0, 0));
    });
}

#[test]
fn the_pool_keeps_only_what_is_wanted_reusable_and_affordable() {
    let is_kept = |budget_pages, pages, reusable: bool, trims| {
        let budget = Budget::new(budget_pages * PAGE, None).unwrap();
        let mut pool = Pool::new(&budget);
        let mut buffer = borrow(&mut pool, pages * PAGE).unwrap();
        buffer.lent_to_a_socket = !reusable;
        pool.put(buffer);
        (0..trims).for_each(|_| pool.trim());
        let kept = pool.get_idle((pages * PAGE) as u32).is_some();
        assert_eq!(pool.has_surplus(), !kept);
        kept
    };
    assert!(is_kept(9000, 512, true, 1));
    assert!(is_kept(9000, 513, true, 1));
    assert!(is_kept(20_000, 8192, true, 1));
    assert!(!is_kept(9000, 1, true, 2));
    assert!(!is_kept(9000, 1, false, 0));
    assert!(is_kept(16, 8, true, 0));
    assert!(!is_kept(15, 8, true, 0));
}

#[test]
fn after_a_burst_the_pool_keeps_only_as_many_buffers_as_are_still_needed() {
    let budget = Budget::new(9000 * PAGE, None).unwrap();
    let mut pool = Pool::new(&budget);
    for (at_once, kept) in [(100, 100), (3, 3), (1, 1), (2, 2), (0, 0)] {
        let lent: Vec<_> = (0..at_once).flat_map(|_| borrow(&mut pool, PAGE)).collect();
        lent.into_iter().for_each(|buffer| pool.put(buffer));
        pool.trim();
        while pool.pop_surplus().is_some() {}
        assert_eq!(pool.bytes(), kept * PAGE);
    }
}

#[test]
fn a_large_buffer_is_made_to_measure_and_gives_way_to_a_longer_one() {
    let budget = Budget::new(9000 * PAGE, None).unwrap();
    let mut pool = Pool::new(&budget);
    for (pages, kept) in [(600, 600), (700, 700), (650, 700)] {
        let buffer = borrow(&mut pool, pages * PAGE).unwrap();
        pool.put(buffer);
        while pool.pop_surplus().is_some() {}
        assert_eq!(pool.bytes(), kept * PAGE);
    }
}
