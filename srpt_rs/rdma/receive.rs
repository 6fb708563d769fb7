// SPDX-License-Identifier: GPL-2.0

//! Receive buffers. Each is either posted or lent out as a [`Received`], which posts it again.

use super::{
    device::Device,
    dma::DmaBuffer,
    fault,
    queue_pair::Context,
    receive_layout::ReceiveLayout, //
};
use crate::{
    bindings,
    compat::AtomicFlag,
    sys::{
        lock::{
            new_lock,
            SpinLock, //
        },
        pages::SgSlice, //
    }, //
};
use core::{
    cell::UnsafeCell,
    mem::{
        self,
        ManuallyDrop, //
    },
    ptr,
    slice, //
};
use kernel::{
    error::{
        from_err_ptr,
        to_result, //
    },
    prelude::*,
    sync::{
        atomic::{
            Acquire,
            Atomic,
            Relaxed,
            Release, //
        },
        Arc, //
    }, //
};

#[repr(C)]
struct Slot {
    /// This comes first, so that a completion's pointer to it is a pointer to the slot.
    cqe: bindings::ib_cqe,
    /// The block that holds the slot's buffer, and where in it that starts.
    block: *mut DmaBuffer,
    offset: usize,
    /// The buffer as the device knows it. Drivers only read this.
    sge: bindings::ib_sge,
    /// Only the pool's one [`Reposts`] uses this.
    request: UnsafeCell<bindings::ib_recv_wr>,
    /// This is 1 while the slot waits for [`ReceivePool::post_parked`].
    parked: Atomic<u32>,
}

/// Where buffers are posted.
#[derive(Clone, Copy, PartialEq)]
enum Queue {
    Unused,
    /// The pool has a queue pair, to which nothing has been posted yet.
    Claimed,
    Own(*mut bindings::ib_qp),
    Shared(*mut bindings::ib_srq),
    Gone,
}

impl Queue {
    /// Admits one more queue pair. A private pool takes one in its whole life.
    fn claim(&mut self) -> Result {
        match self {
            Self::Unused => *self = Self::Claimed,
            Self::Shared(_) => {}
            Self::Claimed | Self::Own(_) | Self::Gone => return Err(EBUSY),
        }
        Ok(())
    }
}

/// The buffers of one queue pair's receive queue, or of a shared receive queue.
///
/// Dropping the last reference may sleep, so one should outlast every [`Received`].
///
/// # Invariants
///
/// Each slot is posted, parked, with one [`Received`], or out of use for good. Its buffer is
/// `layout.room` bytes, shared with no other slot, in one of `blocks`, which is never changed. If
/// `layout.aligned` is set, it has that block to itself. The queue in `queue` is live and on
/// `device`. `shared` is null, or is that queue and owned by `self`.
pub(crate) struct ReceivePool {
    slots: KVVec<Slot>,
    blocks: KVVec<UnsafeCell<DmaBuffer>>,
    layout: ReceiveLayout,
    shared: *mut bindings::ib_srq,
    queue: SpinLock<Queue>,
    lost_buffer: AtomicFlag,
    /// Whether the shared queue has failed. This is the context of its events.
    failed: Option<KBox<AtomicFlag>>,
    /// Whether a queue pair that could not be destroyed may still use the buffers.
    abandoned: AtomicFlag,
    device: Device,
}

// SAFETY: Verbs may be called from any thread.
unsafe impl Send for ReceivePool {}
// SAFETY: By the invariant each buffer has one user at a time, and `queue` is behind a lock.
unsafe impl Sync for ReceivePool {}

impl ReceivePool {
    /// Makes the buffers for one queue pair.
    pub(crate) fn new(device: &Device, layout: ReceiveLayout) -> Result<Arc<Self>> {
        // The last entry of the queue is kept for draining.
        if layout.count >= device.limits().receive_depth as usize {
            return Err(EINVAL);
        }
        Self::build(device, layout, None, || Ok(ptr::null_mut()))
    }

    /// Makes a shared receive queue.
    pub(crate) fn shared(device: &Device, layout: ReceiveLayout) -> Result<Arc<Self>> {
        if layout.count > device.limits().shared_receives as usize {
            return Err(EINVAL);
        }
        let mut attributes = bindings::ib_srq_init_attr::default();
        attributes.attr.max_wr = layout.count as u32;
        attributes.attr.max_sge = 1;
        attributes.srq_type = bindings::IB_SRQT_BASIC;
        let failed = KBox::new(AtomicFlag::new(false), GFP_KERNEL)?;
        attributes.event_handler = Some(Self::event);
        attributes.srq_context = ptr::from_ref(&*failed).cast_mut().cast();
        let pool = Self::build(device, layout, Some(failed), || {
            fault::point()?;
            // SAFETY: The domain is live, and the pool's reference to the device keeps it so. The
            // pool keeps the context for as long as the queue exists.
            from_err_ptr(unsafe { bindings::ib_create_srq(device.pd(), &mut attributes) })
        })?;
        // SAFETY: The queue is the pool's own, and is destroyed only with it.
        unsafe { pool.fill(Queue::Shared(pool.shared)) }?;
        Ok(pool)
    }

    fn build(
        device: &Device,
        layout: ReceiveLayout,
        failed: Option<KBox<AtomicFlag>>,
        make_shared: impl FnOnce() -> Result<*mut bindings::ib_srq>,
    ) -> Result<Arc<Self>> {
        if layout.count == 0 || layout.room == 0 {
            return Err(EINVAL);
        }
        let mut blocks = KVVec::with_capacity(layout.blocks(), GFP_KERNEL | __GFP_NOWARN)?;
        for _ in 0..layout.blocks() {
            let block = DmaBuffer::new(device, layout.block_len(), bindings::DMA_FROM_DEVICE)?;
            blocks.push_within_capacity(UnsafeCell::new(block))?;
        }
        // INVARIANT: The layout's blocks have room for `per_block` buffers after the lead.
        let mut slots = KVVec::with_capacity(layout.count, GFP_KERNEL | __GFP_NOWARN)?;
        let places = blocks
            .iter()
            .flat_map(|b| (0..layout.per_block).map(move |n| (b, n)));
        for (block, n) in places.take(layout.count) {
            let offset = layout.room.saturating_mul(n).saturating_add(layout.lead);
            // SAFETY: Nothing else has seen the block yet.
            let address = unsafe { (*block.get()).address };
            slots.push_within_capacity(Slot {
                cqe: bindings::ib_cqe {
                    done: Some(Self::completed),
                },
                block: block.get(),
                offset,
                sge: bindings::ib_sge {
                    addr: address.wrapping_add(offset as u64),
                    length: layout.room as u32,
                    lkey: device.local_key(),
                },
                request: Default::default(),
                parked: Atomic::new(0),
            })?;
        }
        let pool = Self {
            slots,
            blocks,
            layout,
            queue: new_lock!(Queue::Unused, c"ReceivePool::queue")?,
            lost_buffer: AtomicFlag::new(false),
            failed,
            abandoned: AtomicFlag::new(false),
            device: device.clone(),
            // This comes last, since only a whole pool destroys it.
            shared: make_shared()?,
        };
        Ok(Arc::new(pool, GFP_KERNEL)?)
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

    /// Whether a shared queue has failed, or a queue pair's own has lost a buffer.
    pub(crate) fn has_failed(&self) -> bool {
        let flag = self.failed.as_deref().unwrap_or(&self.lost_buffer);
        flag.load(Relaxed)
    }

    /// # Safety
    ///
    /// `event` is an event of a pool's shared queue, whose context is `failed`.
    unsafe extern "C" fn event(event: *mut bindings::ib_event, failed: *mut c_void) {
        // SAFETY: By the requirements, and destroying the queue waits for its events.
        unsafe {
            if (*event).event == bindings::IB_EVENT_SRQ_ERR {
                (*failed.cast::<AtomicFlag>()).store(true, Relaxed);
            }
        }
    }

    /// Fails if the pool is private, and has been claimed before.
    pub(super) fn claim(&self) -> Result {
        self.queue.with(Queue::claim)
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
        self.queue.with(|queue| {
            if *queue == Queue::Own(qp) {
                *queue = Queue::Gone;
            }
        });
    }

    /// Posts the shared buffers that queue pairs took while they were being destroyed.
    pub(super) fn post_parked(&self) {
        for slot in self.slots.iter() {
            if slot.parked.load(Relaxed) != 0 && slot.parked.xchg(0, Acquire) != 0 {
                // SAFETY: The slot is the pool's, and whoever clears the mark has it to itself.
                if unsafe { self.post(slot, 0) }.is_err() {
                    self.lost_buffer.store(true, Relaxed);
                }
            }
        }
    }

    /// Keeps the buffers, and a shared queue, from ever being freed.
    pub(super) fn abandon(&self) {
        self.abandoned.store(true, Relaxed);
    }

    /// # Safety
    ///
    /// `queue` is on the pool's device, and stays live for as long as the pool refers to it.
    unsafe fn fill(&self, queue: Queue) -> Result {
        self.queue.with(|current| {
            let is_new = matches!(current, Queue::Unused | Queue::Claimed);
            is_new.then(|| *current = queue).ok_or(EBUSY)
        })?;
        // SAFETY: The pool had no queue, so none of the slots is posted or lent.
        let post = |slot| unsafe { self.post(slot, usize::MAX) };
        self.slots.iter().try_for_each(post)
    }

    /// Posts one buffer, of which `used` bytes were synced for the CPU and have to be synced back.
    ///
    /// # Safety
    ///
    /// `slot` is one of the pool's, and the caller gives up its exclusive use of it.
    unsafe fn post(&self, slot: &Slot, used: usize) -> Result {
        // SAFETY: By the requirements. The one request is the whole chain. It is on the stack, since a
        // driver may still read it when the buffer has completed and the slot has a new owner.
        unsafe { self.post_chain(&mut self.prepare(slot, used, ptr::null_mut())) }
    }

    /// Readies a slot for the device, and returns a work request for it, which `next` is to follow.
    ///
    /// # Safety
    ///
    /// `slot` is one of the pool's, and the caller has it to itself.
    #[inline(always)]
    unsafe fn prepare(
        &self,
        slot: &Slot,
        used: usize,
        next: *mut bindings::ib_recv_wr,
    ) -> bindings::ib_recv_wr {
        // SAFETY: By the invariant the block is live. Only a slot that has a block to itself
        // borrows it exclusively, and the caller has this slot to itself until it is posted.
        let block = unsafe { &*slot.block };
        block.sync(slot.offset, used.min(self.layout.room), true);
        bindings::ib_recv_wr {
            next,
            __bindgen_anon_1: bindings::ib_recv_wr__bindgen_ty_1 {
                wr_cqe: ptr::from_ref(slot).cast_mut().cast(),
            },
            sg_list: (&raw const slot.sge).cast_mut(),
            num_sge: 1,
        }
    }

    /// # Safety
    ///
    /// `first` and all that follow it are from [`Self::prepare`], and the caller gives up their slots.
    unsafe fn post_chain(&self, first: *mut bindings::ib_recv_wr) -> Result {
        fault::point()?;
        // SAFETY: By the invariant the queue is live while the lock is held. The buffer outlives
        // it: a queue pair holds a reference to the pool, and a shared queue is destroyed first.
        to_result(self.queue.with(|queue| unsafe {
            match *queue {
                Queue::Own(qp) => bindings::ib_post_recv(qp, first),
                Queue::Shared(srq) => bindings::ib_post_srq_recv(srq, first),
                Queue::Unused | Queue::Claimed | Queue::Gone => 0,
            }
        }))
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
        let (block, offset, parked) = unsafe { (&*(*slot).block, (*slot).offset, &(*slot).parked) };
        // WORKAROUND(rxe-replay): Soft RoCE can copy a failed queue pair's last message into every
        // buffer, and so never lets go of it if those keep coming back.
        if pool.is_shared() && context.is_dying() {
            return parked.store(1, Release);
        }
        let len = if succeeded {
            pool.layout.room.min(wc.byte_len as usize)
        } else {
            0
        };
        block.sync(offset, len, false);
        // INVARIANT: The slot is no longer posted, so it is ours, and `len` was cut to its room.
        let received = Received {
            pool: pool.clone(),
            slot,
            len,
        };
        if succeeded {
            context.handler.received(received);
        }
    }
}

impl Drop for ReceivePool {
    fn drop(&mut self) {
        // SAFETY: By the invariant the queue is ours. Each queue pair that used it held a reference
        // to the pool until it was destroyed, or else has abandoned the pool.
        let destroy = || unsafe { bindings::ib_destroy_srq_user(self.shared, ptr::null_mut()) };
        if self.abandoned.load(Relaxed) || !self.shared.is_null() && destroy() != 0 {
            while let Some(block) = self.blocks.pop() {
                block.into_inner().abandon();
            }
            mem::forget(self.failed.take());
            if !self.shared.is_null() {
                self.device.note_leaked_object();
            }
        }
    }
}

/// A message, in the buffer that it arrived in. Dropping it, in any context, posts the buffer.
///
/// # Invariants
///
/// `slot` is one of `pool`'s and belongs to `self`. Its buffer has at least `len` bytes.
pub(crate) struct Received {
    pool: Arc<ReceivePool>,
    slot: *const Slot,
    len: usize,
}

// SAFETY: By the invariant `self` owns the slot, and a `DmaBuffer` may be sent.
unsafe impl Send for Received {}

impl Received {
    pub(crate) fn bytes(&self) -> &[u8] {
        // SAFETY: By the invariant the range is within a buffer that nothing else uses.
        unsafe {
            let Slot { block, offset, .. } = *self.slot;
            slice::from_raw_parts((*block).memory.add(offset), self.len)
        }
    }

    /// Whether [`Self::sg_slice`] can start at `offset`, and no other channel needs the buffer.
    pub(crate) fn can_lend(&self, offset: u32) -> bool {
        !self.pool.is_shared() && self.pool.layout.aligned == Some(offset)
    }

    /// Whether posting the buffer can be put off at no cost. It cannot if other queue pairs could
    /// use the buffer, or if posting it takes a sync.
    #[inline]
    pub(crate) fn can_wait(&self) -> bool {
        !self.pool.is_shared() && !self.pool.device.dma().needs_sync()
    }

    /// Part of the message as a scatterlist.
    #[inline(always)]
    pub(crate) fn sg_slice(&mut self, offset: u32, len: u32) -> Option<SgSlice<'_>> {
        if !self.can_lend(offset) || offset.checked_add(len)? as usize > self.len {
            return None;
        }
        // SAFETY: The layout is aligned, so by the invariants the whole block is ours, and `self`
        // is borrowed exclusively.
        let (block, start) = unsafe { (&mut *(*self.slot).block, (*self.slot).offset) };
        block
            .pages
            .sg_slice(start.checked_add(offset as usize)?, len)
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

/// Buffers of one pool that wait to be posted with one call.
///
/// # Invariants
///
/// `first` is null, or begins a chain of prepared requests whose slots are those of the pool that
/// is passed to every method, and belong to `self`.
pub(super) struct Reposts {
    first: *mut bindings::ib_recv_wr,
}

// SAFETY: By the invariant `self` owns the slots, as a `Received` does.
unsafe impl Send for Reposts {}

impl Reposts {
    pub(super) fn new() -> Self {
        Self {
            first: ptr::null_mut(),
        }
    }

    /// Keeps the buffer of `message` for [`Self::post`]. One that other queue pairs could use, or
    /// that is not from `pool`, is posted at once.
    ///
    /// # Safety
    ///
    /// `pool` is the same in all calls of both methods, and unless it is shared, is given to no
    /// other `Reposts`.
    #[inline(always)]
    pub(super) unsafe fn add(&mut self, pool: &Arc<ReceivePool>, message: Received) {
        if pool.is_shared() || !Arc::ptr_eq(pool, &message.pool) {
            return;
        }
        let message = ManuallyDrop::new(message);
        // SAFETY: The slot is the pool's and was the message's, which is not used again. No post is
        // reading its request, because that too would borrow `self`. The message's reference to the
        // pool is dropped once, and is not the last.
        unsafe {
            let slot = &*message.slot;
            *slot.request.get() = pool.prepare(slot, message.len, self.first);
            self.first = slot.request.get();
            drop(ptr::read(&message.pool));
        }
    }

    /// # Safety
    ///
    /// As for [`Self::add`].
    pub(super) unsafe fn post(&mut self, pool: &ReceivePool) -> Result {
        match mem::replace(&mut self.first, ptr::null_mut()) {
            first if first.is_null() => Ok(()),
            // SAFETY: By the invariant and the requirements.
            first => unsafe { pool.post_chain(first) },
        }
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_receive)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shared_pool_takes_a_second_queue_pair() {
        let (mut private, mut shared) = (Queue::Unused, Queue::Shared(ptr::null_mut()));
        assert!(private.claim().is_ok() && shared.claim().is_ok() && shared.claim().is_ok());
        for mut taken in [private, Queue::Own(ptr::null_mut()), Queue::Gone] {
            assert_eq!(taken.claim(), Err(EBUSY));
        }
    }
}
