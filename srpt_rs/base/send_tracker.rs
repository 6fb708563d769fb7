// SPDX-License-Identifier: GPL-2.0

//! The state of a send queue: whether there is room, which work requests to signal, and when a
//! buffer is free again.
//!
//! The unsafe code in `rdma/send.rs` relies on these answers, and on those of `wr_tracker.rs`.

use super::WrTracker;
use crate::sys::prelude::*;

/// A buffer that has been sent is wanted back only for reuse, so sends are seldom signalled.
const REQUESTS_PER_SIGNAL: u32 = 32;
const SENT_BYTES_PER_SIGNAL: u32 = 1 << 20;
/// The last read in a chain is always signalled. This keeps the first from waiting long for it.
const READ_BYTES_PER_SIGNAL: u32 = 256 << 10;

/// The kind of an RDMA operation. The sending of a message counts as a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RdmaOp {
    Read,
    Write,
}

/// The work requests of one send queue, and the buffers, of type `B`, that they use.
///
/// Reads are tracked apart from the rest, because soft iWARP completes them out of order with it.
pub(crate) struct SendTracker<B> {
    depth: u32,
    /// The number of memory regions, if each read has to register one first.
    read_regions: Option<usize>,
    sends: WrTracker<B>,
    reads: WrTracker<B>,
}

impl<B> SendTracker<B> {
    /// Makes the tracker of a queue that holds `depth` work requests.
    pub(crate) fn new(depth: u32, read_regions: Option<usize>) -> Result<Self> {
        let interval = REQUESTS_PER_SIGNAL.min(depth / 2).into();
        Ok(Self {
            depth,
            read_regions,
            sends: WrTracker::new(depth as usize, interval, SENT_BYTES_PER_SIGNAL)?,
            reads: WrTracker::new(depth as usize, interval, READ_BYTES_PER_SIGNAL)?,
        })
    }

    fn requests(&mut self, op: RdmaOp) -> &mut WrTracker<B> {
        match op {
            RdmaOp::Read => &mut self.reads,
            RdmaOp::Write => &mut self.sends,
        }
    }

    /// The number of entries that one operation takes.
    fn cost(&self, op: RdmaOp) -> u64 {
        match (op, self.read_regions) {
            (RdmaOp::Read, Some(_)) => 2,
            _ => 1,
        }
    }

    /// The number of entries in use.
    pub(crate) fn outstanding(&self) -> u64 {
        self.sends
            .outstanding()
            .saturating_add(self.reads.outstanding())
    }

    /// Whether there is room for an operation, and after it for an empty write that is signalled.
    pub(crate) fn has_room(&self, op: RdmaOp) -> bool {
        let has_region = match (op, self.read_regions) {
            (RdmaOp::Read, Some(regions)) => self.reads.outstanding() / 2 < regions as u64,
            _ => true,
        };
        has_region && self.outstanding().saturating_add(self.cost(op)) < self.depth.into()
    }

    /// Takes a buffer for the operations that follow, until [`Self::close_buffer`].
    pub(crate) fn open_buffer(&mut self, op: RdmaOp, buffer: B) -> Result {
        self.requests(op).open_buffer(buffer)
    }

    /// This takes `&mut self` so that whoever may only look at the tracker cannot reach a buffer
    /// that the device is using.
    pub(crate) fn current_buffer(&mut self, op: RdmaOp) -> Option<&B> {
        self.requests(op).current_buffer()
    }

    pub(crate) fn close_buffer(&mut self, op: RdmaOp) {
        self.requests(op).close_buffer();
    }

    /// A number below the depth that no outstanding message has, for the one to be issued next.
    pub(crate) fn next_message_slot(&self) -> usize {
        (self.sends.issued().checked_rem(self.depth.into())).unwrap_or(0) as usize
    }

    /// Records an operation on `bytes` whose last work request is at `position` in the chain.
    ///
    /// Returns whether the caller should now call [`Self::signal_last`].
    #[inline(always)]
    pub(crate) fn issue(&mut self, op: RdmaOp, position: usize, bytes: u32) -> bool {
        let count = self.cost(op);
        self.requests(op).issue(position, count, bytes)
    }

    /// Records the last request of kind `op` as signalled, and returns its position in the chain.
    ///
    /// Returns `None` if that request has been signalled or posted already.
    pub(crate) fn signal_last(&mut self, op: RdmaOp) -> Result<Option<usize>> {
        self.requests(op).signal_last()
    }

    /// Records that the requests issued so far can no longer be changed.
    pub(crate) fn chain_posted(&mut self) {
        self.sends.chain_posted();
        self.reads.chain_posted();
    }

    /// Frees the entries that `completions` in all have retired, and returns the oldest buffer
    /// that is done with.
    pub(crate) fn reap(&mut self, op: RdmaOp, completions: u64) -> Option<B> {
        self.requests(op).reap(completions)
    }

    /// Takes a buffer out although the device may be using it. The tracker is of no use afterwards.
    pub(crate) fn give_up_buffer(&mut self) -> Option<B> {
        self.sends
            .give_up_buffer()
            .or_else(|| self.reads.give_up_buffer())
    }

    /// A mark for [`Self::has_sent`] that covers the sends and writes issued so far.
    pub(crate) fn mark(&self) -> u64 {
        self.sends.issued()
    }

    /// Whether the sends and writes up to `mark` have been reaped.
    pub(crate) fn has_sent(&self, mark: u64) -> bool {
        self.sends.retired() >= mark
    }

    /// Whether there are sends or writes for which no completion has been asked.
    pub(crate) fn has_unsignalled(&self) -> bool {
        self.sends.has_unsignalled()
    }

    /// While a completion is awaited, a number that changes whenever one is reaped.
    pub(crate) fn progress(&self) -> Option<u64> {
        (self.sends.awaits_completion() || self.reads.awaits_completion())
            .then_some(self.sends.retired().wrapping_add(self.reads.retired()))
    }
}
