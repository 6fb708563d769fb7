// SPDX-License-Identifier: GPL-2.0

//! Block layer plugging: work that a task holds back until it finishes a batch or has to sleep.

use crate::bindings;
use core::cell::Cell;
use kernel::{
    container_of,
    types::Opaque, //
};

#[derive(Clone, Copy)]
enum Phase {
    Batch,
    /// The plug is about to run its callbacks, and ours is the first.
    Finishing,
    /// It is running those of others.
    Finished,
}

/// The current task's plug.
///
/// # Invariants
///
/// `plug` has been started, and `callback` is on its list if and only if `armed` is set.
pub(crate) struct Plug<'a> {
    plug: Opaque<bindings::blk_plug>,
    callback: Opaque<bindings::blk_plug_cb>,
    armed: Cell<bool>,
    phase: Cell<Phase>,
    before_sleep: &'a dyn Fn(),
}

impl Plug<'_> {
    /// Runs `batch` with its block requests held back and merged.
    ///
    /// `before_sleep` runs inside the scheduler, so it must not sleep itself.
    pub(crate) fn around(before_sleep: &dyn Fn(), batch: impl FnOnce(&Plug<'_>)) {
        let this = Plug {
            plug: Opaque::zeroed(),
            callback: Opaque::new(bindings::blk_plug_cb {
                callback: Some(Self::flushed),
                ..Default::default()
            }),
            armed: Cell::new(false),
            phase: Cell::new(Phase::Batch),
            before_sleep,
        };
        // SAFETY: `this` stays where it is until the plug is finished below.
        unsafe { bindings::blk_start_plug(this.plug.get()) };
        batch(&this);
        this.finish();
    }

    /// Sends the requests that have been held back, and holds back no more.
    pub(crate) fn finish(&self) {
        if self.armed.replace(false) {
            // SAFETY: By the invariant the callback is on the list, which only this task uses.
            unsafe { bindings::list_del(&raw mut (*self.callback.get()).list) };
        }
        // Software RAID does its work in a callback of its own, which may sleep.
        if self.has_callbacks() {
            self.phase.set(Phase::Finishing);
            self.arm();
        }
        // SAFETY: This task started the plug. The first call empties the list of callbacks, and a
        // second does nothing.
        unsafe { bindings::blk_finish_plug(self.plug.get()) };
    }

    fn has_callbacks(&self) -> bool {
        // SAFETY: A `Plug` is not `Sync`, so this is the task that owns the list.
        unsafe {
            let list = &raw mut (*self.plug.get()).cb_list;
            !(*list).next.is_null() && (*list).next != list
        }
    }

    /// Has `before_sleep` called once, if the task sleeps before the batch ends.
    pub(crate) fn arm(&self) {
        // SAFETY: A `Plug` is not `Sync`, so this is the task that owns both structures.
        unsafe {
            let list = &raw mut (*self.plug.get()).cb_list;
            // A plug inside another is left as it was, with no list.
            if !(*list).next.is_null() && !self.armed.replace(true) {
                bindings::list_add(&raw mut (*self.callback.get()).list, list);
            }
        }
    }

    /// # Safety
    ///
    /// `callback` belongs to the current task's `Plug`, and has been taken off its list.
    unsafe extern "C" fn flushed(callback: *mut bindings::blk_plug_cb, from_schedule: bool) {
        // SAFETY: By the requirements, and `around` has not returned.
        let this = unsafe { &*container_of!(Opaque::cast_from(callback), Plug<'_>, callback) };
        this.armed.set(false);
        match (this.phase.get(), from_schedule) {
            (Phase::Batch, _) | (_, true) => (this.before_sleep)(),
            // The plug has taken its callbacks aside, so a sleep in the next would not find this one.
            (Phase::Finishing, false) => {
                this.phase.set(Phase::Finished);
                this.arm();
            }
            (Phase::Finished, false) => {}
        }
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_plug)]
mod tests {
    use super::*;
    use kernel::time::{
        delay::fsleep,
        Delta, //
    };

    /// How often the callback runs in a batch that may arm it and then sleep twice.
    fn calls(arms: bool, sleeps: bool) -> u32 {
        let calls = Cell::new(0u32);
        Plug::around(&|| calls.set(calls.get().wrapping_add(1)), |plug| {
            if arms {
                plug.arm();
                plug.arm();
            }
            for _ in (0..2).filter(|_| sleeps) {
                fsleep(Delta::from_millis(30));
            }
        });
        calls.get()
    }

    #[test]
    fn the_callback_runs_once_and_only_if_an_armed_batch_sleeps() {
        assert_eq!(calls(true, true), 1);
        assert_eq!(calls(true, false), 0);
        assert_eq!(calls(false, true), 0);
    }

    extern "C" fn sleep(_: *mut bindings::blk_plug_cb, _: bool) {
        fsleep(Delta::from_millis(30));
    }

    extern "C" fn stay_awake(_: *mut bindings::blk_plug_cb, _: bool) {}

    /// How often the callback runs if a driver has left `unplug` for the end of the batch.
    fn calls_beside(unplug: extern "C" fn(*mut bindings::blk_plug_cb, bool)) -> u32 {
        let calls = Cell::new(0u32);
        let mut other = bindings::blk_plug_cb {
            callback: Some(unplug),
            ..Default::default()
        };
        Plug::around(&|| calls.set(calls.get().wrapping_add(1)), |plug| {
            plug.arm();
            // SAFETY: The plug is this task's, and `other` outlives it.
            unsafe { bindings::list_add(&raw mut other.list, &raw mut (*plug.plug.get()).cb_list) };
        });
        calls.get()
    }

    #[test]
    fn the_callback_runs_if_that_of_a_driver_sleeps_at_the_end() {
        assert_eq!(calls_beside(sleep), 1);
        assert_eq!(calls_beside(stay_awake), 0);
    }
}
