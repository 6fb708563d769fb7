// SPDX-License-Identifier: GPL-2.0

//! How large a channel's queues can be on a device.
//!
//! A channel has one completion queue, with room for all entries of its send and receive queues.
//! Where that is the limit, each of the two gets half.

use crate::proto::CREDITS;

/// Beyond a receive buffer for each credit, one is for the response to a request of the target's,
/// and one is for noticing a request without credit.
const SPARE_RECEIVES: u32 = 2;
/// The last entry of each queue is kept for draining it.
const DRAIN_ENTRIES: u32 = 1;
/// With fewer credits, an initiator could not keep one for task management.
const MIN_CREDITS: u32 = 2;
pub(crate) const MIN_SEND_DEPTH: u32 = 4;
/// This allows a write and a response for each credit. More entries would only make work wait in
/// the device in place of the transmit queue. Devices round up to a power of two, some after adding one.
pub(crate) const USEFUL_SEND_DEPTH: u32 = 2 * CREDITS as u32 - 1;

/// The most entries that a device allows in each kind of queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueLimits {
    pub(crate) sends: u32,
    pub(crate) receives: u32,
    pub(crate) shared_receives: u32,
    pub(crate) completions: u32,
}

impl QueueLimits {
    /// The request limit of a channel, unless the device is too small to have one.
    pub(crate) fn credits(&self) -> Option<u16> {
        let entries = self.receives.min(self.completions / 2);
        let credits = entries.saturating_sub(SPARE_RECEIVES + DRAIN_ENTRIES);
        (credits >= MIN_CREDITS && self.sends >= MIN_SEND_DEPTH)
            .then_some(credits.min(CREDITS as u32) as u16)
    }

    /// The number of buffers in a channel's own receive queue.
    pub(crate) fn receives_for(credits: u16) -> u32 {
        u32::from(credits).saturating_add(SPARE_RECEIVES)
    }

    /// The number of entries in a send queue, if `wanted` are asked for.
    pub(crate) fn send_depth(&self, wanted: u32) -> u32 {
        let allowed = self.sends.min(self.completions / 2);
        wanted.min(USEFUL_SEND_DEPTH).min(allowed)
    }

    /// The number of buffers in a shared receive queue, if `wanted` are asked for.
    ///
    /// One channel can be sent all of them at once, so each has to have room for their completions.
    pub(crate) fn shared_receives(&self, wanted: u32) -> u32 {
        let others = self.send_depth(USEFUL_SEND_DEPTH);
        let left = self.completions.saturating_sub(others);
        let allowed = self.shared_receives.min(left.saturating_sub(DRAIN_ENTRIES));
        wanted.min(allowed)
    }
}
