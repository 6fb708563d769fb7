// SPDX-License-Identifier: GPL-2.0

use super::{
    channel::platform::{Buffer, Simulated},
    events, for_all,
    host::Host,
};
use crate::engine::{
    budget::{Budget, Budgets, Charge},
    platform::Buffer as _,
    pool::{Loan, Pool},
};

const PAGE: usize = 4096;

#[test]
fn charges_never_exceed_a_budget_or_its_parent_and_all_come_back() {
    for_all(events(4, 60), |events| {
        let parent = Budget::<Host>::new(700, None).unwrap();
        let children = [(); 2].map(|()| Budget::<Host>::new(500, Some(&parent)).unwrap());
        let mut charges = [Vec::<Charge<Host>>::new(), Vec::new()];
        for (event, pick) in events {
            let used = charges
                .each_ref()
                .map(|all| all.iter().map(Charge::bytes).sum::<usize>());
            let (child, bytes, total) = (usize::from(pick % 2), pick.into(), used[0] + used[1]);
            assert_eq!(
                (children[child].used(), parent.used()),
                (used[child], total)
            );
            assert_eq!(children[child].is_tight(), used[child] > 250 || total > 350);
            match (event, charges[child].last_mut()) {
                (2, Some(charge)) => charge.shrink(bytes),
                (3, _) => drop(charges[child].pop()),
                _ => {
                    let charge = Charge::new(&children[child], bytes);
                    assert_eq!(
                        charge.is_ok(),
                        used[child] + bytes <= 500 && total + bytes <= 700
                    );
                    charges[child].extend(charge);
                }
            }
        }
        drop(charges);
        assert_eq!(
            [parent.used(), children[0].used(), children[1].used()],
            [0; 3]
        );
    });
}

#[test]
fn an_acl_has_a_share_of_the_machine_that_holds_the_longest_command() {
    let holds_exactly = |budget, mib: usize| {
        assert!(Charge::<Host>::new(budget, mib << 20).is_ok());
        assert!(Charge::<Host>::new(budget, (mib << 20) + 1).is_err());
    };
    let shares = [(128, 24, 65), (1024, 192, 128), (16384, 3072, 256)].map(|(memory, a, b)| {
        let machine = Budgets::<Host>::for_machine(memory << 20).unwrap();
        (machine.for_acl().unwrap(), a, b)
    });
    for (acl, channels, data) in &shares {
        holds_exactly(&acl.channels, *channels);
        holds_exactly(&acl.data, *data);
    }
}

fn borrow(pool: &mut Pool<Simulated>, len: usize) -> Option<Buffer> {
    match pool.lend(len as u32) {
        Loan::Idle(buffer) => Some(buffer),
        Loan::Allocate(size) => Some(Buffer::new(size)),
        Loan::OverBudget => None,
    }
}

#[test]
fn the_pool_is_charged_for_exactly_the_buffers_that_exist() {
    for_all(events(8, 80), |events| {
        let budget = Budget::<Host>::new(2000 * PAGE, None).unwrap();
        let (mut pool, mut lent) = (Pool::<Simulated>::new(&budget), Vec::new());
        for (event, pick) in events {
            let len = 1 + usize::from(pick).pow(2) * [1, 50][usize::from(pick % 2)];
            match event {
                0..=2 => lent.extend(borrow(&mut pool, len).inspect(|buffer| {
                    assert!(buffer.size() >= len && buffer.size() < 2 * len + PAGE);
                })),
                3 | 4 => lent.pop().into_iter().for_each(|b| pool.take_back(b)),
                5 => pool.trim(),
                6 => match pool.lend(len as u32) {
                    Loan::Idle(buffer) => lent.push(buffer),
                    Loan::Allocate(size) => pool.cancel(size),
                    Loan::OverBudget => {}
                },
                _ => drop(pool.shed()),
            }
            assert_eq!(
                (pool.bytes(), pool.lent()),
                (Buffer::bytes_in_existence(), lent.len())
            );
            assert_eq!(budget.used(), pool.bytes());
        }
        lent.into_iter().for_each(|buffer| pool.take_back(buffer));
        pool.empty();
        while pool.shed().is_some() {}
        assert_eq!((budget.used(), Buffer::bytes_in_existence()), (0, 0));
    });
}

#[test]
fn the_pool_keeps_only_what_is_small_wanted_reusable_and_affordable() {
    let is_kept = |budget_pages, pages, reusable, trims| {
        let budget = Budget::<Host>::new(budget_pages * PAGE, None).unwrap();
        let mut pool = Pool::<Simulated>::new(&budget);
        let mut buffer = borrow(&mut pool, pages * PAGE).unwrap();
        buffer.reusable = reusable;
        pool.take_back(buffer);
        (0..trims).for_each(|_| pool.trim());
        let kept = pool.lend_idle((pages * PAGE) as u32).is_some();
        assert_eq!(pool.has_surplus(), !kept);
        kept
    };
    assert!(is_kept(9000, 512, true, 1));
    assert!(!is_kept(9000, 513, true, 0));
    assert!(!is_kept(9000, 1, true, 2));
    assert!(!is_kept(9000, 1, false, 0));
    assert!(is_kept(16, 8, true, 0));
    assert!(!is_kept(15, 8, true, 0));
}

#[test]
fn after_a_burst_the_pool_keeps_only_as_many_buffers_as_are_still_needed() {
    let budget = Budget::<Host>::new(9000 * PAGE, None).unwrap();
    let mut pool = Pool::<Simulated>::new(&budget);
    for (at_once, kept) in [(100, 100), (3, 3), (1, 1), (2, 2), (0, 0)] {
        let lent: Vec<_> = (0..at_once).flat_map(|_| borrow(&mut pool, PAGE)).collect();
        lent.into_iter().for_each(|buffer| pool.take_back(buffer));
        pool.trim();
        while pool.shed().is_some() {}
        assert_eq!(pool.bytes(), kept * PAGE);
    }
}

#[test]
fn bounced_data_stays_within_its_share_but_for_the_last_command() {
    let machine = Budgets::<Host>::for_machine(1 << 30).unwrap();
    let [one, other] = [(); 2].map(|()| machine.for_acl().unwrap().bounced_data);
    let take = |budget, bytes| Charge::<Host>::new(budget, bytes).ok();
    assert!(take(&one, 32 << 20).is_some());
    let _most = take(&one, (16 << 20) - 1).unwrap();
    let _last = take(&one, 1).unwrap();
    assert!(take(&one, 1).is_none());
    let _rest = take(&other, 8 << 20).unwrap();
    assert!(take(&other, 1).is_none());
}
