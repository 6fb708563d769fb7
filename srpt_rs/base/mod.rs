// SPDX-License-Identifier: GPL-2.0

//! Containers and accounting that need neither the kernel nor SRP.
//!
//! What little they need from their surroundings is in the [`Runtime`] trait, which the kernel
//! and the host tests each implement. The same files therefore build in both.

#![forbid(unsafe_code)]

pub(crate) mod ring;
pub(crate) mod send_accounts;
mod wr_tracker;

use core::ops::{
    Deref,
    DerefMut, //
};

/// Allocation and atomic counters.
pub(crate) trait Runtime: Sized + 'static {
    /// Why an allocation failed.
    type Error;
    /// An array on the heap, whose length is fixed when it is made.
    type Array<T>: DerefMut<Target = [T]>;
    /// A counted reference.
    type Shared<T>: Deref<Target = T> + Clone;
    type Counter: Counter;

    /// Allocates an array, and calls `element` for each of its elements. May sleep.
    fn array<T>(len: usize, element: impl FnMut() -> T) -> Result<Self::Array<T>, Self::Error>;

    /// Moves `value` to the heap. May sleep.
    fn share<T>(value: T) -> Result<Self::Shared<T>, Self::Error>;
}

/// A number that several threads change at once. It orders no other memory accesses.
pub(crate) trait Counter {
    fn zero() -> Self;

    fn get(&self) -> usize;

    /// Adds `amount`, wrapping around, and returns the value from before.
    fn fetch_add(&self, amount: usize) -> usize;
}
