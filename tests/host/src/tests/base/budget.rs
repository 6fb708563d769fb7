// SPDX-License-Identifier: GPL-2.0

use crate::{
    base::budget::{Budget, Charge},
    tests::{events, for_all},
};

#[test]
fn charges_never_exceed_a_budget_or_its_parent_and_all_come_back() {
    for_all(events(4, 60), |events| {
        let parent = Budget::new(700, None).unwrap();
        let children = [(); 2].map(|()| Budget::new(500, Some(&parent)).unwrap());
        let mut charges = [Vec::<Charge>::new(), Vec::new()];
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
