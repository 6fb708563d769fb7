// SPDX-License-Identifier: GPL-2.0

use crate::{
    base::send_tracker::{RdmaOp, SendTracker},
    tests::{events, for_all},
};
use proptest::prelude::*;
use std::collections::VecDeque;

/// The work requests of one direction that a device has not yet given back.
#[derive(Default)]
struct Outstanding {
    /// For each operation: its entries, its buffer, its message slot, and whether it is signalled.
    operations: VecDeque<(u64, usize, usize, bool)>,
    completions: u64,
}

/// Issues operations for as long as the tracker allows, against a queue that counts for itself.
#[test]
fn the_tracker_matches_the_queue_and_frees_a_buffer_only_after_its_last_use() {
    let regions = prop::option::of(1..4usize);
    for_all(
        (3..40u32, regions, events(5, 150)),
        |(depth, regions, events)| {
            let mut tracker = SendTracker::<usize>::new(depth, regions).unwrap();
            let mut queues = [Outstanding::default(), Outstanding::default()];
            for (buffer, (event, pick)) in events.into_iter().enumerate() {
                let direction = [RdmaOp::Read, RdmaOp::Write][usize::from(pick % 2)];
                let region = regions.filter(|_| direction == RdmaOp::Read);
                let entries = region.map_or(1, |_| 2);
                let used: u64 = (queues.iter().flat_map(|q| &q.operations))
                    .map(|o| o.0)
                    .sum();
                let queue = &mut queues[direction as usize];

                // One entry stays free for the empty write that asks for a completion.
                let room = used + entries < depth.into()
                    && region.is_none_or(|count| queue.operations.len() < count);
                assert_eq!(
                    (tracker.outstanding(), tracker.has_room(direction)),
                    (used, room)
                );
                let mut signal = event == 3;
                if event < 3 && room {
                    let slot = tracker.next_message_slot();
                    let taken = queue.operations.iter().any(|o| o.2 == slot);
                    assert!(direction == RdmaOp::Read || !taken && slot < depth as usize);
                    tracker.open_buffer(direction, buffer).unwrap();
                    signal = tracker.issue(direction, buffer, u32::from(pick) << 11);
                    assert_eq!(tracker.reap(direction, queue.completions), None);
                    tracker.close_buffer(direction);
                    queue.operations.push_back((entries, buffer, slot, false));
                    // Half the queue at most may go unsignalled, or it could fill up for good.
                    let unsignalled = queue.operations.iter().rev().take_while(|o| !o.3);
                    assert!(signal || unsignalled.map(|o| o.0).sum::<u64>() < (depth / 2).into());
                }
                if signal {
                    let last = queue.operations.back_mut().filter(|last| !last.3);
                    let expected = last.as_ref().map(|last| last.1);
                    assert_eq!(tracker.signal_last(direction), Ok(expected));
                    last.into_iter().for_each(|last| last.3 = true);
                }
                if let (4, Some(last)) = (event, queue.operations.iter().position(|o| o.3)) {
                    queue.completions += 1;
                    for (_, buffer, ..) in queue.operations.drain(..=last) {
                        assert_eq!(tracker.reap(direction, queue.completions), Some(buffer));
                    }
                }
                assert_eq!(tracker.reap(direction, queue.completions), None);
                let awaited = queues.iter().flat_map(|q| &q.operations).any(|o| o.3);
                assert_eq!(tracker.progress().is_some(), awaited);
            }
        },
    );
}
