// SPDX-License-Identifier: GPL-2.0

use crate::{engine::sizing::QueueLimits, tests::for_all};
use proptest::prelude::*;

#[test]
fn the_queues_of_a_channel_fit_any_device_that_is_used() {
    let limit = || prop_oneof![0..20u32, 0..1500u32, 0..70_000u32, Just(u32::MAX)];
    let all = (limit(), limit(), limit(), limit(), 4..65536u32);
    for_all(
        all,
        |(sends, receives, shared_receives, completions, wanted)| {
            let limits = QueueLimits {
                sends,
                receives,
                shared_receives,
                completions,
            };
            let Some(credits) = limits.credits() else {
                return assert!(sends < 4 || receives < 5 || completions < 10);
            };
            let (own, depth) = (
                QueueLimits::receives_for(credits),
                limits.send_depth(wanted),
            );
            let shared = limits.shared_receives(wanted);
            assert!(
                (2..=128).contains(&credits) && own == u32::from(credits) + 2 && own < receives
            );
            assert!(
                (4..=sends.min(wanted)).contains(&depth) && shared <= shared_receives.min(wanted)
            );
            assert!(depth + own.max(shared) < completions);
        },
    );
}

#[test]
fn only_what_does_not_fit_is_cut() {
    let soft_roce = QueueLimits {
        sends: 1 << 20,
        receives: 1 << 20,
        shared_receives: 1 << 20,
        completions: 32767,
    };
    assert_eq!(soft_roce.credits(), Some(128));
    assert_eq!(
        [16, 4096].map(|wanted| soft_roce.send_depth(wanted)),
        [16, 255]
    );
    assert_eq!(
        [4095, 32768].map(|wanted| soft_roce.shared_receives(wanted)),
        [4095, 32511]
    );
}
