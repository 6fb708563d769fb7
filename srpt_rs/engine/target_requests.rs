// SPDX-License-Identifier: GPL-2.0

//! The requests that the target sends: SRP_CRED_REQ and SRP_AER_REQ (6.10, 6.12).
//!
//! A channel has one of them outstanding at most. To learn of a unit attention to report, the
//! worker polls for it with a TEST UNIT READY of its own, and that poll reserves the one place.

use crate::proto::{
    TargetRequest,
    Violation, //
};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Activity {
    #[default]
    Idle,
    /// A poll for a unit attention is with the worker, in the target core, or in the transmit queue.
    Polling,
    /// A request with this tag waits for the initiator's response.
    Awaiting(TargetRequest, u64),
}

#[derive(Default)]
pub(super) struct TargetRequests {
    activity: Activity,
    last_tag: u64,
}

impl TargetRequests {
    pub(super) fn is_idle(&self) -> bool {
        self.activity == Activity::Idle
    }

    pub(super) fn is_polling_attention(&self) -> bool {
        self.activity == Activity::Polling
    }

    /// Starts a poll if nothing else is outstanding, and returns whether it did.
    pub(super) fn start_attention_poll(&mut self) -> bool {
        let idle = self.is_idle();
        if idle {
            self.activity = Activity::Polling;
        }
        idle
    }

    /// Ends a poll, unless it has led to a request.
    pub(super) fn end_attention_poll(&mut self) {
        if self.is_polling_attention() {
            self.activity = Activity::Idle;
        }
    }

    /// Records a request that is about to be sent, and returns its tag.
    pub(super) fn issue(&mut self, kind: TargetRequest) -> u64 {
        self.last_tag = self.last_tag.wrapping_add(1);
        self.activity = Activity::Awaiting(kind, self.last_tag);
        self.last_tag
    }

    /// Takes the initiator's response.
    pub(super) fn answered(&mut self, kind: TargetRequest, tag: u64) -> Result<(), Violation> {
        if self.activity != Activity::Awaiting(kind, tag) {
            return Err(Violation::UnexpectedResponse);
        }
        self.activity = Activity::Idle;
        Ok(())
    }
}
