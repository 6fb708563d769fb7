// SPDX-License-Identifier: GPL-2.0

//! How a device reaches memory, and contiguous memory that is mapped for it.

use super::{
    device::Device,
    fault, //
};
use crate::{
    bindings,
    sys::{
        numa::Node,
        pages::Pages, //
    }, //
};
use core::ptr::NonNull;
use kernel::prelude::*;

/// What DMA costs on a device.
pub(crate) struct Dma {
    /// A software device has none, because it reaches memory as the CPU does.
    device: Option<NonNull<bindings::device>>,
    bounces: bool,
    needs_sync: bool,
}

impl Dma {
    /// # Safety
    ///
    /// `raw` is a registered device, and outlasts the result.
    pub(super) unsafe fn of(raw: *mut bindings::ib_device) -> Self {
        // SAFETY: By the requirements, and registering a device settles these fields.
        let device = unsafe { NonNull::new((*raw).dma_device) }
            // SAFETY: As above.
            .filter(|_| unsafe { !bindings::ib_uses_virt_dma(raw) });
        // The DMA API limits the size of a mapping when it has to fit in a bounce buffer.
        let bounces = device.is_some_and(|device| {
            // SAFETY: An RDMA device keeps its DMA device live.
            unsafe { bindings::dma_max_mapping_size(device.as_ptr()) != usize::MAX }
        });
        // SAFETY: By the requirements, and the device has just been found to have a DMA device.
        let needs_sync = device.is_some() && (bounces || unsafe { Self::probe(raw) });
        Self {
            device,
            bounces,
            needs_sync,
        }
    }

    /// Whether a mapping needs syncing, which can be asked only of one that exists.
    ///
    /// # Safety
    ///
    /// `raw` is live, and has a DMA device.
    unsafe fn probe(raw: *mut bindings::ib_device) -> bool {
        let Ok(pages) = Pages::contiguous(1, Node::ANY) else {
            return true;
        };
        let Some(memory) = pages.as_contiguous() else {
            return true;
        };
        let (len, direction) = (pages.len(), bindings::DMA_BIDIRECTIONAL);
        // SAFETY: By the requirements. The range is the page's, and is unmapped before it is freed.
        unsafe {
            let address = bindings::ib_dma_map_single(raw, memory.cast(), len, direction);
            if bindings::ib_dma_mapping_error(raw, address) != 0 {
                return true;
            }
            let needs_sync = bindings::dma_need_sync((*raw).dma_device, address);
            bindings::ib_dma_unmap_single(raw, address, len, direction);
            needs_sync
        }
    }

    pub(super) fn device(&self) -> Option<*mut bindings::device> {
        self.device.map(NonNull::as_ptr)
    }

    /// Whether mapped memory takes up bounce buffers, which all devices have to share.
    pub(crate) fn bounces(&self) -> bool {
        self.bounces
    }

    /// Whether passing memory to or from the device takes time for each byte.
    pub(crate) fn needs_sync(&self) -> bool {
        self.needs_sync
    }
}

/// Memory for messages, contiguous for both the CPU and the device.
///
/// # Invariants
///
/// `pages` are contiguous at `memory`, and mapped at `address` in `direction` for `device`. That
/// is missing only once the buffer has been abandoned.
pub(super) struct DmaBuffer {
    pub(super) pages: Pages,
    pub(super) memory: *mut u8,
    pub(super) address: u64,
    direction: bindings::dma_data_direction,
    needs_sync: bool,
    device: Option<Device>,
}

// SAFETY: `memory` only points into `pages`, which any thread may own.
unsafe impl Send for DmaBuffer {}

impl DmaBuffer {
    pub(super) fn new(
        device: &Device,
        len: usize,
        direction: bindings::dma_data_direction,
    ) -> Result<Self> {
        let pages = Pages::contiguous(len, device.node())?;
        let memory = pages.as_contiguous().ok_or(EINVAL)?;
        fault::point()?;
        // SAFETY: The range is the pages', and the destructor unmaps it before they are freed.
        let address = unsafe {
            let raw = device.as_raw();
            let address = bindings::ib_dma_map_single(raw, memory.cast(), pages.len(), direction);
            if bindings::ib_dma_mapping_error(raw, address) != 0 {
                return Err(ENOMEM);
            }
            address
        };
        // SAFETY: The address is that of a mapping for this device.
        let needs_sync = |raw| unsafe { bindings::dma_need_sync(raw, address) };
        Ok(Self {
            needs_sync: device.dma().device().is_some_and(needs_sync),
            pages,
            memory,
            address,
            direction,
            device: Some(device.clone()),
        })
    }

    /// Passes `len` bytes at `offset`, or as many as there are, to the device or to the CPU.
    #[inline(always)]
    pub(super) fn sync(&self, offset: usize, len: usize, to_device: bool) {
        if self.needs_sync {
            self.sync_range(offset, len, to_device);
        }
    }

    fn sync_range(&self, offset: usize, len: usize, to_device: bool) {
        let len = len.min(self.pages.len().saturating_sub(offset));
        let Some(device) = self.device.as_ref().filter(|_| len != 0) else {
            return;
        };
        let sync = if to_device {
            bindings::ib_dma_sync_single_for_device
        } else {
            bindings::ib_dma_sync_single_for_cpu
        };
        let address = self.address.wrapping_add(offset as u64);
        // SAFETY: By the invariant the range lies within a mapping in this direction.
        unsafe { sync(device.as_raw(), address, len, self.direction) };
    }

    /// Leaves the memory allocated and mapped for ever, and lets the device be removed.
    pub(super) fn abandon(mut self) {
        self.device = None;
        core::mem::forget(self);
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        if let Some(device) = &self.device {
            let (device, len) = (device.as_raw(), self.pages.len());
            // SAFETY: By the invariant this is the mapping. Its owner drops it only once the queue
            // that used it is gone.
            unsafe { bindings::ib_dma_unmap_single(device, self.address, len, self.direction) };
        }
    }
}
