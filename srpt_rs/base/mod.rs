// SPDX-License-Identifier: GPL-2.0

//! Containers, accounting and text, which know nothing of SRP or SCSI.

#![forbid(unsafe_code)]

pub(crate) mod address_list;
pub(crate) mod budget;
pub(crate) mod list;
pub(crate) mod ring;
pub(crate) mod send_tracker;
pub(crate) mod text;
mod wr_tracker;

use self::wr_tracker::*;
pub(crate) use self::{
    address_list::*,
    budget::*,
    list::*,
    ring::*,
    send_tracker::*,
    text::*, //
};
use crate::sys::prelude::*;

/// Allocates an array, and calls `element` for each of its elements.
pub(crate) fn array<T>(len: usize, mut element: impl FnMut() -> T) -> Result<KVec<T>> {
    let mut array = KVec::with_capacity(len, GFP_KERNEL)?;
    for _ in 0..len {
        array.push_within_capacity(element())?;
    }
    Ok(array)
}

/// Copies as much of `from` as fits to `to[offset..]`.
#[inline(always)]
pub(crate) fn put(to: &mut [u8], offset: usize, from: &[u8]) {
    let to = to.get_mut(offset..).unwrap_or_default();
    for (to, from) in to.iter_mut().zip(from) {
        *to = *from;
    }
}
