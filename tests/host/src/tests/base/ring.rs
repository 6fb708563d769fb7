// SPDX-License-Identifier: GPL-2.0

use crate::{
    base::ring::Ring,
    tests::{events, for_all},
};
use std::collections::VecDeque;

#[test]
fn a_ring_is_a_deque_that_refuses_to_grow() {
    for_all((1..9usize, events(7, 80)), |(capacity, events)| {
        let mut ring = Ring::<u8>::new(capacity).unwrap();
        let mut model = VecDeque::new();
        for (event, item) in events {
            let full = model.len() == capacity.next_power_of_two();
            match event {
                0 | 1 if full => assert_eq!(ring.push_back(item), Err(item)),
                2 | 3 if full => assert_eq!(ring.push_front(item), Err(item)),
                0 | 1 => ring
                    .push_back(item)
                    .map(|()| model.push_back(item))
                    .unwrap(),
                2 | 3 => ring
                    .push_front(item)
                    .map(|()| model.push_front(item))
                    .unwrap(),
                4 => assert_eq!(ring.pop_front(), model.pop_front()),
                5 if item % 2 == 0 => {
                    let index = usize::from(item / 2) % (model.len() + 1);
                    assert_eq!(ring.remove(index), model.remove(index));
                }
                5 => assert_eq!(ring.pop_back(), model.pop_back()),
                _ => {
                    ring.filter(|other| (other % 4 != item % 4).then_some(other));
                    model.retain(|other| other % 4 != item % 4);
                }
            }
            assert_eq!(
                (ring.len(), ring.is_empty()),
                (model.len(), model.is_empty())
            );
            assert_eq!((ring.front(), ring.back()), (model.front(), model.back()));
            assert!(ring.iter().eq(&model));
            assert_eq!(ring.back_mut(), model.back_mut());
        }
    });
}
