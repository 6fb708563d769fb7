// SPDX-License-Identifier: GPL-2.0

//! Memory for RDMA that stays mapped for a device.
//!
//! A buffer is synced when its other user next needs it, and only as far as it was used. Where that
//! takes time, the caller can choose the moment with [`Buffer::give_to_device`].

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
use core::mem;
use kernel::{
    page::PAGE_SIZE,
    prelude::*, //
};

const BOTH_WAYS: bindings::dma_data_direction = bindings::DMA_BIDIRECTIONAL;

/// The local side of RDMA reads and writes. Dropping it may sleep.
pub(crate) struct Buffer(KBox<Inner>);

/// How a buffer's pages are mapped.
#[derive(Clone, Copy)]
enum Mapping {
    None,
    /// They are mapped as one list, which an IOMMU can make contiguous.
    List,
    /// The first this many are mapped one by one, because a list can be synced only as a whole.
    Pages(usize),
}

/// A part of a buffer that ends where the next begins.
struct Run {
    offset: u32,
    address: u64,
}

/// # Invariants
///
/// `pages` are mapped both ways for `device` as `mapping` says, and their entries have the
/// addresses. Outside the constructor all are mapped, and `runs` divides them, from offset zero and in
/// order, into parts that are contiguous for the device and that one SGE can cover.
struct Inner {
    pages: Pages,
    mapping: Mapping,
    runs: KVVec<Run>,
    /// How many bytes have been synced for the device since the CPU last had the buffer.
    given: u32,
    /// How many of those the device may have changed.
    changed: u32,
    /// WORKAROUND(siw-pages): `siw_tcp_sendpages()` lends pages to TCP, which may read them after
    /// the completion.
    lent_to_sockets: bool,
    device: Device,
    below: Option<Buffer>,
}

impl Buffer {
    /// Allocates and maps at least `len` bytes of zeroes.
    pub(crate) fn new(device: &Device, len: usize) -> Result<Self> {
        let inner = Inner {
            pages: Pages::new(len, device.node())?,
            mapping: Mapping::None,
            runs: KVVec::new(),
            given: 0,
            changed: 0,
            lent_to_sockets: device.dma().device().is_none()
                && device
                    .ports()
                    .any(|port| device.transport(port) == Transport::Iwarp),
            device: device.clone(),
            below: None,
        };
        let mut inner = KBox::new(inner, GFP_KERNEL)?;
        fault::point()?;
        let extents = if device.dma().needs_sync() {
            inner.map_pages()?
        } else {
            inner.map_list()?
        };
        inner.find_runs(extents)?;
        Ok(Self(inner))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.pages.len()
    }

    /// The contents, a page at a time.
    pub(crate) fn pages_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.0.take_from_device();
        self.0.pages.iter_mut()
    }

    /// The first `len` bytes as a scatterlist.
    #[inline(always)]
    pub(crate) fn sg_slice(&mut self, len: u32) -> Option<SgSlice<'_>> {
        self.0.take_from_device();
        self.0.pages.sg_slice(0, len)
    }

    /// Whether TCP may still send from these pages, so that they must not be changed.
    pub(crate) fn is_lent_to_a_socket(&self) -> bool {
        self.0.lent_to_sockets && self.0.pages.is_shared()
    }

    pub(super) fn device(&self) -> &Device {
        &self.0.device
    }

    /// The runs from the one that has `offset` to the last.
    #[inline(always)]
    fn runs_from(&self, offset: u32) -> &[Run] {
        let runs = &self.0.runs;
        let begun = runs.partition_point(|run| run.offset <= offset);
        runs.get(begun.saturating_sub(1)..).unwrap_or_default()
    }

    /// How many bytes from `offset` that many SGEs can cover. The end of the buffer does not count.
    #[inline(always)]
    pub(super) fn reach(&self, offset: u32, sges: u32) -> u32 {
        if self.0.runs.len() <= sges as usize {
            return u32::MAX;
        }
        let beyond = self.runs_from(offset).get(sges as usize);
        beyond.map_or(u32::MAX, |run| run.offset.saturating_sub(offset))
    }

    /// The device's address of `offset`, and how many of the bytes that it has been given are
    /// contiguous from there.
    pub(super) fn run_at(&self, offset: u32) -> Option<(u64, u32)> {
        let (run, later) = self.runs_from(offset).split_first()?;
        let end = later.first().map_or(u32::MAX, |next| next.offset);
        let len = end
            .min(self.0.given)
            .checked_sub(offset)
            .filter(|&len| len != 0)?;
        Some((
            run.address
                .checked_add(offset.checked_sub(run.offset)?.into())?,
            len,
        ))
    }

    /// Syncs the first `len` bytes for the device, unless that has been done.
    #[inline(always)]
    pub(crate) fn give_to_device(&mut self, len: u32) {
        let len = len.min(self.len() as u32);
        if self.0.given < len {
            self.0.take_from_device();
            self.0.sync(len, true);
            self.0.given = len;
        }
    }

    /// Records that the device may write to the first `len` bytes that it has been given.
    pub(super) fn expect_changes(&mut self, len: u32) {
        self.0.changed = self.0.changed.max(len.min(self.0.given));
    }

    /// Leaves the pages allocated and mapped for ever, and lets the device be removed.
    pub(super) fn abandon(mut self) {
        // INVARIANT: The buffer is only dropped from here on.
        self.0.mapping = Mapping::None;
        self.0.pages.leak();
    }
}

impl Inner {
    /// Returns the number of entries that have addresses, which an IOMMU may have made fewer.
    fn map_list(&mut self) -> Result<usize> {
        let (device, (list, count)) = (self.device.as_raw(), self.pages.as_raw());
        // SAFETY: The list is valid, and the destructor unmaps it before the pages are freed.
        let mapped = unsafe { bindings::ib_dma_map_sg(device, list, count, BOTH_WAYS) };
        if mapped <= 0 {
            return Err(ENOMEM);
        }
        self.mapping = Mapping::List;
        Ok(mapped as usize)
    }

    /// Returns the number of pages.
    fn map_pages(&mut self) -> Result<usize> {
        let (device, (list, count)) = (self.device.as_raw(), self.pages.as_raw());
        for index in 0..count as usize {
            // SAFETY: The list is an array of `count` entries, each with a page in the linear map.
            // The destructor unmaps the pages that `mapping` counts before they are freed.
            unsafe {
                let entry = list.add(index);
                let page = bindings::sg_virt(entry);
                let address = bindings::ib_dma_map_single(device, page, PAGE_SIZE, BOTH_WAYS);
                if bindings::ib_dma_mapping_error(device, address) != 0 {
                    return Err(ENOMEM);
                }
                (*entry).dma_address = address as bindings::dma_addr_t;
                bindings::sg_set_dma_len(entry, PAGE_SIZE as c_uint);
            }
            self.mapping = Mapping::Pages(index.saturating_add(1));
        }
        Ok(count as usize)
    }

    /// The device's address and the length of each of the first `count` entries.
    fn extents(&self, count: usize) -> impl Iterator<Item = (u64, u32)> + '_ {
        self.pages.entries().iter().take(count).map(|entry| {
            // SAFETY: The entry is valid.
            let len = unsafe { bindings::sg_dma_len(entry) };
            #[allow(clippy::useless_conversion)] // `dma_addr_t` may have 32 bits.
            (u64::from(entry.dma_address), len)
        })
    }

    /// Gives the buffer back to the CPU. Only what the device may have written needs a sync.
    #[inline(always)]
    fn take_from_device(&mut self) {
        self.given = 0;
        if let changed @ 1.. = mem::take(&mut self.changed) {
            self.sync(changed, false);
        }
    }

    /// Passes the first `len` bytes to the device or to the CPU.
    fn sync(&mut self, mut len: u32, to_device: bool) {
        match (self.mapping, self.device.dma().device()) {
            (Mapping::List, Some(device)) => {
                let sync = if to_device {
                    bindings::dma_sync_sg_for_device
                } else {
                    bindings::dma_sync_sg_for_cpu
                };
                let (list, count) = self.pages.as_raw();
                // SAFETY: By the invariant these are the arguments that the list was mapped with.
                unsafe { sync(device, list, count, BOTH_WAYS) };
            }
            (Mapping::Pages(count), _) => {
                let sync = if to_device {
                    bindings::ib_dma_sync_single_for_device
                } else {
                    bindings::ib_dma_sync_single_for_cpu
                };
                let count = count.min((len as usize).div_ceil(PAGE_SIZE));
                // On some machines an entry has only one length, which a slice may have shortened.
                for (address, _) in self.extents(count) {
                    let part = len.min(PAGE_SIZE as u32);
                    // SAFETY: By the invariant the range is the start of one page's mapping.
                    unsafe { sync(self.device.as_raw(), address, part as usize, BOTH_WAYS) };
                    len = len.saturating_sub(part);
                }
            }
            _ => {}
        }
    }

    /// Reads the addresses in the first `count` entries.
    fn find_runs(&mut self, count: usize) -> Result {
        // A power of two keeps the runs that are cut aligned, as a memory region needs them.
        let longest = self.device.limits().sge_len.checked_ilog2().ok_or(EINVAL)?;
        let longest = 1u32.wrapping_shl(longest.min(30));
        let (mut runs, mut offset, mut next, mut room) = (KVVec::new(), 0u32, 0, 0);
        for (mut address, mut left) in self.extents(count) {
            while left != 0 {
                if address != next || room == 0 {
                    runs.push(Run { offset, address }, GFP_KERNEL | __GFP_NOWARN)?;
                    room = longest;
                }
                let len = left.min(room);
                (left, room) = (left.saturating_sub(len), room.saturating_sub(len));
                offset = offset.checked_add(len).ok_or(EINVAL)?;
                address = address.wrapping_add(len.into());
                next = address;
            }
        }
        if offset as usize != self.pages.len() {
            return Err(EINVAL);
        }
        self.runs = runs;
        Ok(())
    }
}

impl Drop for Inner {
    /// A queue drops a buffer only once its queue pair is gone.
    fn drop(&mut self) {
        match (self.mapping, self.device.dma().device()) {
            (Mapping::List, _) => {
                let (list, count) = self.pages.as_raw();
                // SAFETY: By the invariant the list is mapped.
                unsafe { bindings::ib_dma_unmap_sg(self.device.as_raw(), list, count, BOTH_WAYS) };
            }
            (Mapping::Pages(count), Some(device)) => {
                for (address, _) in self.extents(count) {
                    // SAFETY: By the invariant the page is mapped. Its contents are not wanted.
                    unsafe {
                        bindings::dma_unmap_single_unsynced(device, address, PAGE_SIZE, BOTH_WAYS)
                    };
                }
            }
            _ => {}
        }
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
