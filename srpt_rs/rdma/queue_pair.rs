// SPDX-License-Identifier: GPL-2.0

//! A reliable connected queue pair, with a completion queue of its own that is polled in softirq.

use super::{
    device::Device,
    fault,
    internals::{
        self,
        CompletionQueue, //
    },
    receive::{
        ReceivePool,
        Received, //
    }, //
};
use crate::{
    bindings,
    compat::{
        prelude::*,
        AtomicFlag, //
    },
    sys::log::log, //
};
use core::{
    cell::Cell,
    mem::ManuallyDrop, //
};
use kernel::{
    error::{
        from_err_ptr,
        to_result, //
    },
    sync::{
        atomic::{
            Acquire,
            Atomic,
            Relaxed,
            Release, //
        },
        rcu,
        Arc, //
    },
    time::{
        delay::fsleep,
        Delta, //
    }, //
};

/// How long a failed queue pair may take to stop consuming shared receive buffers.
const LAST_RECEIVE_TIMEOUT: c_ulong = 5 * bindings::HZ as c_ulong;
/// WORKAROUND(last-wqe): `qedr_affiliated_event()` and `irdma_ib_qp_event()` never report that a
/// queue pair has stopped. This shorter time holds until a device has reported that once.
const UNREPORTED_RECEIVE_TIMEOUT: c_ulong = bindings::HZ as c_ulong / 5;

/// Firmware that is busy can fail to destroy a queue pair, and succeed a little later.
const DESTROY_ATTEMPTS: u32 = 4;
const DESTROY_PAUSE_MS: i64 = 250;

/// Why a queue pair stopped working.
#[derive(Clone, Copy)]
pub(crate) enum QueueFailure {
    /// The connection ended, and outstanding work was cancelled.
    Flushed,
    /// Something went wrong, and this is how the IB core describes it.
    Error(&'static CStr),
}

/// The callbacks of a queue pair. None of them may sleep.
pub(crate) trait QueueHandler: Send + Sync {
    /// A message has arrived. Called in softirq context, in the order of arrival.
    fn received(&self, message: Received);

    /// The send queue has something to reap. Called in softirq context.
    fn progressed(&self);

    /// The queue pair has failed for good. May be called many times.
    fn failed(&self, failure: QueueFailure);
}

/// Counts the signalled work requests of one kind that have succeeded.
#[repr(C)]
pub(super) struct Counter {
    /// This comes first, so that a completion's pointer to it is a pointer to the counter.
    cqe: bindings::ib_cqe,
    count: Atomic<u64>,
}

impl Counter {
    fn new() -> Self {
        Self {
            cqe: bindings::ib_cqe {
                done: Some(Self::completed),
            },
            count: Atomic::new(0),
        }
    }

    /// What to put in a work request's `wr_cqe`. The IB core only reads through it.
    pub(super) fn cqe(&self) -> *mut bindings::ib_cqe {
        core::ptr::from_ref(self).cast_mut().cast()
    }

    pub(super) fn count(&self) -> u64 {
        self.count.load(Acquire)
    }

    /// # Safety
    ///
    /// `wc` completes a request whose `wr_cqe` is a counter in the [`Context`] of `cq`.
    unsafe extern "C" fn completed(cq: *mut bindings::ib_cq, wc: *mut bindings::ib_wc) {
        // SAFETY: By the requirements.
        let (context, wc, this) = unsafe {
            let this = (*wc).__bindgen_anon_1.wr_cqe.cast::<Self>();
            (Context::of(cq), &*wc, &*this)
        };
        // After a failure, a success would be counted for the request that failed.
        if context.check(wc) && !context.failed.load(Relaxed) {
            // One CPU at a time polls a completion queue, so there is no other writer.
            this.count.store(this.count().wrapping_add(1), Release);
            context.handler.progressed();
        }
    }
}

/// What the callbacks of a queue pair and its completion queue need.
pub(super) struct Context {
    pub(super) handler: Arc<dyn QueueHandler>,
    pub(super) receives: Arc<ReceivePool>,
    /// Sends and RDMA writes are counted apart from reads, because software iWARP completes the two
    /// kinds out of order.
    pub(super) sends: Counter,
    pub(super) reads: Counter,
    failed: AtomicFlag,
    /// Whether the completion queue has failed, so that nothing completes any more.
    mute: AtomicFlag,
    /// Whether the queue pair is being destroyed.
    dying: AtomicFlag,
    /// Once this is set and a grace period has passed, `handler` and `receives` are gone.
    abandoned: AtomicFlag,
}

impl Context {
    /// # Safety
    ///
    /// `cq` belongs to a [`QueuePair`], and `'a` ends with the completion being handled.
    pub(super) unsafe fn of<'a>(cq: *mut bindings::ib_cq) -> &'a Self {
        // SAFETY: The queue pair frees its context after the completion queue, and freeing that
        // waits for the handlers.
        unsafe { &*(*cq).cq_context.cast() }
    }

    pub(super) fn is_dying(&self) -> bool {
        self.dying.load(Relaxed)
    }

    /// Whether `wc` is a success. Otherwise the handler is told.
    pub(super) fn check(&self, wc: &bindings::ib_wc) -> bool {
        let failure = match wc.status {
            bindings::IB_WC_SUCCESS => return true,
            bindings::IB_WC_WR_FLUSH_ERR => QueueFailure::Flushed,
            // SAFETY: For any status this returns a static C string.
            status => QueueFailure::Error(unsafe {
                CStr::from_char_ptr(bindings::ib_wc_status_msg(status))
            }),
        };
        self.failed.store(true, Relaxed);
        self.handler.failed(failure);
        false
    }

    /// # Safety
    ///
    /// `event` is an event of the [`QueuePair`] whose context is `this`, or of its completion queue.
    unsafe extern "C" fn event(event: *mut bindings::ib_event, this: *mut c_void) {
        let (this, _reader) = (this.cast::<Self>(), rcu::read_lock());
        // SAFETY: By the requirements. Destroying a queue waits for its events, and abandoning
        // one keeps this flag, and waits for the readers that have found it clear.
        let (event, this) = unsafe {
            if (*this).abandoned.load(Relaxed) {
                return;
            }
            ((*event).event, &*this)
        };
        match event {
            bindings::IB_EVENT_QP_FATAL
            | bindings::IB_EVENT_QP_REQ_ERR
            | bindings::IB_EVENT_QP_ACCESS_ERR
            | bindings::IB_EVENT_DEVICE_FATAL => {}
            bindings::IB_EVENT_CQ_ERR => this.mute.store(true, Relaxed),
            // hfi1 can raise this from within a post, so the handler must not hear of it.
            bindings::IB_EVENT_QP_LAST_WQE_REACHED => {
                return this.receives.device().note_last_receive()
            }
            _ => return,
        }
        // SAFETY: For any event this returns a static C string.
        let words = unsafe { CStr::from_char_ptr(bindings::ib_event_msg(event)) };
        this.handler.failed(QueueFailure::Error(words));
    }
}

/// A queue pair. Dropping it sleeps, and ends all calls to its handler.
///
/// # Invariants
///
/// Until [`Self::destroy`] makes it null, `raw` is a queue pair on `device` that `self` owns. It
/// completes to `cq`, the context of both is `context`, and its send queue has `depth + 1` entries
/// of `sges` SGEs. A receive queue of its own has one entry more than there are buffers, and no other
/// queue pair has that pool.
pub(crate) struct QueuePair {
    raw: *mut bindings::ib_qp,
    cq: ManuallyDrop<CompletionQueue>,
    context: ManuallyDrop<Pin<KBox<Context>>>,
    /// Whether receives or sends may have been posted, so that it has to be drained.
    used: Cell<bool>,
    pub(super) device: Device,
    pub(super) port: u32,
    pub(super) depth: u32,
    pub(super) sges: u32,
}

// SAFETY: Verbs may be called from any thread, and the context is `Send` and `Sync` throughout.
unsafe impl Send for QueuePair {}

impl QueuePair {
    /// Few reads can be in flight, so on a long link each has to cover many scattered pages. With
    /// more SGEs than this, each entry of an mlx4 send queue would be twice as large.
    pub(super) const MAX_SGES: u32 = 28;

    /// Makes a queue pair with at most `max_depth` entries in its send queue.
    ///
    /// Fails with `EBUSY` if `receives` is not shared, and has been passed here before.
    pub(crate) fn new(
        port: u32,
        max_depth: u32,
        receives: Arc<ReceivePool>,
        handler: Arc<dyn QueueHandler>,
    ) -> Result<Self> {
        receives.claim()?;
        let device = receives.device().clone();
        let limits = device.limits();
        // A peer can take any number of shared buffers at once, so the completion queue needs room
        // for all of them.
        let receive_depth = (receives.len() as u32).saturating_add(1);
        let entries = max_depth
            .min(limits.send_depth)
            .min(limits.completions.saturating_sub(receive_depth));
        // The last entry of each queue is kept for draining.
        let depth = entries.checked_sub(1).ok_or(EINVAL)?;
        let sges = limits.write_sges.clamp(1, Self::MAX_SGES);

        let context = Context {
            handler,
            receives,
            sends: Counter::new(),
            reads: Counter::new(),
            failed: AtomicFlag::new(false),
            mute: AtomicFlag::new(false),
            dying: AtomicFlag::new(false),
            abandoned: AtomicFlag::new(false),
        };
        let context = KBox::pin(context, GFP_KERNEL)?;
        let pointer = core::ptr::from_ref(&*context).cast_mut().cast();

        fault::point()?;
        // WORKAROUND(cq-pool): The queue is not from `ib_cq_pool_get()`, which allocates without
        // end when it is asked for more entries than the device allows.
        // SAFETY: The device is live, and `context` is dropped after the queue, here as in `Self`.
        let cq = from_err_ptr(unsafe {
            bindings::__ib_alloc_cq(
                device.as_raw(),
                pointer,
                entries.saturating_add(receive_depth) as c_int,
                device.next_vector(),
                bindings::IB_POLL_SOFTIRQ,
                <crate::LocalModule as kernel::ModuleMetadata>::NAME.as_char_ptr(),
            )
        })?;
        // SAFETY: The queue is new and of that kind, and its context is a `Context`. It is dropped
        // only if making the queue pair fails, or after that has been destroyed.
        let cq = unsafe { CompletionQueue::new(cq, Context::event) };

        let own_receives = !context.receives.is_shared();
        let mut attributes = bindings::ib_qp_init_attr {
            event_handler: Some(Context::event),
            qp_context: pointer,
            send_cq: cq.as_raw(),
            recv_cq: cq.as_raw(),
            srq: context.receives.srq(),
            cap: bindings::ib_qp_cap {
                max_send_wr: entries,
                max_send_sge: sges,
                max_recv_wr: if own_receives { receive_depth } else { 0 },
                max_recv_sge: own_receives.into(),
                ..Default::default()
            },
            sq_sig_type: bindings::IB_SIGNAL_REQ_WR,
            qp_type: bindings::IB_QPT_RC,
            port_num: port,
            ..Default::default()
        };
        if !device.ports().contains(&port) {
            return Err(EINVAL);
        }
        fault::point()?;
        // SAFETY: The domain, the queues and the context all outlive the queue pair.
        let raw = from_err_ptr(unsafe { bindings::ib_create_qp(device.pd(), &mut attributes) })?;
        Ok(Self {
            raw,
            cq: ManuallyDrop::new(cq),
            context: ManuallyDrop::new(context),
            used: Cell::new(false),
            device,
            port,
            depth,
            sges,
        })
    }

    pub(super) fn as_raw(&self) -> *mut bindings::ib_qp {
        self.raw
    }

    pub(super) fn context(&self) -> &Context {
        &self.context
    }

    pub(super) fn number(&self) -> u32 {
        // SAFETY: By the invariant the queue pair is live.
        unsafe { (*self.raw).qp_num }
    }

    /// # Safety
    ///
    /// Whatever the members of `attributes` in `mask` point to is valid.
    pub(super) unsafe fn modify(
        &self,
        attributes: &mut bindings::ib_qp_attr,
        mask: c_int,
    ) -> Result {
        // SAFETY: By the invariant and the requirements.
        to_result(unsafe { bindings::ib_modify_qp(self.raw, attributes, mask) })
    }

    /// Moves the queue pair to a state that takes no attributes.
    fn enter(&self, qp_state: bindings::ib_qp_state) -> Result {
        let mut attributes = bindings::ib_qp_attr {
            qp_state,
            ..Default::default()
        };
        // SAFETY: A state points to nothing.
        unsafe { self.modify(&mut attributes, bindings::IB_QP_STATE as c_int) }
    }

    /// Discards all that has been posted, and leaves the queue pair in the first state that can fail.
    fn reinitialise(&self) -> Result {
        self.enter(bindings::IB_QPS_RESET)?;
        let mut attributes = bindings::ib_qp_attr {
            qp_state: bindings::IB_QPS_INIT,
            port_num: self.port,
            ..Default::default()
        };
        let mask = bindings::IB_QP_STATE
            | bindings::IB_QP_PKEY_INDEX
            | bindings::IB_QP_PORT
            | bindings::IB_QP_ACCESS_FLAGS;
        // SAFETY: None of these attributes points to anything.
        unsafe { self.modify(&mut attributes, mask as c_int) }
    }

    pub(super) fn post_receives(&self) -> Result {
        self.used.set(true);
        // SAFETY: The device and the context are the pool's, and the destructor detaches it.
        unsafe { self.context.receives.attach(self.raw) }
    }

    /// Fails the queue pair, and waits until its last completion has been handled.
    ///
    /// Some drivers cannot poll a completion of a queue pair that has been destroyed.
    fn drain(&self) {
        // WORKAROUND(rxe-replay): Soft RoCE can crash if a queue pair fails while it completes a
        // message of several packets. A reset waits until it has finished with that message.
        if self.device.driver() == bindings::RDMA_DRIVER_RXE {
            let _ = self.reinitialise();
        }
        let failed = self.enter(bindings::IB_QPS_ERR);
        // In either case the IB core would wait for a completion that cannot come, or warn.
        if failed.is_err() || self.context.mute.load(Relaxed) {
            return;
        }
        if !self.context.receives.is_shared() {
            // SAFETY: The queue pair is live, and by the invariant each queue has an entry free.
            return unsafe { bindings::ib_drain_qp(self.raw) };
        }
        let timeout = if self.device.reports_last_receive() {
            LAST_RECEIVE_TIMEOUT
        } else {
            UNREPORTED_RECEIVE_TIMEOUT
        };
        // SAFETY: The queue pair is live, and by the invariant its send queue has an entry free.
        unsafe {
            internals::wait_for_last_receive(self.raw, timeout);
            bindings::ib_drain_sq(self.raw);
        }
    }

    /// Destroys the queue pair, and returns whether the device has let go of all that was posted.
    ///
    /// If it has not, the caller must never free that memory.
    ///
    /// # Safety
    ///
    /// Nothing is done with `self` afterwards, except to drop it.
    #[must_use]
    pub(super) unsafe fn destroy(&mut self) -> bool {
        let receives = self.context.receives.clone();
        receives.detach(self.raw);
        self.context.dying.store(true, Relaxed);
        if self.used.get() {
            self.drain();
        }
        let raw = core::mem::replace(&mut self.raw, core::ptr::null_mut());
        let destroyed = (0..DESTROY_ATTEMPTS).any(|attempt| {
            if attempt != 0 {
                fsleep(Delta::from_millis(DESTROY_PAUSE_MS));
            }
            // SAFETY: By the invariant the queue pair is ours, and nothing can post to it any more.
            // It stays whole if this fails.
            unsafe { bindings::ib_destroy_qp_user(raw, core::ptr::null_mut()) == 0 }
        });
        // SAFETY: By the requirements the fields are not used again, and the destructor leaves them
        // alone. The queue goes before the context that its handlers use.
        unsafe {
            if destroyed {
                ManuallyDrop::drop(&mut self.cq);
                ManuallyDrop::drop(&mut self.context);
            } else {
                self.abandon();
            }
        }
        receives.post_parked();
        destroyed
    }

    /// Leaks all that a queue pair which cannot be destroyed may still reach, but nothing that would
    /// keep the device from being removed.
    ///
    /// # Safety
    ///
    /// `cq` and `context` are neither used nor dropped afterwards.
    unsafe fn abandon(&mut self) {
        log!(
            pr_err,
            "an adapter failed to destroy a queue pair, so its memory stays allocated and this module stays loaded"
        );
        self.context.receives.abandon();
        self.context.abandoned.store(true, Relaxed);
        self.cq.stop_polling();
        self.device.note_leaked_object();
        // SAFETY: The event handler now stops at the flag, no completion is handled any more, and by
        // the requirements nothing else uses the two references.
        unsafe {
            drop(core::ptr::read(&self.context.handler));
            drop(core::ptr::read(&self.context.receives));
        }
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        if !self.raw.is_null() {
            // SAFETY: This is the end of `self`. Only a `SendQueue` posts memory that is not the
            // receive pool's, and that destroys its queue pair itself.
            let _ = unsafe { self.destroy() };
        }
    }
}
