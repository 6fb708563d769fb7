// SPDX-License-Identifier: GPL-2.0

//! Core kernel facilities that the `kernel` crate lacks. Knows nothing of RDMA, SCSI or SRP.

pub(crate) mod anchor;
pub(crate) mod lock;
pub(crate) mod log;
pub(crate) mod module;
pub(crate) mod pages;
pub(crate) mod param;
pub(crate) mod plug;
pub(crate) mod ring;
pub(crate) mod workqueue;

use crate::bindings;

/// Whether the caller is a task, and not a hard or soft interrupt.
pub(crate) fn in_task() -> bool {
    // SAFETY: This only reads the preemption count.
    unsafe { bindings::in_task() }
}

/// Seconds since boot, not counting suspension.
pub(crate) fn uptime() -> i64 {
    // SAFETY: This only reads the clock.
    unsafe { bindings::ktime_get_seconds() }
}

/// Whether this is `EAFNOSUPPORT`, for which Linux 7.2 has no constant.
pub(crate) fn is_unknown_family(error: kernel::error::Error) -> bool {
    error.to_errno().unsigned_abs() == kernel::bindings::EAFNOSUPPORT
}
