// SPDX-License-Identifier: GPL-2.0

//! The disconnection requests that initiators have yet to answer.
//!
//! The connection manager repeats a request only while its connection exists, and can take over a
//! minute to give up. The connection is therefore kept here, so that teardown need not wait.

use crate::rdma::{
    Device,
    Disconnection, //
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{
            AtomicFlag,
            Relaxed, //
        },
        new_mutex,
        Mutex, //
    }, //
};

/// With more than this, the oldest is given up, so that silent initiators cannot use up memory.
const MAX_PENDING: usize = 1024;
/// An initiator chooses how often, and how slowly, the connection manager tries.
const MAX_SECONDS: u32 = 120;

struct Pending {
    request: Disconnection,
    seconds: u32,
}

/// Dropping a request takes the connection manager's locks, so the registry must not be locked.
#[pin_data]
pub(super) struct Disconnections {
    #[pin]
    pending: Mutex<KVec<Pending>>,
    /// This can be read with the registry locked.
    any: AtomicFlag,
}

impl Disconnections {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            pending <- new_mutex!(KVec::new(), "Disconnections::pending"),
            any: AtomicFlag::new(false),
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.any.load(Relaxed)
    }

    pub(super) fn add(&self, request: Disconnection) {
        let mut pending = self.pending.lock();
        if pending.len() >= MAX_PENDING {
            let _ = pending.remove(0);
        }
        // Without memory, the request has at least been sent once.
        let _ = pending.push(
            Pending {
                request,
                seconds: 0,
            },
            GFP_KERNEL,
        );
        self.any.store(!pending.is_empty(), Relaxed);
    }

    /// Drops the requests that have ended, or have had their time. Call it once a second.
    pub(super) fn tick(&self) {
        self.retain(|pending| {
            pending.seconds = pending.seconds.saturating_add(1);
            !pending.request.has_ended() && pending.seconds < MAX_SECONDS
        });
    }

    pub(super) fn give_up_on(&self, device: &Device) {
        self.retain(|pending| !pending.request.is_on(device));
    }

    fn retain(&self, keep: impl FnMut(&mut Pending) -> bool) {
        let mut pending = self.pending.lock();
        pending.retain(keep);
        self.any.store(!pending.is_empty(), Relaxed);
    }
}
