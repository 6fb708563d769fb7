// SPDX-License-Identifier: GPL-2.0

//! A double-ended queue of fixed capacity, for contexts that cannot allocate.

use super::array;
use crate::sys::prelude::*;

pub(crate) struct Ring<T> {
    /// Their number is a power of two, so that positions can wrap freely.
    slots: KVec<Option<T>>,
    head: usize,
    tail: usize,
}

/// A ring that has no room.
impl<T> Default for Ring<T> {
    fn default() -> Self {
        Self {
            slots: KVec::new(),
            head: 0,
            tail: 0,
        }
    }
}

impl<T> Ring<T> {
    /// Makes a ring with room for at least `capacity` items.
    pub(crate) fn new(capacity: usize) -> Result<Self> {
        // No allocation can have `usize::MAX` elements.
        let capacity = capacity.checked_next_power_of_two().unwrap_or(usize::MAX);
        Ok(Self {
            slots: array(capacity, || None)?,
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

    fn get(&self, position: usize) -> Option<&T> {
        self.slots.get(self.index(position))?.as_ref()
    }

    fn slot(&mut self, position: usize) -> Option<&mut Option<T>> {
        let index = self.index(position);
        self.slots.get_mut(index)
    }

    /// Adds `item` behind the others, or gives it back if the ring is full.
    #[inline]
    pub(crate) fn push_back(&mut self, item: T) -> Result<(), T> {
        match self.slot(self.tail) {
            Some(slot @ None) => *slot = Some(item),
            _ => return Err(item),
        }
        self.tail = self.tail.wrapping_add(1);
        Ok(())
    }

    /// Adds `item` before the others, or gives it back if the ring is full.
    #[inline]
    pub(crate) fn push_front(&mut self, item: T) -> Result<(), T> {
        match self.slot(self.head.wrapping_sub(1)) {
            Some(slot @ None) => *slot = Some(item),
            _ => return Err(item),
        }
        self.head = self.head.wrapping_sub(1);
        Ok(())
    }

    #[inline]
    pub(crate) fn pop_front(&mut self) -> Option<T> {
        let item = self.slot(self.head)?.take()?;
        self.head = self.head.wrapping_add(1);
        Some(item)
    }

    #[inline]
    pub(crate) fn pop_back(&mut self) -> Option<T> {
        let item = self.slot(self.tail.wrapping_sub(1))?.take()?;
        self.tail = self.tail.wrapping_sub(1);
        Some(item)
    }

    pub(crate) fn front(&self) -> Option<&T> {
        self.get(self.head)
    }

    pub(crate) fn back(&self) -> Option<&T> {
        self.get(self.tail.wrapping_sub(1))
    }

    pub(crate) fn back_mut(&mut self) -> Option<&mut T> {
        self.slot(self.tail.wrapping_sub(1))?.as_mut()
    }

    /// The items from front to back.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).filter_map(|offset| self.get(self.head.wrapping_add(offset)))
    }

    /// Takes the item that has `index` others before it. The rest keep their order.
    #[inline(always)]
    pub(crate) fn remove(&mut self, index: usize) -> Option<T> {
        if index != 0 {
            self.move_to_front(index)?;
        }
        self.pop_front()
    }

    #[cold]
    fn move_to_front(&mut self, index: usize) -> Option<()> {
        if index >= self.len() {
            return None;
        }
        for offset in (0..index).rev() {
            let position = self.head.wrapping_add(offset);
            let (one, next) = (self.index(position), self.index(position.wrapping_add(1)));
            let ahead = self.slots.get_mut(one)?.take();
            let moved = core::mem::replace(self.slots.get_mut(next)?, ahead);
            *self.slots.get_mut(one)? = moved;
        }
        Some(())
    }

    /// Passes each item to `keep`, and keeps those that it gives back, in their order.
    pub(crate) fn filter(&mut self, mut keep: impl FnMut(T) -> Option<T>) {
        for _ in 0..self.len() {
            if let Some(kept) = self.pop_front().and_then(&mut keep) {
                // This cannot fail, because the item's own place has just become free.
                let _ = self.push_back(kept);
            }
        }
    }
}
