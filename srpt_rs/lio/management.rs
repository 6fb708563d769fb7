// SPDX-License-Identifier: GPL-2.0

//! The task management functions that the core carries out.

use super::{
    command::Task,
    session::Session,
    types::Tmf, //
};
use crate::bindings;
use core::cell::UnsafeCell;
use kernel::{
    container_of,
    error::to_result,
    prelude::*,
    sync::Completion,
    types::Opaque, //
};

#[pin_data]
pub(super) struct Call {
    #[pin]
    raw: Opaque<bindings::se_cmd>,
    /// The core's callbacks write this, and it is read once `released` is complete.
    response: UnsafeCell<bindings::tcm_tmrsp_table>,
    #[pin]
    released: Completion,
}

impl Call {
    /// # Safety
    ///
    /// `raw` is a task management function of the fabric's that the core has not released.
    unsafe fn from_raw(raw: *mut bindings::se_cmd) -> *const Self {
        // SAFETY: By the requirements, since `manage` makes all of those.
        unsafe { container_of!(Opaque::cast_from(raw), Self, raw) }
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's task management functions.
    pub(super) unsafe extern "C" fn answered(raw: *mut bindings::se_cmd) {
        // SAFETY: By the requirements. The caller of `manage` is still waiting.
        unsafe { *(*Self::from_raw(raw)).response.get() = (*(*raw).se_tmr_req).response.into() };
    }

    /// # Safety
    ///
    /// The core is releasing `raw`, one of the fabric's task management functions.
    pub(super) unsafe fn release(raw: *mut bindings::se_cmd) {
        // SAFETY: By the requirements. A completion may be freed as soon as it is complete.
        unsafe { (*Self::from_raw(raw)).released.complete_all() };
    }
}

impl<T: Task> Session<T> {
    /// Carries out a TMF on `lun`, and waits until the commands that it aborted have ended.
    pub(crate) fn manage(&self, lun: u64, tmf: Tmf) -> Result {
        let (code, tag) = match tmf {
            Tmf::AbortTask(tag) => (bindings::TMR_ABORT_TASK, tag),
            Tmf::LogicalUnitReset => (bindings::TMR_LUN_RESET, 0),
        };
        let init = pin_init!(Call {
            raw: Opaque::zeroed(),
            // A TMF that a reset aborts gets no response, but the reset has done its work.
            response: UnsafeCell::new(bindings::TMR_FUNCTION_COMPLETE),
            released <- Completion::new(),
        });
        let call = KBox::pin_init(init, GFP_KERNEL)?;
        // SAFETY: The session is live, and `call` is zeroed and pinned. On success the core holds
        // the only reference, and `call` stays until it is released.
        to_result(unsafe {
            bindings::target_submit_tmr(
                call.raw.get(),
                self.as_raw(),
                core::ptr::null_mut(),
                lun,
                core::ptr::null_mut(),
                code as u8,
                bindings::GFP_KERNEL,
                tag,
                0,
            )
        })?;
        call.released.wait_for_completion();
        // SAFETY: The core has released the call, so there is no other access.
        match unsafe { *call.response.get() } {
            bindings::TMR_FUNCTION_COMPLETE | bindings::TMR_TASK_DOES_NOT_EXIST => Ok(()),
            bindings::TMR_LUN_DOES_NOT_EXIST => Err(ENODEV),
            _ => Err(EIO),
        }
    }
}
