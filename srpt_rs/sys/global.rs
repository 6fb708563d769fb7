// SPDX-License-Identifier: GPL-2.0

//! A global pointer to the context of C callbacks that are passed none.

use core::{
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

/// Points to one value at a time. It has no type, since a static cannot be generic.
///
/// # Invariants
///
/// The address is zero, or that of the value of the one [`GlobalBox`] that refers to `self`.
pub(crate) struct GlobalPtr(Atomic<usize>);

impl GlobalPtr {
    pub(crate) const fn new() -> Self {
        Self(Atomic::new(0))
    }

    /// Moves `value` to the heap and makes it what [`Self::get`] returns.
    pub(crate) fn hold<T: Sync>(&'static self, value: T) -> Result<GlobalBox<T>> {
        let value = KBox::pin(value, GFP_KERNEL)?;
        let address = ptr::from_ref(&*value).expose_provenance();
        self.0.cmpxchg(0, address, Full).map_err(|_| EBUSY)?;
        Ok(GlobalBox {
            pointer: self,
            value,
        })
    }

    /// # Safety
    ///
    /// A `GlobalBox<T>` from `self` exists for all of `'a`.
    pub(crate) unsafe fn get<'a, T>(&self) -> &'a T {
        // SAFETY: By the invariant and the requirement, this is the address of a live `T` that
        // is only ever shared.
        unsafe { &*ptr::with_exposed_provenance(self.0.load(Acquire)) }
    }
}

/// Owns the value that a [`GlobalPtr`] points to, and clears that when it is dropped.
pub(crate) struct GlobalBox<T> {
    pointer: &'static GlobalPtr,
    value: Pin<KBox<T>>,
}

impl<T> Deref for GlobalBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> Drop for GlobalBox<T> {
    fn drop(&mut self) {
        self.pointer.0.store(0, Release);
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_global)]
mod tests {
    use super::*;

    #[test]
    fn a_global_pointer_holds_one_value_at_a_time() -> Result {
        static POINTER: GlobalPtr = GlobalPtr::new();
        let first = POINTER.hold(1u32)?;
        assert_eq!(POINTER.hold(2u32).err(), Some(EBUSY));
        // SAFETY: `first` exists until after this statement.
        assert_eq!(unsafe { *POINTER.get::<u32>() }, 1);
        drop(first);
        assert_eq!(*POINTER.hold(3u32)?, 3);
        Ok(())
    }
}
