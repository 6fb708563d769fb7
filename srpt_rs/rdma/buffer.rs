// SPDX-License-Identifier: GPL-2.0

//! Memory that stays mapped for a device.
//!
//! It belongs to the CPU except while a queue owns it. The queue syncs it on the way in and out.

use super::{
    device::{
        Device,
        Transport, //
    },
    fault, //
};
use crate::{
    bindings,
    sys::pages::{
        Pages,
        SgSlice, //
    }, //
};
use kernel::prelude::*;

const BOTH_WAYS: bindings::dma_data_direction = bindings::DMA_BIDIRECTIONAL;

/// The local side of RDMA reads and writes. Dropping it may sleep.
pub(crate) struct Buffer(KBox<Inner>);

/// # Invariants
///
/// All of `pages` is mapped both ways for `device`. Outside the constructor, the `run_len` bytes
/// at each multiple of `run_len`, or as many as are left, are contiguous for the device, and
/// `runs` has their addresses. `run_len` is a power of two.
struct Inner {
    pages: Pages,
    runs: KVVec<u64>,
    run_len: u32,
    /// WORKAROUND(siw-pages): `siw_tcp_sendpages()` lends pages to TCP, which may read them after
    /// the completion.
    lent_to_sockets: bool,
    device: Device,
    below: Option<Buffer>,
}

impl Buffer {
    /// Allocates and maps at least `len` bytes of zeroes.
    pub(crate) fn new(device: &Device, len: usize) -> Result<Self> {
        let slot = KBox::new_uninit(GFP_KERNEL)?;
        let mut pages = Pages::new(len)?;
        let (list, count) = pages.as_raw();
        fault::point()?;
        // SAFETY: The list is valid, and `Inner` unmaps it before the pages are freed.
        let mapped = unsafe { bindings::ib_dma_map_sg(device.as_raw(), list, count, BOTH_WAYS) };
        if mapped <= 0 {
            return Err(ENOMEM);
        }
        let mut this = Self(
            slot.write(Inner {
                pages,
                runs: KVVec::new(),
                run_len: 1,
                lent_to_sockets: device.dma().is_none()
                    && device
                        .ports()
                        .any(|port| device.transport(port) == Transport::Iwarp),
                device: device.clone(),
                below: None,
            }),
        );
        this.0.find_runs(mapped as usize)?;
        this.sync(bindings::dma_sync_sg_for_cpu);
        Ok(this)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.pages.len()
    }

    /// The contents, a page at a time.
    pub(crate) fn pages(&self) -> impl Iterator<Item = &[u8]> {
        self.0.pages.iter()
    }

    /// The contents, a page at a time.
    pub(crate) fn pages_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.0.pages.iter_mut()
    }

    /// The first `len` bytes as a scatterlist.
    pub(crate) fn sg_slice(&mut self, len: u32) -> Option<SgSlice<'_>> {
        self.0.pages.sg_slice(0, len)
    }

    /// Whether TCP may still send from these pages, so that they must not be changed.
    pub(crate) fn is_lent_to_a_socket(&self) -> bool {
        self.0.lent_to_sockets && self.0.pages.is_shared()
    }

    pub(super) fn device(&self) -> &Device {
        &self.0.device
    }

    pub(super) fn run_len(&self) -> u32 {
        self.0.run_len
    }

    /// The device's address of `offset`, and how many bytes are contiguous from there.
    pub(super) fn run_at(&self, offset: u32) -> Option<(u64, u32)> {
        let left = (self.len() as u32)
            .checked_sub(offset)
            .filter(|&n| n != 0)?;
        let run = self
            .0
            .runs
            .get(offset.checked_div(self.0.run_len)? as usize)?;
        let within = offset.checked_rem(self.0.run_len)?;
        let len = self.0.run_len.checked_sub(within)?.min(left);
        Some((run.checked_add(within.into())?, len))
    }

    pub(super) fn give_to_device(&mut self) {
        self.sync(bindings::dma_sync_sg_for_device);
    }

    pub(super) fn take_from_device(&mut self) {
        self.sync(bindings::dma_sync_sg_for_cpu);
    }

    fn sync(
        &mut self,
        sync: unsafe extern "C" fn(
            *mut bindings::device,
            *mut bindings::scatterlist,
            c_int,
            bindings::dma_data_direction,
        ),
    ) {
        if let Some(device) = self.0.device.dma() {
            let (list, count) = self.0.pages.as_raw();
            // SAFETY: By the invariant these are the arguments that the list was mapped with,
            // which is what both of the callers' functions need.
            unsafe { sync(device, list, count, BOTH_WAYS) };
        }
    }
}

impl Inner {
    /// Reads the first `mapped` entries, which an IOMMU may have made fewer than the pages.
    fn find_runs(&mut self, mapped: usize) -> Result {
        let extents = || {
            self.pages.entries().iter().take(mapped).map(|entry| {
                // SAFETY: The entry is valid, and among those that the mapping filled in.
                let len = unsafe { bindings::sg_dma_len(entry) };
                #[allow(clippy::useless_conversion)] // `dma_addr_t` may have 32 bits.
                (u64::from(entry.dma_address), len)
            })
        };

        // Every offset at which the addresses jump has to be a multiple of the run length.
        let longest = self.device.limits().sge_len.checked_ilog2().ok_or(EINVAL)?;
        let mut breaks = 1u32.wrapping_shl(longest.min(30));
        let (mut offset, mut next) = (0u32, 0);
        for (address, len) in extents() {
            if address != next {
                breaks |= offset;
            }
            offset = offset.checked_add(len).ok_or(EINVAL)?;
            next = address.wrapping_add(len.into());
        }
        if offset as usize != self.pages.len() {
            return Err(EINVAL);
        }
        let run_len = 1u32.wrapping_shl(breaks.trailing_zeros());

        let mut runs = KVVec::new();
        let mut skip = 0u32;
        for (address, len) in extents() {
            while skip < len {
                runs.push(address.wrapping_add(skip.into()), GFP_KERNEL | __GFP_NOWARN)?;
                skip = skip.saturating_add(run_len);
            }
            skip = skip.saturating_sub(len);
        }
        (self.runs, self.run_len) = (runs, run_len);
        Ok(())
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        let (list, count) = self.pages.as_raw();
        // SAFETY: By the invariant the list is mapped. A queue drops a buffer only once its queue
        // pair is gone.
        unsafe { bindings::ib_dma_unmap_sg(self.device.as_raw(), list, count, BOTH_WAYS) };
    }
}

/// Any number of buffers, last in first out, kept without allocating.
#[derive(Default)]
pub(crate) struct BufferStack(Option<Buffer>);

impl BufferStack {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn push(&mut self, mut buffer: Buffer) {
        buffer.0.below = self.0.take();
        self.0 = Some(buffer);
    }

    pub(crate) fn pop(&mut self) -> Option<Buffer> {
        let mut buffer = self.0.take()?;
        self.0 = buffer.0.below.take();
        Some(buffer)
    }
}

impl Drop for BufferStack {
    fn drop(&mut self) {
        // Left to itself, the chain would be dropped by recursion.
        while self.pop().is_some() {}
    }
}

/// Memory for messages, contiguous for both the CPU and the device.
///
/// # Invariants
///
/// `pages` are contiguous at `memory`, and mapped at `address` in `direction` for `device`.
pub(super) struct DmaBuffer {
    pub(super) pages: Pages,
    pub(super) memory: *mut u8,
    pub(super) address: u64,
    direction: bindings::dma_data_direction,
    device: Device,
}

// SAFETY: `memory` only points into `pages`, which any thread may own.
unsafe impl Send for DmaBuffer {}

impl DmaBuffer {
    pub(super) fn new(
        device: &Device,
        len: usize,
        direction: bindings::dma_data_direction,
    ) -> Result<Self> {
        let pages = Pages::contiguous(len)?;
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
        Ok(Self {
            pages,
            memory,
            address,
            direction,
            device: device.clone(),
        })
    }

    /// Passes `len` bytes at `offset`, or as many as there are, to the device or to the CPU.
    pub(super) fn sync(&self, offset: usize, len: usize, to_device: bool) {
        let len = len.min(self.pages.len().saturating_sub(offset));
        if self.device.dma().is_none() || len == 0 {
            return;
        }
        let sync = if to_device {
            bindings::ib_dma_sync_single_for_device
        } else {
            bindings::ib_dma_sync_single_for_cpu
        };
        let address = self.address.wrapping_add(offset as u64);
        // SAFETY: By the invariant the range lies within a mapping in this direction.
        unsafe { sync(self.device.as_raw(), address, len, self.direction) };
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        let (device, len) = (self.device.as_raw(), self.pages.len());
        // SAFETY: By the invariant this is the mapping. Its owner drops it only once the queue
        // that used it is gone.
        unsafe { bindings::ib_dma_unmap_single(device, self.address, len, self.direction) };
    }
}
