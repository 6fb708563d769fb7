// SPDX-License-Identifier: GPL-2.0

//! All use of the IB core's private state, which no other upper-layer driver touches.
//!
//! A change in the meaning of these fields would still compile. Each item says what it assumes of
//! the core, and a port to another kernel has to check that.

use crate::bindings;
use kernel::prelude::*;

/// A completion queue.
///
/// # Invariants
///
/// `self` owns the queue, which is of the kind `IB_POLL_SOFTIRQ`.
pub(super) struct CompletionQueue(*mut bindings::ib_cq);

impl CompletionQueue {
    /// Takes over a queue, and gives it the `handler` for which `ib_alloc_cq()` has no argument.
    ///
    /// Assumes that drivers read `event_handler` at each event, and pass it the queue's context.
    ///
    /// # Safety
    ///
    /// `raw` is new and satisfies the invariant, and `handler` suits its context. The result is
    /// dropped only when no queue pair completes to it.
    pub(super) unsafe fn new(
        raw: *mut bindings::ib_cq,
        handler: unsafe extern "C" fn(*mut bindings::ib_event, *mut c_void),
    ) -> Self {
        // SAFETY: The queue is ours, and no queue pair can have given it cause for an event yet.
        unsafe { (*raw).event_handler = Some(handler) };
        Self(raw)
    }

    pub(super) fn as_raw(&self) -> *mut bindings::ib_cq {
        self.0
    }

    /// Ends all calls to completion handlers. A queue that is stopped can only be leaked.
    ///
    /// WORKAROUND(cq-poller): `ib_free_cq()` waits until the poller calls itself idle, but
    /// `ib_poll_handler()` rearms the queue after that. Assumes that the poller is `iop`, and runs
    /// only in softirq, which is an RCU reader and so has returned by the end of a grace period.
    pub(super) fn stop_polling(&self) {
        // SAFETY: By the invariant the queue is ours, and has this kind of poller.
        unsafe {
            bindings::irq_poll_disable(&raw mut (*self.0).__bindgen_anon_1.iop);
            bindings::synchronize_rcu();
        }
    }
}

impl Drop for CompletionQueue {
    /// Assumes that `ib_free_cq()` disables the poller itself, and so needs it enabled.
    fn drop(&mut self) {
        self.stop_polling();
        // SAFETY: The queue is ours, and its poller has just been disabled. No queue pair uses it,
        // so nothing completes and starts the poller again.
        unsafe {
            bindings::irq_poll_enable(&raw mut (*self.0).__bindgen_anon_1.iop);
            bindings::ib_free_cq(self.0);
        }
    }
}

/// Waits, for `timeout` jiffies at most, until a failed queue pair takes no more shared buffers.
///
/// WORKAROUND(srq-drain): `ib_drain_qp()` would poll the completion queue from this task while the
/// softirq polls it too. Assumes that `IB_EVENT_QP_LAST_WQE_REACHED` completes `srq_completion`.
///
/// # Safety
///
/// `qp` is live.
pub(super) unsafe fn wait_for_last_receive(qp: *mut bindings::ib_qp, timeout: c_ulong) {
    // SAFETY: The IB core initializes the completion when it makes the queue pair.
    unsafe { bindings::wait_for_completion_timeout(&raw mut (*qp).srq_completion, timeout) };
}

/// Which driver a device has. Assumes that `ops.driver_id` is set before the device is added.
///
/// # Safety
///
/// `device` is live.
pub(super) unsafe fn driver_of(device: *mut bindings::ib_device) -> bindings::rdma_driver_id {
    // SAFETY: By the requirements. The helper only reads that field.
    unsafe { bindings::ib_driver_id(device) }
}

/// The GID that a request has reached. The one in its path is whatever the initiator wrote.
///
/// Assumes that the IB CM sets `ppath_sgid_attr` to that entry of the GID table, or to null.
///
/// # Safety
///
/// The caller is the handler of the event that `request` is in.
pub(super) unsafe fn local_gid(request: &bindings::ib_cm_req_event_param) -> Option<[u8; 16]> {
    let entry = request.ppath_sgid_attr;
    // SAFETY: The request's identifier holds the entry, if there is one. Any bytes are a GID.
    (!entry.is_null()).then(|| unsafe { (*entry).gid.raw })
}
