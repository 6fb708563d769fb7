// SPDX-License-Identifier: GPL-2.0

//! A static place for the context of C callbacks that are passed none.

use core::{
    marker::PhantomData,
    ops::Deref,
    ptr, //
};
use kernel::{
    prelude::*,
    sync::atomic::{
        Acquire,
        Atomic,
        Full,
        Release, //
    }, //
};

/// Holds one `T` at a time.
///
/// # Invariants
///
/// `address` is zero, or that of the value of the one [`Anchored`] that refers to `self`.
pub(crate) struct Anchor<T> {
    address: Atomic<usize>,
    value: PhantomData<T>,
}

impl<T> Anchor<T> {
    pub(crate) const fn new() -> Self {
        Self {
            address: Atomic::new(0),
            value: PhantomData,
        }
    }

    /// Moves `value` to the heap and makes it what [`Self::get`] returns.
    pub(crate) fn hold(&'static self, value: T) -> Result<Anchored<T>> {
        let value = KBox::pin(value, GFP_KERNEL)?;
        let address = ptr::from_ref(&*value).expose_provenance();
        self.address.cmpxchg(0, address, Full).map_err(|_| EBUSY)?;
        Ok(Anchored {
            anchor: self,
            value,
        })
    }

    /// # Safety
    ///
    /// An [`Anchored`] from `self` exists for all of `'a`.
    pub(crate) unsafe fn get<'a>(&self) -> &'a T {
        // SAFETY: By the invariant and the requirement, this is the address of a live value that
        // is only ever shared.
        unsafe { &*ptr::with_exposed_provenance(self.address.load(Acquire)) }
    }
}

/// Owns the value in an [`Anchor`].
pub(crate) struct Anchored<T: 'static> {
    anchor: &'static Anchor<T>,
    value: Pin<KBox<T>>,
}

impl<T> Deref for Anchored<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Drop for Anchored<T> {
    fn drop(&mut self) {
        self.anchor.address.store(0, Release);
    }
}
