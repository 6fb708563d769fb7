// SPDX-License-Identifier: GPL-2.0

//! The host's allocator and counters, in the place of the kernel's.

use crate::base::{Counter, Runtime};
use std::{cell::Cell, iter, rc::Rc};

pub(super) enum Host {}

impl Runtime for Host {
    type Error = &'static str;
    type Array<T> = Vec<T>;
    type Shared<T> = Rc<T>;
    type Counter = Cell<usize>;

    fn array<T>(len: usize, element: impl FnMut() -> T) -> Result<Vec<T>, Self::Error> {
        Ok(iter::repeat_with(element).take(len).collect())
    }

    fn share<T>(value: T) -> Result<Rc<T>, Self::Error> {
        Ok(Rc::new(value))
    }
}

impl Counter for Cell<usize> {
    fn zero() -> Self {
        Self::new(0)
    }

    fn get(&self) -> usize {
        Cell::get(self)
    }

    fn fetch_add(&self, amount: usize) -> usize {
        self.replace(Cell::get(self).wrapping_add(amount))
    }
}
