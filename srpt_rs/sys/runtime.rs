// SPDX-License-Identifier: GPL-2.0

//! The kernel's allocator and atomics, for the layers that also build on the host.

use crate::base::{
    send_accounts::Overrun,
    Counter,
    Runtime, //
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        Arc, //
    }, //
};

/// The [`Runtime`] of the module.
pub(crate) enum Kernel {}

impl Runtime for Kernel {
    type Error = Error;
    type Array<T> = KVec<T>;
    type Shared<T> = Arc<T>;
    type Counter = Atomic<usize>;

    fn array<T>(len: usize, mut element: impl FnMut() -> T) -> Result<KVec<T>> {
        let mut array = KVec::with_capacity(len, GFP_KERNEL)?;
        for _ in 0..len {
            array.push_within_capacity(element())?;
        }
        Ok(array)
    }

    fn share<T>(value: T) -> Result<Arc<T>> {
        Ok(Arc::new(value, GFP_KERNEL)?)
    }
}

impl Counter for Atomic<usize> {
    fn zero() -> Self {
        Self::new(0)
    }

    fn get(&self) -> usize {
        self.load(Relaxed)
    }

    fn fetch_add(&self, amount: usize) -> usize {
        Atomic::fetch_add(self, amount, Relaxed)
    }
}

impl From<Overrun> for Error {
    fn from(_: Overrun) -> Self {
        ENOSPC
    }
}
