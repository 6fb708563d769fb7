// SPDX-License-Identifier: GPL-2.0

//! Lets one LOGICAL UNIT RESET or PREEMPT AND ABORT at a time work on a backstore.
//!
//! WORKAROUND(reset-deadlock): `core_tmr_lun_reset()` holds a mutex while it waits for the commands
//! that it aborts, and a PREEMPT AND ABORT among those waits for the same mutex.

use crate::lio::DeviceId;
use kernel::{
    prelude::*,
    sync::{
        new_condvar,
        new_mutex,
        CondVar,
        Mutex, //
    }, //
};

#[pin_data]
pub(super) struct Resets {
    /// The backstores on which one is under way. Nothing else is locked while this is.
    #[pin]
    busy: Mutex<KVec<DeviceId>>,
    #[pin]
    ended: CondVar,
}

/// The right to reset a backstore, until this is dropped.
pub(super) struct Turn<'a>(&'a Resets, DeviceId);

impl Resets {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            busy <- new_mutex!(KVec::new(), "Resets::busy"),
            ended <- new_condvar!(),
        })
    }

    /// Only workers call this, and they get no signals.
    pub(super) fn wait_for_turn(&self, device: DeviceId) -> Result<Turn<'_>> {
        let mut busy = self.busy.lock();
        while busy.contains(&device) {
            // An interruptible sleep keeps a slow backend from being reported as a hung task.
            let _ = self.ended.wait_interruptible(&mut busy);
        }
        busy.push(device, GFP_KERNEL)?;
        Ok(Turn(self, device))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.busy.lock().retain(|other| *other != self.1);
        self.0.ended.notify_all();
    }
}
