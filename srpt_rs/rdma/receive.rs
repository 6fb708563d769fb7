// SPDX-License-Identifier: GPL-2.0

//! Receive buffers. Each is either posted or lent out as a [`Received`], which posts it again.

use super::{
    buffer::DmaBuffer,
    device::Device,
    fault,
    queue_pair::Context, //
};
use crate::{
    bindings,
    sys::{
        lock::{
            new_irq_lock,
            IrqLock, //
        },
        pages::SgSlice, //
    }, //
};
use core::{
    cell::UnsafeCell,
    ptr,
    slice, //
};
use kernel::{
    error::{
        from_err_ptr,
        to_result, //
    },
    page::PAGE_SIZE,
    prelude::*,
    sync::{
        atomic::{
            AtomicFlag,
            Relaxed, //
        },
        Arc, //
    }, //
};

#[repr(C)]
struct Slot {
    /// This comes first, so that a completion's pointer to it is a pointer to the slot.
    cqe: bindings::ib_cqe,
    buffer: UnsafeCell<DmaBuffer>,
}

/// Where buffers are posted.
#[derive(Clone, Copy, PartialEq)]
enum Queue {
    Unused,
    Own(*mut bindings::ib_qp),
    Shared(*mut bindings::ib_srq),
    Gone,
}

/// The buffers of one queue pair's receive queue, or of a shared receive queue.
///
/// Dropping the last reference may sleep, so one should outlast every [`Received`].
///
/// # Invariants
///
/// Each slot is posted, or belongs to one [`Received`], or is out of use for good. The queue in
/// `queue` is live and on `device`. `shared` is null, or is that queue and owned by `self`. Each
/// buffer is longer than `lead`.
#[pin_data(PinnedDrop)]
pub(crate) struct ReceivePool {
    slots: KVVec<Slot>,
    /// Bytes that are left unused at the start of each buffer.
    lead: usize,
    shared: *mut bindings::ib_srq,
    #[pin]
    queue: IrqLock<Queue>,
    lost_buffer: AtomicFlag,
    device: Device,
}

// SAFETY: Verbs may be called from any thread.
unsafe impl Send for ReceivePool {}
// SAFETY: By the invariant each buffer has one user at a time, and `queue` is behind a lock.
unsafe impl Sync for ReceivePool {}

impl ReceivePool {
    fn lead(aligned: u32) -> usize {
        (aligned as usize).wrapping_neg() % PAGE_SIZE
    }

    /// The memory that a pool with these arguments takes.
    pub(crate) fn footprint(count: usize, len: u32, aligned: u32) -> usize {
        let pages = Self::lead(aligned)
            .saturating_add(len as usize)
            .div_ceil(PAGE_SIZE);
        pages.saturating_mul(PAGE_SIZE).saturating_mul(count)
    }

    /// Makes `count` buffers for one queue pair, each for a message of at least `len` bytes.
    ///
    /// The byte at offset `aligned` in each message will be at the start of a page.
    pub(crate) fn new(device: &Device, count: usize, len: u32, aligned: u32) -> Result<Arc<Self>> {
        Self::build(device, count, len, Self::lead(aligned), || {
            Ok(ptr::null_mut())
        })
    }

    /// Makes a shared receive queue of `count` buffers, or as many as the device allows.
    pub(crate) fn shared(device: &Device, count: u32, len: u32) -> Result<Arc<Self>> {
        let count = count.min(device.limits().shared_receives);
        let mut attributes = bindings::ib_srq_init_attr::default();
        attributes.attr.max_wr = count;
        attributes.attr.max_sge = 1;
        attributes.srq_type = bindings::IB_SRQT_BASIC;
        let pool = Self::build(device, count as usize, len, 0, || {
            fault::point()?;
            // SAFETY: The domain is live, and the pool's reference to the device keeps it so.
            from_err_ptr(unsafe { bindings::ib_create_srq(device.pd(), &mut attributes) })
        })?;
        // SAFETY: The queue is the pool's own, and is destroyed only with it.
        unsafe { pool.fill(Queue::Shared(pool.shared)) }?;
        Ok(pool)
    }

    fn build(
        device: &Device,
        count: usize,
        len: u32,
        lead: usize,
        make_shared: impl FnOnce() -> Result<*mut bindings::ib_srq>,
    ) -> Result<Arc<Self>> {
        if count == 0 || len == 0 {
            return Err(EINVAL);
        }
        let mut slots = KVVec::with_capacity(count, GFP_KERNEL | __GFP_NOWARN)?;
        for _ in 0..count {
            let len = lead.saturating_add(len as usize);
            slots.push_within_capacity(Slot {
                cqe: bindings::ib_cqe {
                    done: Some(Self::completed),
                },
                buffer: UnsafeCell::new(DmaBuffer::new(device, len, bindings::DMA_FROM_DEVICE)?),
            })?;
        }
        let init = try_pin_init!(Self {
            slots,
            lead,
            queue <- new_irq_lock!(Queue::Unused, c"ReceivePool::queue"),
            lost_buffer: AtomicFlag::new(false),
            device: device.clone(),
            // This comes last, since nothing would destroy it if a later step failed.
            shared: make_shared()?,
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(super) fn device(&self) -> &Device {
        &self.device
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// The shared receive queue, or null.
    pub(super) fn srq(&self) -> *mut bindings::ib_srq {
        self.shared
    }

    pub(crate) fn is_shared(&self) -> bool {
        !self.shared.is_null()
    }

    /// Whether a buffer of a queue pair's own could not be posted again.
    pub(super) fn has_lost_buffer(&self) -> bool {
        !self.is_shared() && self.lost_buffer.load(Relaxed)
    }

    /// Posts all buffers to `qp`, unless they are on a shared queue.
    ///
    /// # Safety
    ///
    /// `qp` is on the pool's device, the context of its completion queue is a [`Context`] with
    /// this pool, and it is passed to [`Self::detach`] before it is destroyed.
    pub(super) unsafe fn attach(&self, qp: *mut bindings::ib_qp) -> Result {
        if self.is_shared() {
            return Ok(());
        }
        // SAFETY: By the requirements.
        unsafe { self.fill(Queue::Own(qp)) }
    }

    pub(super) fn detach(&self, qp: *mut bindings::ib_qp) {
        let mut queue = self.queue.lock();
        if *queue == Queue::Own(qp) {
            *queue = Queue::Gone;
        }
    }

    /// # Safety
    ///
    /// `queue` is on the pool's device, and stays live for as long as the pool refers to it.
    unsafe fn fill(&self, queue: Queue) -> Result {
        match &mut *self.queue.lock() {
            current @ Queue::Unused => *current = queue,
            _ => return Err(EBUSY),
        }
        // SAFETY: The pool was unused, so none of the slots is posted or lent.
        (self.slots.iter()).try_for_each(|slot| unsafe { self.post(slot, usize::MAX) })
    }

    /// `used` is how much of the message the CPU was given.
    ///
    /// # Safety
    ///
    /// `slot` is one of the pool's, and the caller gives up its exclusive use of it.
    unsafe fn post(&self, slot: &Slot, used: usize) -> Result {
        // SAFETY: The caller has the slot to itself until it is posted.
        let buffer = unsafe { &*slot.buffer.get() };
        buffer.sync(self.lead, used, true);
        let mut sge = bindings::ib_sge {
            addr: buffer.address.wrapping_add(self.lead as u64),
            length: buffer.pages.len().saturating_sub(self.lead) as u32,
            lkey: self.device.local_key(),
        };
        let request = bindings::ib_recv_wr {
            next: ptr::null_mut(),
            __bindgen_anon_1: bindings::ib_recv_wr__bindgen_ty_1 {
                wr_cqe: ptr::from_ref(slot).cast_mut().cast(),
            },
            sg_list: &mut sge,
            num_sge: 1,
        };
        fault::point()?;
        let queue = self.queue.lock();
        // SAFETY: By the invariant the queue is live while the lock is held. The buffer outlives
        // it: a queue pair holds a reference to the pool, and a shared queue is destroyed first.
        to_result(unsafe {
            match *queue {
                Queue::Own(qp) => bindings::ib_post_recv(qp, &request),
                Queue::Shared(srq) => bindings::ib_post_srq_recv(srq, &request),
                Queue::Unused | Queue::Gone => 0,
            }
        })
    }

    /// # Safety
    ///
    /// `wc` completes a slot that was posted by the pool in the [`Context`] of `cq`.
    unsafe extern "C" fn completed(cq: *mut bindings::ib_cq, wc: *mut bindings::ib_wc) {
        // SAFETY: By the requirements.
        let (context, wc) = unsafe { (Context::of(cq), &*wc) };
        let pool = &context.receives;
        let succeeded = context.check(wc);
        // A buffer of a failed queue pair is not posted again, because it would only be flushed.
        if !succeeded && !pool.is_shared() {
            return;
        }
        // SAFETY: The request was posted with this member set to its slot.
        let slot = unsafe { wc.__bindgen_anon_1.wr_cqe }.cast::<Slot>();
        // SAFETY: The completion ends the device's use of the slot, which the pool keeps live.
        let buffer = unsafe { &*(*slot).buffer.get() };
        let room = buffer.pages.len().saturating_sub(pool.lead);
        let len = if succeeded {
            room.min(wc.byte_len as usize)
        } else {
            0
        };
        buffer.sync(pool.lead, len, false);
        // INVARIANT: The slot is no longer posted, so it is ours, and `len` was cut to its room.
        let received = Received {
            pool: pool.clone(),
            slot,
            len,
        };
        if succeeded {
            context.handler.as_arc_borrow().received(received);
        }
    }
}

#[pinned_drop]
impl PinnedDrop for ReceivePool {
    fn drop(self: Pin<&mut Self>) {
        if self.is_shared() {
            // SAFETY: By the invariant the queue is ours. Each queue pair that used it held a
            // reference to the pool until it was destroyed.
            unsafe { bindings::ib_destroy_srq(self.shared) };
        }
    }
}

/// A message, in the buffer that it arrived in. Dropping it, in any context, posts the buffer.
///
/// # Invariants
///
/// `slot` is one of `pool`'s and belongs to `self`. Its buffer has `len` bytes after the lead.
pub(crate) struct Received {
    pool: Arc<ReceivePool>,
    slot: *const Slot,
    len: usize,
}

// SAFETY: By the invariant `self` owns the slot, and a `DmaBuffer` may be sent.
unsafe impl Send for Received {}

impl Received {
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: By the invariant the range is within pages that nothing else uses.
        unsafe {
            let buffer = &*(*self.slot).buffer.get();
            slice::from_raw_parts(buffer.memory.add(self.pool.lead), self.len)
        }
    }

    /// Whether [`Self::sg_slice`] can start at `offset`, and no other channel needs the buffer.
    pub(crate) fn can_lend(&self, offset: u32) -> bool {
        !self.pool.is_shared() && ReceivePool::lead(offset) == self.pool.lead
    }

    /// Part of the message as a scatterlist.
    pub(crate) fn sg_slice(&mut self, offset: u32, len: u32) -> Option<SgSlice<'_>> {
        let offset = offset as usize;
        if offset.checked_add(len as usize)? > self.len {
            return None;
        }
        // SAFETY: By the invariant the buffer is ours, and `self` is borrowed exclusively.
        let buffer = unsafe { &mut *(*self.slot).buffer.get() };
        buffer
            .pages
            .sg_slice(self.pool.lead.checked_add(offset)?, len)
    }
}

impl Drop for Received {
    fn drop(&mut self) {
        // SAFETY: By the invariant the slot is the pool's, and ours to give up.
        if unsafe { self.pool.post(&*self.slot, self.len) }.is_err() {
            self.pool.lost_buffer.store(true, Relaxed);
        }
    }
}
