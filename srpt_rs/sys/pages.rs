// SPDX-License-Identifier: GPL-2.0

//! Pages and the scatterlist that describes them.
//!
//! The list is a flat array with one entry per page, since storage backends assume both.

use super::numa::Node;
use crate::bindings;
use core::{
    marker::PhantomData,
    slice, //
};
use kernel::{
    page::PAGE_SIZE,
    prelude::*, //
};

/// Adjacent pages let a device use fewer scatter-gather entries, so they are taken when free.
const PREFERRED_RUN: usize = 64;

/// The machine's memory in bytes.
pub(crate) fn total_memory() -> usize {
    // SAFETY: This only reads a counter.
    unsafe { bindings::totalram_pages() }.saturating_mul(PAGE_SIZE)
}

/// Allocates `count` adjacent pages that are freed one by one, and returns the first's address.
///
/// This is `alloc_pages_exact_nid()`, which modules cannot call.
fn alloc_adjacent(count: usize, node: Node, flags: bindings::gfp_t) -> Option<*mut c_void> {
    let whole = count.checked_next_power_of_two()?;
    let order = whole.trailing_zeros();
    let len = count.checked_mul(PAGE_SIZE)?;
    let surplus = whole.checked_sub(count)?.checked_mul(PAGE_SIZE)?;
    // SAFETY: The node is valid by its invariant, and an order that is too large only fails.
    let first = unsafe { bindings::alloc_pages_node(node.as_raw(), flags, order) };
    if first.is_null() {
        return None;
    }
    // SAFETY: Nothing else has the new pages. None of the driver's flags asks for high memory or a
    // compound page, so they have addresses and can be split. The surplus is the last of them.
    unsafe {
        bindings::split_page(first, order);
        let address = bindings::page_address(first);
        bindings::free_pages_exact(address.wrapping_byte_add(len), surplus);
        Some(address)
    }
}

/// Pages that were zeroed when they were allocated. Dropping them may sleep.
///
/// # Invariants
///
/// `list` is an initialised scatterlist that is not empty. Each of its first `filled` entries
/// refers to the start of one page in the linear map, on which `self` holds a reference and which
/// nothing else writes. Outside the constructor, that is all of them. If `adjacent`, the pages
/// follow each other in memory.
pub(crate) struct Pages {
    list: KVVec<bindings::scatterlist>,
    filled: usize,
    adjacent: bool,
    leaked: bool,
    /// The one entry that may be shorter than a page, because a [`SgSlice`] ended in it.
    shortened: usize,
}

impl Pages {
    /// Allocates enough pages for `len` bytes, on `node` if it has them.
    pub(crate) fn new(len: usize, node: Node) -> Result<Self> {
        let mut pages = Self::empty(len)?;
        // Short runs on the node are better than long ones elsewhere.
        let attempts = [
            (PREFERRED_RUN, bindings::GFP_IF_FREE | node.only()),
            (PREFERRED_RUN, bindings::GFP_IF_FREE),
            (1, bindings::GFP_PERSIST),
        ];
        for (mut run, flags) in attempts {
            while let count @ 1.. = run.min(pages.missing()) {
                if pages.fill(count, node, flags).is_err() {
                    run = count / 2;
                }
            }
        }
        if pages.missing() != 0 {
            return Err(ENOMEM);
        }
        Ok(pages)
    }

    /// Allocates enough pages for `len` bytes, in one piece, on `node` if it has them.
    pub(crate) fn contiguous(len: usize, node: Node) -> Result<Self> {
        let mut pages = Self::empty(len)?;
        let count = pages.missing();
        pages
            .fill(count, node, bindings::GFP_TRY | node.only())
            .or_else(|_| pages.fill(count, node, bindings::GFP_PERSIST))?;
        // INVARIANT: They came from one allocation.
        pages.adjacent = true;
        Ok(pages)
    }

    fn empty(len: usize) -> Result<Self> {
        if len == 0 || i32::try_from(len).is_err() {
            return Err(EINVAL);
        }
        let count = len.div_ceil(PAGE_SIZE);
        let mut list = KVVec::from_elem(Default::default(), count, GFP_KERNEL | __GFP_NOWARN)?;
        // SAFETY: `list` has `count` entries, which is not zero.
        unsafe { bindings::sg_init_table(list.as_mut_ptr(), count as c_uint) };
        Ok(Self {
            list,
            filled: 0,
            adjacent: false,
            leaked: false,
            shortened: 0,
        })
    }

    fn missing(&self) -> usize {
        self.list.len().saturating_sub(self.filled)
    }

    /// Allocates the next `count` pages, for which the list has room.
    fn fill(&mut self, count: usize, node: Node, flags: bindings::gfp_t) -> Result {
        let mut page = alloc_adjacent(count, node, flags).ok_or(ENOMEM)?;
        for entry in self.list.iter_mut().skip(self.filled).take(count) {
            // SAFETY: `entry` is initialised, and `page` is one of the new pages.
            unsafe { bindings::sg_set_buf(entry, page, PAGE_SIZE as c_uint) };
            page = page.wrapping_byte_add(PAGE_SIZE);
            self.filled = self.filled.saturating_add(1);
        }
        Ok(())
    }

    /// The length in bytes.
    pub(crate) fn len(&self) -> usize {
        self.list.len().saturating_mul(PAGE_SIZE)
    }

    pub(crate) fn entries(&self) -> &[bindings::scatterlist] {
        &self.list
    }

    /// The list and its length, for the DMA API.
    pub(crate) fn as_raw(&mut self) -> (*mut bindings::scatterlist, c_int) {
        self.restore_length();
        (self.list.as_mut_ptr(), self.list.len() as c_int)
    }

    fn restore_length(&mut self) {
        if let Some(entry) = self.list.get_mut(self.shortened) {
            entry.length = PAGE_SIZE as c_uint;
        }
    }

    fn address(entry: &bindings::scatterlist) -> *mut u8 {
        // SAFETY: By the invariant the entry has a page in the linear map. It is only read.
        unsafe { bindings::sg_virt(core::ptr::from_ref(entry).cast_mut()) }.cast()
    }

    /// The contents, a page at a time.
    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        (self.list.iter())
            // SAFETY: By the invariant the pages are initialised, distinct, and written only
            // through `self`, which is borrowed exclusively.
            .map(|e| unsafe { slice::from_raw_parts_mut(Self::address(e), PAGE_SIZE) })
    }

    /// The address of the contents, if they were allocated in one piece.
    pub(crate) fn as_contiguous(&self) -> Option<*mut u8> {
        self.list
            .first()
            .filter(|_| self.adjacent)
            .map(Self::address)
    }

    /// Whether something else, such as a socket, has kept a reference to a page.
    pub(crate) fn is_shared(&self) -> bool {
        self.list.iter().any(|entry| {
            // SAFETY: By the invariant the entry has a live page. It is only read.
            unsafe { bindings::sg_page_count(core::ptr::from_ref(entry).cast_mut()) > 1 }
        })
    }

    /// Keeps the pages from ever being freed.
    pub(crate) fn leak(&mut self) {
        self.leaked = true;
    }

    /// Describes exactly `len` bytes from `offset`, which must be at the start of a page.
    pub(crate) fn sg_slice(&mut self, offset: usize, len: u32) -> Option<SgSlice<'_>> {
        let count = (len as usize).div_ceil(PAGE_SIZE);
        self.restore_length();
        self.shortened = (offset / PAGE_SIZE).checked_add(count)?.checked_sub(1)?;
        let entries = self.list.get_mut(offset / PAGE_SIZE..)?.get_mut(..count)?;
        if offset % PAGE_SIZE != 0 {
            return None;
        }
        entries.last_mut()?.length =
            ((len as usize).checked_sub(1)? % PAGE_SIZE).checked_add(1)? as c_uint;
        // INVARIANT: `entries` has a last element, and the lengths now add up to `len`.
        Some(SgSlice {
            first: entries.as_mut_ptr(),
            count,
            len,
            pages: PhantomData,
        })
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.leaked {
            return;
        }
        for entry in self.list.iter().take(self.filled) {
            // SAFETY: By the invariant `self` holds a reference to the page, and this drops it.
            unsafe { bindings::free_pages_exact(Self::address(entry).cast(), PAGE_SIZE) };
        }
    }
}

/// Part of some [`Pages`], as a scatterlist of an exact length.
///
/// # Invariants
///
/// `first` points to `count` entries, at least one, of exclusively borrowed [`Pages`]. Their
/// lengths add up to `len`.
pub(crate) struct SgSlice<'a> {
    first: *mut bindings::scatterlist,
    count: usize,
    len: u32,
    pages: PhantomData<&'a mut Pages>,
}

impl SgSlice<'_> {
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(crate) fn as_raw(&self) -> (*mut bindings::scatterlist, c_uint) {
        (self.first, self.count as c_uint)
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_pages)]
mod tests {
    use super::*;

    /// The lengths of the entries of a slice.
    fn lengths(slice: Option<SgSlice<'_>>) -> Result<KVec<usize>> {
        let (first, count) = slice.ok_or(EINVAL)?.as_raw();
        let mut lengths = KVec::new();
        // SAFETY: By the invariant of `SgSlice` these entries exist, and they are still borrowed.
        for entry in unsafe { slice::from_raw_parts(first, count as usize) } {
            lengths.push(entry.length as usize, GFP_KERNEL)?;
        }
        Ok(lengths)
    }

    #[test]
    fn pages_start_as_zeroes_even_if_they_were_used_before() -> Result {
        for _ in 0..2 {
            let mut pages = Pages::new(const { 70 * PAGE_SIZE + 1 }, Node::ANY)?;
            assert_eq!(pages.iter_mut().count(), 71);
            assert!(pages.iter_mut().flatten().all(|byte| *byte == 0));
            assert!(!pages.is_shared());
            pages.iter_mut().for_each(|page| page.fill(0xa5));
        }
        Ok(())
    }

    #[test]
    fn a_slice_has_its_exact_length_and_does_not_shorten_the_next() -> Result {
        const PAGE: u32 = PAGE_SIZE as u32;
        let mut pages = Pages::new(const { 3 * PAGE_SIZE }, Node::ANY)?;
        assert_eq!(
            lengths(pages.sg_slice(0, const { PAGE + 5 }))?,
            [PAGE_SIZE, 5]
        );
        let rest = lengths(pages.sg_slice(PAGE_SIZE, const { 2 * PAGE }))?;
        assert_eq!(rest, [PAGE_SIZE; 2]);
        Ok(())
    }

    #[test]
    fn a_slice_is_not_empty_unaligned_or_too_long() -> Result {
        let mut pages = Pages::new(const { 2 * PAGE_SIZE }, Node::ANY)?;
        assert!(pages.sg_slice(0, 0).is_none());
        assert!(pages.sg_slice(1, 1).is_none());
        assert!(pages
            .sg_slice(PAGE_SIZE, const { PAGE_SIZE as u32 + 1 })
            .is_none());
        Ok(())
    }
}
