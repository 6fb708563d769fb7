// SPDX-License-Identifier: GPL-2.0

//! The disconnection requests that initiators have yet to answer.
//!
//! The connection manager repeats a request only while its connection exists, and can take over a
//! minute to give up. The connection is therefore kept here, so that teardown need not wait.

use crate::rdma::{
    Device,
    Disconnection, //
};
use kernel::prelude::*;

/// With more than this, the oldest is given up, so that silent initiators cannot use up memory.
const MAX_PENDING: usize = 1024;
/// An initiator chooses how often, and how slowly, the connection manager tries.
const MAX_SECONDS: u32 = 120;

struct Pending {
    request: Disconnection,
    seconds: u32,
}

/// Dropping a request takes the connection manager's locks, so a login must not use this.
#[derive(Default)]
pub(super) struct Disconnections(KVec<Pending>);

impl Disconnections {
    pub(super) fn add(&mut self, request: Disconnection) {
        if self.0.len() >= MAX_PENDING {
            let _ = self.0.remove(0);
        }
        let pending = Pending {
            request,
            seconds: 0,
        };
        // Without memory, the request has at least been sent once.
        let _ = self.0.push(pending, GFP_KERNEL);
    }

    /// Drops the requests that have ended, or have had their time, and returns whether any is left.
    /// Call it once a second.
    pub(super) fn tick(&mut self) -> bool {
        self.0.retain(|pending| {
            pending.seconds = pending.seconds.saturating_add(1);
            !pending.request.has_ended() && pending.seconds < MAX_SECONDS
        });
        !self.0.is_empty()
    }

    pub(super) fn give_up_on(&mut self, device: &Device) {
        self.0.retain(|pending| !pending.request.is_on(device));
    }
}
