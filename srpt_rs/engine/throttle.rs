// SPDX-License-Identifier: GPL-2.0

//! An administrator's limit on the commands that the channels of one ACL have in backends.
//!
//! Each command takes a numbered ticket, and runs when few enough of the earlier ones are still out.
//! The order is thus the same across channels, which share one word and no lock.

use crate::sys::prelude::*;

/// What taking a ticket adds to [`Throttle::tickets`].
const ONE_TICKET: u64 = (1 << u32::BITS) | 1;

/// A command's place in the order. It has to go back to [`Throttle::give_back`].
#[derive(Clone, Copy)]
pub(super) struct Ticket(u32);

pub(crate) struct Throttle {
    /// Zero means none, and then no command takes a ticket.
    limit: Atomic<u32>,
    /// The upper half is the number of the next ticket, and the lower half counts those that are out.
    tickets: Atomic<u64>,
}

fn halves(tickets: u64) -> (u32, u32) {
    ((tickets >> u32::BITS) as u32, tickets as u32)
}

impl Throttle {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let throttle = Self {
            limit: Atomic::new(0),
            tickets: Atomic::new(0),
        };
        Ok(Arc::new(throttle, GFP_KERNEL)?)
    }

    #[inline(always)]
    pub(crate) fn limit(&self) -> u32 {
        self.limit.load(Relaxed)
    }

    /// The caller then has the waiting commands try again.
    pub(crate) fn set_limit(&self, limit: u32) {
        self.limit.store(limit, Relaxed);
    }

    /// The number of commands that wait for their turn.
    pub(crate) fn waiting(&self) -> u32 {
        match self.limit() {
            0 => 0,
            limit => halves(self.tickets.load(Relaxed)).1.saturating_sub(limit),
        }
    }

    pub(super) fn take(&self) -> Ticket {
        Ticket(halves(self.tickets.fetch_add(ONE_TICKET, Relaxed)).0)
    }

    /// This takes the tickets that have come back to be the earliest ones. If a later one was aborted
    /// instead, one command too many runs until its turn would have come.
    pub(super) fn is_due(&self, Ticket(number): Ticket) -> bool {
        let (limit, (next, out)) = (self.limit(), halves(self.tickets.load(Relaxed)));
        limit == 0 || out.saturating_sub(next.wrapping_sub(number)) < limit
    }

    /// Takes the ticket back, if there is one. Returns whether a command then has to be woken.
    #[inline(always)]
    pub(super) fn give_back(&self, ticket: &mut Option<Ticket>) -> bool {
        if ticket.take().is_none() {
            return false;
        }
        let (_, out) = halves(self.tickets.fetch_add(1u64.wrapping_neg(), Relaxed));
        (1..out).contains(&self.limit())
    }
}
