// SPDX-License-Identifier: GPL-2.0

//! What a channel does once a second: notice a silent initiator, and give idle memory back.

use super::{
    cause::Cause,
    state::State,
    Channel, //
};
use core::mem;
use kernel::{
    prelude::*,
    sync::Arc, //
};

/// An initiator can make the transport retry for ever, as by posting no receive buffer.
const STALL_SECONDS: u32 = 30;
const TRIM_SECONDS: u32 = 5;

/// What upkeep remembers from one visit to the next, and what it leaves for others.
#[derive(Default)]
pub(super) struct Watch {
    pub(super) established: bool,
    pub(super) connection_lost: bool,
    pub(super) queue_destroyed: bool,
    /// For the worker: look for a unit attention to report.
    pub(super) probe_due: bool,
    /// For the worker: free the spare commands.
    pub(super) spares_unwanted: bool,
    progress: Option<u64>,
    stalled_for: u32,
    sequence: u64,
    busy_since_trim: bool,
    since_trim: u32,
}

impl Watch {
    pub(super) fn has_chores(&self) -> bool {
        self.probe_due || self.spares_unwanted
    }
}

impl Channel {
    pub(in crate::driver) fn upkeep(self: &Arc<Self>) {
        let unreported_traffic = self.as_arc_borrow().update(|state| {
            if state.closed.is_some() {
                return false;
            }
            state.watch.probe_due = self.rules.use_aer && state.watch.established;
            state.upkeep();
            !state.watch.established && state.ledger.sequence() != 0
        });
        if unreported_traffic {
            self.note_traffic();
        }
    }
}

impl State {
    fn upkeep(&mut self) {
        let (watch, Some(queue)) = (&mut self.watch, &mut self.queue) else {
            return;
        };
        let idle = mem::replace(&mut watch.sequence, self.ledger.sequence()) == watch.sequence;
        watch.busy_since_trim |= !idle;
        watch.since_trim = watch.since_trim.wrapping_add(1) % TRIM_SECONDS;
        if watch.since_trim == 0 {
            self.pool.trim();
            watch.spares_unwanted =
                !mem::take(&mut watch.busy_since_trim) && !self.spare.is_empty();
        }

        let progress = queue.progress();
        watch.stalled_for = match mem::replace(&mut watch.progress, progress) {
            Some(before) if progress == Some(before) => watch.stalled_for.saturating_add(1),
            _ => 0,
        };
        if watch.stalled_for >= STALL_SECONDS {
            self.close(Cause::Stalled);
        } else if queue.has_lost_receive() {
            self.close(Cause::Local(ENOSPC));
        } else if idle && queue.has_unconfirmed() {
            // This gets their buffers back, and shows whether the initiator took them.
            let confirmed = queue.confirm().map(|_| ());
            self.require(confirmed);
        }
    }
}
