// SPDX-License-Identifier: GPL-2.0

use crate::{base::budget::Charge, target::budgets::Budgets};

#[test]
fn an_acl_has_a_share_of_the_machine_that_holds_the_longest_command() {
    let holds_exactly = |budget, mib: usize| {
        assert!(Charge::new(budget, mib << 20).is_ok());
        assert!(Charge::new(budget, (mib << 20) + 1).is_err());
    };
    let shares = [(128, 24, 65), (1024, 192, 128), (16384, 3072, 2048)].map(|(memory, a, b)| {
        let machine = Budgets::for_machine(memory << 18, memory << 18).unwrap();
        (machine.for_acl().unwrap(), a, b)
    });
    for (acl, channels, data) in &shares {
        holds_exactly(&acl.channels, *channels);
        holds_exactly(&acl.data, *data);
    }
}

#[test]
fn bounced_data_stays_within_its_share_but_for_the_last_command() {
    let machine = Budgets::for_machine(1 << 28, 1 << 28).unwrap();
    let [one, other] = [(); 2].map(|()| machine.for_acl().unwrap().bounced_data);
    let take = |budget, bytes| Charge::new(budget, bytes).ok();
    assert!(take(&one, 32 << 20).is_some());
    let _most = take(&one, (16 << 20) - 1).unwrap();
    let _last = take(&one, 1).unwrap();
    assert!(take(&one, 1).is_none());
    let _rest = take(&other, 8 << 20).unwrap();
    assert!(take(&other, 1).is_none());
}
