// SPDX-License-Identifier: GPL-2.0

//! The send queue: messages, and RDMA reads and writes straight from a [`Buffer`]'s pages.
//!
//! Requests collect in a chain until [`SendQueue::post`]. A buffer is handed over with
//! [`SendQueue::begin`], is consumed from front to back by [`SendQueue::transfer`], and after
//! [`SendQueue::end`] comes back from [`SendQueue::reap`]. Nothing here sleeps except making and
//! dropping the queue.

use super::{
    buffer::{
        Block,
        Buffer, //
    },
    chain::{
        Chain,
        Operation, //
    },
    device::Link,
    lane::Lane,
    queue_pair::QueuePair,
    sink::Sinks, //
};
use crate::bindings;
use kernel::{
    page::PAGE_SIZE,
    prelude::*, //
};

/// Room for the longest message, in whole cache lines.
const MESSAGE_LEN: usize = 192;
const MESSAGES_PER_PAGE: usize = PAGE_SIZE / MESSAGE_LEN;

/// A sent buffer is only wanted back for reuse, so sends are seldom signalled.
const SENDS_PER_SIGNAL: u32 = 32;
const SENT_BYTES_PER_SIGNAL: u32 = 1 << 20;
/// The last read in a chain is always signalled. This keeps the first from waiting long for it.
const READ_BYTES_PER_SIGNAL: u32 = 256 << 10;

/// The kind of an RDMA operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// What one call of [`SendQueue::transfer`] can cover.
pub(crate) struct Reach {
    pub(crate) bytes: u32,
    /// How many runs of the buffer it can touch.
    pub(crate) runs: u32,
    pub(crate) run_len: u32,
}

/// A queue pair, and all that its send queue has in flight. Any error is final.
///
/// # Invariants
///
/// Every request in `chain` or posted and not retired is on record in `sends` or `reads`. It
/// refers only to a buffer in that lane, to one of `sinks`, or to the slot of `messages` for its
/// position. There are at most `qp.depth` of them, and `messages` has that many slots.
pub(crate) struct SendQueue {
    // First, so that it is dropped before any memory that it may be using.
    qp: QueuePair,
    sinks: Option<Sinks>,
    messages: KVec<Block>,
    sends: Lane,
    reads: Lane,
    chain: Chain,
    /// The direction of the buffer between `begin` and `end`, and how much of it has been used.
    open: Option<(Direction, u32)>,
    read_sges: u32,
    max_len: u32,
    broken: bool,
}

impl SendQueue {
    pub(crate) fn new(qp: QueuePair) -> Result<Self> {
        let (device, depth) = (&qp.device, qp.depth as usize);
        // A read on iWARP takes two entries, and one is kept for `confirm`.
        if depth < 3 {
            return Err(EINVAL);
        }
        let mut messages = KVec::with_capacity(depth.div_ceil(MESSAGES_PER_PAGE), GFP_KERNEL)?;
        for _ in 0..depth.div_ceil(MESSAGES_PER_PAGE) {
            messages.push_within_capacity(Block::new(
                device,
                PAGE_SIZE,
                bindings::DMA_TO_DEVICE,
            )?)?;
        }
        let (sinks, read_sges) = match device.link(qp.port) {
            Link::Iwarp => (Some(Sinks::new(device)?), qp.sges),
            _ => (None, device.limits().read_sges.min(qp.sges).max(1)),
        };
        let interval = SENDS_PER_SIGNAL.min(qp.depth / 2).into();
        Ok(Self {
            sinks,
            messages,
            sends: Lane::new(depth, (interval, SENT_BYTES_PER_SIGNAL))?,
            reads: Lane::new(depth, (interval, READ_BYTES_PER_SIGNAL))?,
            chain: Chain::new()?,
            open: None,
            read_sges,
            // The longest message that InfiniBand allows is 2 GiB; adapters allow half.
            max_len: 1 << 30,
            broken: false,
            qp,
        })
    }

    pub(super) fn qp(&self) -> &QueuePair {
        &self.qp
    }

    /// The number of entries in the queue.
    pub(crate) fn depth(&self) -> u32 {
        self.qp.depth.saturating_add(1)
    }

    /// Whether a receive buffer could not be posted, which leaves the peer short of one.
    pub(crate) fn has_lost_receive(&self) -> bool {
        self.qp.context().receives.has_lost_buffer()
    }

    fn fits(&self, requests: u64) -> bool {
        let used = self
            .sends
            .outstanding()
            .saturating_add(self.reads.outstanding());
        used.saturating_add(requests) < self.qp.depth.into()
    }

    /// Whether there is room for an operation. A message needs the same as a write.
    pub(crate) fn has_room(&self, direction: Direction) -> bool {
        match (direction, &self.sinks) {
            (Direction::Read, Some(sinks)) => {
                self.fits(2) && self.reads.outstanding() / 2 < sinks.count() as u64
            }
            _ => self.fits(1),
        }
    }

    fn lane(&mut self, direction: Direction) -> &mut Lane {
        match direction {
            Direction::Read => &mut self.reads,
            Direction::Write => &mut self.sends,
        }
    }

    /// Runs `step` unless one has failed before, since that may have left the record incomplete.
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result) -> Result {
        let result = if self.broken { Err(EPIPE) } else { step(self) };
        self.broken = result.is_err();
        result
    }

    /// Makes `buffer` the local side of the transfers that follow.
    pub(crate) fn begin(&mut self, direction: Direction, mut buffer: Buffer) -> Result {
        if self.open.is_some() || !buffer.device().is(&self.qp.device) {
            return Err(EINVAL);
        }
        buffer.give_to_device();
        self.lane(direction).open_buffer(buffer)?;
        self.open = Some((direction, 0));
        Ok(())
    }

    pub(crate) fn reach(&mut self) -> Option<Reach> {
        let (direction, _) = self.open?;
        let (runs, bytes) = match (direction, &self.sinks) {
            (Direction::Write, _) => (self.qp.sges, self.max_len),
            (Direction::Read, None) => (self.read_sges, self.max_len),
            (Direction::Read, Some(sinks)) => (self.read_sges, sinks.max_len()),
        };
        Some(Reach {
            bytes,
            runs,
            run_len: self.lane(direction).current_buffer()?.run_len(),
        })
    }

    /// Moves the next `len` bytes of the buffer to or from the peer's memory.
    pub(crate) fn transfer(&mut self, address: u64, key: u32, len: u32) -> Result {
        self.attempt(|this| {
            let (direction, offset) = this.open.ok_or(EINVAL)?;
            let reach = this.reach().ok_or(EINVAL)?;
            let end = offset
                .checked_add(len)
                .filter(|_| len <= reach.bytes)
                .ok_or(EINVAL)?;
            this.make_way(direction)?;
            let context = this.qp.context();
            let (lane, cqe, mut opcode) = match direction {
                Direction::Read => (
                    &mut this.reads,
                    context.reads.cqe(),
                    bindings::IB_WR_RDMA_READ,
                ),
                Direction::Write => (
                    &mut this.sends,
                    context.sends.cqe(),
                    bindings::IB_WR_RDMA_WRITE,
                ),
            };

            let buffer = lane.current_buffer().ok_or(EINVAL)?;
            let (mut at, lkey) = (offset, this.qp.device.local_key());
            while let left @ 1.. = end.saturating_sub(at) {
                let (addr, length) = buffer.run_at(at).ok_or(EINVAL)?;
                let length = length.min(left);
                this.chain
                    .add_sge(bindings::ib_sge { addr, length, lkey })?;
                at = at.saturating_add(length);
            }
            if !(1..=reach.runs as usize).contains(&this.chain.pending_sges().len()) {
                return Err(EINVAL);
            }

            let mut requests = 1;
            if let (Direction::Read, Some(sinks)) = (direction, &mut this.sinks) {
                // SAFETY: Each outstanding read has two requests and one region, and `make_way`
                // found fewer of those than there are regions.
                let (region, sge) = unsafe { sinks.cover(this.chain.pending_sges()) }?;
                this.chain.discard_sges();
                this.chain.add(
                    Operation::Register {
                        region,
                        key: sge.lkey,
                    },
                    cqe,
                )?;
                this.chain.add_sge(sge)?;
                (opcode, requests) = (bindings::IB_WR_RDMA_READ_WITH_INV, 2);
            }
            let position = this.chain.add(
                Operation::Rdma {
                    opcode,
                    address,
                    key,
                },
                cqe,
            )?;
            this.open = Some((direction, end));
            lane.issue(&mut this.chain, position, requests, len)
        })
    }

    /// Ends the use of the buffer, however much of it was transferred.
    pub(crate) fn end(&mut self) {
        if let Some((direction, _)) = self.open.take() {
            self.lane(direction).close_buffer();
        }
    }

    /// Sends a copy of `message`.
    pub(crate) fn send(&mut self, message: &[u8], solicited: bool) -> Result {
        self.attempt(|this| {
            this.make_way(Direction::Write)?;
            let slot = this
                .sends
                .issued
                .checked_rem(this.qp.depth.into())
                .ok_or(EINVAL)? as usize;
            let block = this.messages.get(slot / MESSAGES_PER_PAGE).ok_or(EINVAL)?;
            let offset = (slot % MESSAGES_PER_PAGE).saturating_mul(MESSAGE_LEN);
            let len = message.len();
            if len > MESSAGE_LEN {
                return Err(EMSGSIZE);
            }
            block.sync(offset, len, false);
            // SAFETY: The slot lies within the block's page. By the invariant, the last request
            // to use it is `depth` positions back, and so has been retired.
            unsafe {
                block
                    .memory
                    .add(offset)
                    .copy_from_nonoverlapping(message.as_ptr(), len)
            };
            block.sync(offset, len, true);
            this.chain.add_sge(bindings::ib_sge {
                addr: block.address.wrapping_add(offset as u64),
                length: len as u32,
                lkey: this.qp.device.local_key(),
            })?;
            this.issue_send(Operation::Send { solicited })
        })
    }

    fn issue_send(&mut self, operation: Operation) -> Result {
        let position = self.chain.add(operation, self.qp.context().sends.cqe())?;
        self.sends.issue(&mut self.chain, position, 1, 0)
    }

    fn make_way(&mut self, direction: Direction) -> Result {
        if !self.has_room(direction) {
            Err(ENOSPC)
        } else if self.chain.is_full() {
            self.post_chain()
        } else {
            Ok(())
        }
    }

    fn post_chain(&mut self) -> Result {
        self.reads.signal_last(&mut self.chain)?;
        self.sends.chain_posted();
        // SAFETY: By the invariant all that the requests refer to is held until they are retired,
        // or else outlives `qp`.
        unsafe { self.chain.post(&self.qp) }
    }

    /// Posts the requests that have collected.
    pub(crate) fn post(&mut self) -> Result {
        self.attempt(Self::post_chain)
    }

    /// Posts the requests that have collected, and makes sure that a completion will follow.
    ///
    /// Returns a mark for [`Self::has_sent`].
    pub(crate) fn confirm(&mut self) -> Result<u64> {
        self.attempt(|this| {
            if !this.sends.signal_last(&mut this.chain)? {
                // An empty write touches no memory, and completes after all that came before.
                // The request before it found room for this one too.
                this.post_chain()?;
                let opcode = bindings::IB_WR_RDMA_WRITE;
                this.issue_send(Operation::Rdma {
                    opcode,
                    address: 0,
                    key: 0,
                })?;
                this.sends.signal_last(&mut this.chain)?;
            }
            this.post_chain()
        })?;
        Ok(self.sends.issued)
    }

    /// Whether the sends and writes up to `mark` have been reaped.
    pub(crate) fn has_sent(&self, mark: u64) -> bool {
        self.sends.retired >= mark
    }

    /// Whether there are sends or writes for which no completion has been asked.
    pub(crate) fn has_unconfirmed(&self) -> bool {
        self.sends.signalled != self.sends.issued
    }

    /// While a completion is awaited, a number that changes whenever one is reaped.
    pub(crate) fn progress(&self) -> Option<u64> {
        let (sends, reads) = (&self.sends, &self.reads);
        (sends.retired != sends.signalled || reads.retired != reads.signalled)
            .then_some(sends.retired.wrapping_add(reads.retired))
    }

    /// Frees the room of completed requests, and returns the oldest buffer that is done with.
    pub(crate) fn reap(&mut self, direction: Direction) -> Option<Buffer> {
        let completions = match direction {
            Direction::Read => self.qp.context().reads.count(),
            Direction::Write => self.qp.context().sends.count(),
        };
        self.lane(direction).reap(completions)
    }
}
