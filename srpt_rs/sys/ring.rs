// SPDX-License-Identifier: GPL-2.0

//! A double-ended queue of fixed capacity, for contexts that cannot allocate.

use kernel::prelude::*;

pub(crate) struct Ring<T> {
    /// A power of two of them, so that positions can wrap freely.
    slots: KVec<Option<T>>,
    head: usize,
    tail: usize,
}

impl<T> Ring<T> {
    /// Makes a ring with room for at least `capacity` items.
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        let capacity = capacity.checked_next_power_of_two().ok_or(EINVAL)?;
        let mut slots = KVec::with_capacity(capacity, GFP_KERNEL)?;
        for _ in 0..capacity {
            slots.push_within_capacity(None)?;
        }
        Ok(Self {
            slots,
            head: 0,
            tail: 0,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.tail.wrapping_sub(self.head)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    fn index(&self, position: usize) -> usize {
        position & self.slots.len().wrapping_sub(1)
    }

    fn slot(&mut self, position: usize) -> Option<&mut Option<T>> {
        let index = self.index(position);
        self.slots.get_mut(index)
    }

    fn fill(&mut self, position: usize, item: T) -> Result {
        match self.slot(position) {
            Some(slot @ None) => *slot = Some(item),
            _ => return Err(ENOSPC),
        }
        Ok(())
    }

    pub(crate) fn push_back(&mut self, item: T) -> Result {
        self.fill(self.tail, item)?;
        self.tail = self.tail.wrapping_add(1);
        Ok(())
    }

    pub(crate) fn push_front(&mut self, item: T) -> Result {
        self.fill(self.head.wrapping_sub(1), item)?;
        self.head = self.head.wrapping_sub(1);
        Ok(())
    }

    pub(crate) fn pop_front(&mut self) -> Option<T> {
        let item = self.slot(self.head)?.take()?;
        self.head = self.head.wrapping_add(1);
        Some(item)
    }

    pub(crate) fn front(&self) -> Option<&T> {
        self.slots.get(self.index(self.head))?.as_ref()
    }

    pub(crate) fn back_mut(&mut self) -> Option<&mut T> {
        self.slot(self.tail.wrapping_sub(1))?.as_mut()
    }
}
