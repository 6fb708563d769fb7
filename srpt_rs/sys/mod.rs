// SPDX-License-Identifier: GPL-2.0

//! Core kernel facilities that the `kernel` crate lacks. Knows nothing of RDMA, SCSI or SRP.

pub(crate) mod global;
pub(crate) mod lock;
pub(crate) mod log;
pub(crate) mod module;
pub(crate) mod namespace;
pub(crate) mod numa;
pub(crate) mod pages;
pub(crate) mod param;
pub(crate) mod plug;
pub(crate) mod prelude;
pub(crate) mod workqueue;

use crate::{
    bindings,
    compat::prelude::*, //
};

/// Whether the caller is a task, and not a hard or soft interrupt.
pub(crate) fn in_task() -> bool {
    // SAFETY: This only reads the preemption count.
    unsafe { bindings::in_task() }
}

/// The monotonic clock in nanoseconds. `Instant` cannot be had as a number.
#[inline]
pub(crate) fn now() -> u64 {
    // SAFETY: This may be called in any context but an NMI, in which this module never runs.
    unsafe { kernel::bindings::ktime_get() as u64 }
}

/// Reports a bug in this module with a backtrace. Only the first report since loading is printed.
pub(crate) fn warn_once(what: &CStr) {
    // SAFETY: This is a C string, which is only printed. A warning is allowed in any context.
    unsafe { bindings::warn_once(what.as_char_ptr()) }
}

/// Whether this is `EAFNOSUPPORT`, for which kernels before 7.3 have no constant.
pub(crate) fn is_unknown_family(error: Error) -> bool {
    error.to_errno().unsigned_abs() == kernel::bindings::EAFNOSUPPORT
}
