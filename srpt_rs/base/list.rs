// SPDX-License-Identifier: GPL-2.0

//! The objects that one owner has.

use crate::sys::prelude::*;

/// Something that can be in a [`List`]. No two in a list have the same key.
pub(crate) trait Keyed {
    type Key: Ord;

    fn key(&self) -> &Self::Key;
}

/// Shared objects in the order of their keys. It does its own locking, so every method may sleep.
pub(crate) struct List<T>(Mutex<KVec<Arc<T>>>);

impl<T: Keyed> List<T> {
    pub(crate) fn new() -> Result<Self> {
        new_lock!(KVec::new(), c"List").map(Self)
    }

    fn find(items: &[Arc<T>], key: &T::Key) -> Result<usize, usize> {
        items.binary_search_by(|item| item.key().cmp(key))
    }

    pub(crate) fn get(&self, key: &T::Key) -> Option<Arc<T>> {
        let items = self.0.lock();
        items.get(Self::find(&items, key).ok()?).cloned()
    }

    /// Adds `item`, unless the list has its key already.
    pub(crate) fn insert(&self, item: &Arc<T>) -> Result {
        let mut items = self.0.lock();
        if let Err(place) = Self::find(&items, item.key()) {
            items.reserve(1, GFP_KERNEL)?;
            items.insert_within_capacity(place, item.clone())?;
        }
        Ok(())
    }

    pub(crate) fn remove(&self, item: &T) {
        let mut items = self.0.lock();
        if let Ok(place) = Self::find(&items, item.key()) {
            let _ = items.remove(place);
        }
        self.0.notify_all();
    }

    /// Sleeps for as long as the list has `item` and `goes_on` holds. That must not sleep, and is
    /// asked again after each [`Self::notify_all`].
    pub(crate) fn wait_until_removed(&self, item: &T, goes_on: impl Fn() -> bool) {
        let mut items = self.0.lock();
        while Self::find(&items, item.key()).is_ok() && goes_on() {
            self.0.wait(&mut items);
        }
    }

    /// Sleeps until the list lacks `item`, for `left_ms` at most, and takes that time off `left_ms`.
    pub(crate) fn wait_briefly_until_removed(&self, item: &T, left_ms: &mut u32) {
        let mut items = self.0.lock();
        while Self::find(&items, item.key()).is_ok() && *left_ms != 0 {
            *left_ms = self.0.wait_interruptible(&mut items, *left_ms);
        }
    }

    pub(crate) fn notify_all(&self) {
        let _items = self.0.lock();
        self.0.notify_all();
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The list is locked during `test`, which therefore must not sleep.
    pub(crate) fn any(&self, test: impl Fn(&T) -> bool) -> bool {
        self.0.lock().iter().any(|item| test(item))
    }

    /// The list is not locked between items, so the caller may sleep, and may change the list.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Arc<T>> + '_ {
        let mut last = None::<Arc<T>>;
        core::iter::from_fn(move || {
            let items = self.0.lock();
            let is_done =
                |item: &Arc<T>| last.as_ref().is_some_and(|last| item.key() <= last.key());
            let next = items.get(items.partition_point(is_done))?.clone();
            Some(last.insert(next).clone())
        })
    }
}
