// SPDX-License-Identifier: GPL-2.0

//! Memory regions for RDMA reads on iWARP, where the peer writes the data by key.
//!
//! A region covers the bytes of one read, and that read invalidates it.

use super::{
    device::Device,
    fault,
    queue_pair::QueuePair, //
};
use crate::bindings;
use kernel::{
    error::from_err_ptr,
    prelude::*, //
};

const REGIONS: usize = 32;
const MAX_PAGES: u32 = 256;

/// # Invariants
///
/// Each of `regions` is a region of `pages` pages on `_device` that `self` owns.
pub(super) struct Sinks {
    regions: KVec<*mut bindings::ib_mr>,
    pages: u32,
    page_len: u32,
    next: usize,
    list: KVec<bindings::scatterlist>,
    _device: Device,
}

// SAFETY: Verbs may be called from any thread.
unsafe impl Send for Sinks {}

impl Sinks {
    pub(super) fn new(device: &Device) -> Result<Self> {
        let mut this = Self {
            regions: KVec::with_capacity(REGIONS, GFP_KERNEL)?,
            pages: device.limits().region_pages.min(MAX_PAGES),
            page_len: device.limits().region_page_len,
            next: 0,
            list: KVec::from_elem(Default::default(), QueuePair::MAX_SGES as usize, GFP_KERNEL)?,
            _device: device.clone(),
        };
        for _ in 0..REGIONS {
            fault::point()?;
            // SAFETY: The domain is live, and `_device` keeps it so.
            let region = from_err_ptr(unsafe {
                bindings::ib_alloc_mr(device.pd(), bindings::IB_MR_TYPE_MEM_REG, this.pages)
            })?;
            this.regions.push_within_capacity(region)?;
        }
        Ok(this)
    }

    /// How many reads can be outstanding.
    pub(super) fn count(&self) -> usize {
        self.regions.len()
    }

    /// Keeps the regions from ever being freed.
    pub(super) fn abandon(&mut self) {
        self.regions.clear();
    }

    /// The most bytes that a region holds, wherever in a page they start.
    pub(super) fn max_len(&self) -> u32 {
        self.pages.saturating_sub(1).saturating_mul(self.page_len)
    }

    /// Prepares the next region to cover `runs`, and returns it with the SGE for the read.
    ///
    /// # Safety
    ///
    /// Fewer than [`Self::count`] of the regions returned before are still in use.
    pub(super) unsafe fn cover(
        &mut self,
        runs: &[bindings::ib_sge],
    ) -> Result<(*mut bindings::ib_mr, bindings::ib_sge)> {
        let region = *self.regions.get(self.next).ok_or(EINVAL)?;
        self.next = self.next.wrapping_add(1) % REGIONS;
        let list = self
            .list
            .get_mut(..runs.len())
            .filter(|list| !list.is_empty());
        let list = list.ok_or(EINVAL)?;
        // SAFETY: `list` has that many entries, and at least one.
        unsafe { bindings::sg_init_table(list.as_mut_ptr(), list.len() as c_uint) };
        let mut len = 0u32;
        for (entry, run) in list.iter_mut().zip(runs) {
            entry.dma_address = run.addr as bindings::dma_addr_t;
            // SAFETY: The entry is valid.
            unsafe { bindings::sg_set_dma_len(entry, run.length) };
            len = len.saturating_add(run.length);
        }
        fault::point()?;
        // SAFETY: By the requirement the region is free. Mapping reads only the DMA addresses
        // and lengths of the list, and does not sleep.
        unsafe {
            let (first, count) = (list.as_mut_ptr(), list.len() as c_int);
            let offset = core::ptr::null_mut();
            if bindings::ib_map_mr_sg(region, first, count, offset, self.page_len) != count {
                return Err(EINVAL);
            }
            bindings::ib_advance_fast_reg_key(region);
            let sge = bindings::ib_sge {
                addr: (*region).iova,
                length: len,
                lkey: (*region).lkey,
            };
            Ok((region, sge))
        }
    }
}

impl Drop for Sinks {
    fn drop(&mut self) {
        for &region in &self.regions {
            // SAFETY: By the invariant the region is ours, and its queue pair is destroyed first.
            unsafe { bindings::ib_dereg_mr_user(region, core::ptr::null_mut()) };
        }
    }
}
