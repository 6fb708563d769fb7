// SPDX-License-Identifier: GPL-2.0

//! What a channel remembers from one second to the next, to notice a silent initiator and to give
//! idle memory back.

use core::mem;

/// An initiator can make the transport retry for ever, as by posting no receive buffer.
const STALL_SECONDS: u32 = 30;
const TRIM_SECONDS: u32 = 5;

/// What is due after one more second.
pub(super) struct Tick {
    /// No request has arrived in that second.
    pub(super) idle: bool,
    /// It is time to give up the buffers that have gone unused.
    pub(super) trim: bool,
    /// A completion has been awaited for too long.
    pub(super) stalled: bool,
}

#[derive(Default)]
pub(super) struct Watchdog {
    sequence: u64,
    progress: Option<u64>,
    stalled_for: u32,
    /// For how long no request has arrived, and no completion has been awaited.
    silent_for: u32,
    since_trim: u32,
    busy_since_trim: bool,
    /// Whether the worker should look for a unit attention to report.
    poll_due: bool,
    /// Whether the worker should free the spare command structures.
    spares_unwanted: bool,
}

impl Watchdog {
    /// Takes the request table's `sequence` and the send queue's `progress` after one more second.
    pub(super) fn tick(&mut self, sequence: u64, progress: Option<u64>, has_spares: bool) -> Tick {
        let idle = mem::replace(&mut self.sequence, sequence) == sequence;
        self.busy_since_trim |= !idle;
        self.since_trim = self.since_trim.wrapping_add(1) % TRIM_SECONDS;
        let trim = self.since_trim == 0;
        if trim {
            self.spares_unwanted = !mem::take(&mut self.busy_since_trim) && has_spares;
        }
        self.stalled_for = match mem::replace(&mut self.progress, progress) {
            Some(before) if progress == Some(before) => self.stalled_for.saturating_add(1),
            _ => 0,
        };
        self.silent_for = match progress {
            None if idle => self.silent_for.saturating_add(1),
            _ => 0,
        };
        Tick {
            idle,
            trim,
            stalled: self.stalled_for >= STALL_SECONDS,
        }
    }

    /// Whether the initiator has been silent for `seconds`, if so beginning the count again.
    pub(super) fn take_probe_due(&mut self, seconds: u32) -> bool {
        let due = seconds != 0 && self.silent_for >= seconds;
        if due {
            self.silent_for = 0;
        }
        due
    }

    pub(super) fn has_chores(&self) -> bool {
        self.poll_due || self.spares_unwanted
    }

    pub(super) fn set_poll_due(&mut self, due: bool) {
        self.poll_due = due;
    }

    pub(super) fn take_poll_due(&mut self) -> bool {
        mem::take(&mut self.poll_due)
    }

    /// Whether the worker should free a spare command structure. That stays so until none is left.
    pub(super) fn wants_spare_freed(&mut self, has_spares: bool) -> bool {
        self.spares_unwanted &= has_spares;
        self.spares_unwanted
    }
}
