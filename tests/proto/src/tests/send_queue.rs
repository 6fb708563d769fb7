// SPDX-License-Identifier: GPL-2.0

use super::{events, for_all, host::Host};
use crate::base::send_accounts::{Direction, SendAccounts};
use proptest::prelude::*;
use std::collections::VecDeque;

/// The work requests of one direction that a device has not yet given back.
#[derive(Default)]
struct Outstanding {
    /// For each operation: its entries, its buffer, its message slot, and whether it is signalled.
    operations: VecDeque<(u64, usize, usize, bool)>,
    completions: u64,
}

/// Issues operations for as long as the accounts allow, against a queue that counts for itself.
#[test]
fn the_accounts_match_the_queue_and_free_a_buffer_only_after_its_last_use() {
    let regions = prop::option::of(1..4usize);
    for_all(
        (3..40u32, regions, events(5, 150)),
        |(depth, regions, events)| {
            let mut accounts = SendAccounts::<Host, usize>::new(depth, regions).unwrap();
            let mut queues = [Outstanding::default(), Outstanding::default()];
            for (buffer, (event, pick)) in events.into_iter().enumerate() {
                let direction = [Direction::Read, Direction::Write][usize::from(pick % 2)];
                let region = regions.filter(|_| direction == Direction::Read);
                let entries = region.map_or(1, |_| 2);
                let used: u64 = (queues.iter().flat_map(|q| &q.operations))
                    .map(|o| o.0)
                    .sum();
                let queue = &mut queues[direction as usize];

                // One entry stays free for the empty write that asks for a completion.
                let room = used + entries < depth.into()
                    && region.is_none_or(|count| queue.operations.len() < count);
                assert_eq!(
                    (accounts.outstanding(), accounts.has_room(direction)),
                    (used, room)
                );
                let mut signal = event == 3;
                if event < 3 && room {
                    let slot = accounts.next_message_slot();
                    let taken = queue.operations.iter().any(|o| o.2 == slot);
                    assert!(direction == Direction::Read || !taken && slot < depth as usize);
                    accounts.open_buffer(direction, buffer).unwrap();
                    signal = accounts.issue(direction, buffer, u32::from(pick) << 11);
                    assert_eq!(accounts.reap(direction, queue.completions), None);
                    accounts.close_buffer(direction);
                    queue.operations.push_back((entries, buffer, slot, false));
                    // Half the queue at most may go unsignalled, or it could fill up for good.
                    let unsignalled = queue.operations.iter().rev().take_while(|o| !o.3);
                    assert!(signal || unsignalled.map(|o| o.0).sum::<u64>() < (depth / 2).into());
                }
                if signal {
                    let last = queue.operations.back_mut().filter(|last| !last.3);
                    let expected = last.as_ref().map(|last| last.1);
                    assert_eq!(accounts.signal_last(direction), Ok(expected));
                    last.into_iter().for_each(|last| last.3 = true);
                }
                if let (4, Some(last)) = (event, queue.operations.iter().position(|o| o.3)) {
                    queue.completions += 1;
                    for (_, buffer, ..) in queue.operations.drain(..=last) {
                        assert_eq!(accounts.reap(direction, queue.completions), Some(buffer));
                    }
                }
                assert_eq!(accounts.reap(direction, queue.completions), None);
                let awaited = queues.iter().flat_map(|q| &q.operations).any(|o| o.3);
                assert_eq!(accounts.progress().is_some(), awaited);
            }
        },
    );
}
