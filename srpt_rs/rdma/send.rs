// SPDX-License-Identifier: GPL-2.0

//! The send queue: messages, and RDMA reads and writes straight from a [`Buffer`]'s pages.
//!
//! Requests collect in a chain until [`SendQueue::post`]. A buffer is handed over with
//! [`SendQueue::begin`], is consumed from front to back by [`SendQueue::transfer`], and after
//! [`SendQueue::end`] comes back from [`SendQueue::reap`]. Nothing here sleeps except making and
//! dropping the queue.

use super::{
    buffer::Buffer,
    chain::{
        Chain,
        Operation, //
    },
    device::Transport,
    dma::DmaBuffer,
    queue_pair::{
        Counter,
        QueuePair, //
    },
    receive::{
        Received,
        Reposts, //
    },
    sink::Sinks, //
};
use crate::{
    base::{
        RdmaOp,
        SendTracker, //
    },
    bindings, //
};
use kernel::{
    page::PAGE_SIZE,
    prelude::*, //
};

/// Room for the longest message, in whole cache lines.
const MESSAGE_LEN: usize = 192;
const MESSAGES_PER_PAGE: usize = PAGE_SIZE / MESSAGE_LEN;

/// Few reads are in flight at once, so one that is shorter than this may leave the link idle.
const EFFICIENT_READ_LEN: u32 = 64 << 10;

/// A queue pair, and all that its send queue has in flight. Any error is final.
///
/// # Invariants
///
/// Every request in `chain`, or posted and not retired, is on record in `tracker`. It refers only
/// to a buffer that `tracker` holds for it, to one of `sinks`, or to the slot of `messages` for
/// its position. There are at most `qp.depth` of them, and `messages` has that many slots.
pub(crate) struct SendQueue {
    qp: QueuePair,
    sinks: Option<Sinks>,
    messages: KVec<DmaBuffer>,
    tracker: SendTracker<Buffer>,
    chain: Chain,
    reposts: Reposts,
    /// What is done with the buffer between `begin` and `end`, and how much of it has been used.
    open: Option<(RdmaOp, u32)>,
    /// How much of that buffer was offered. Changes beyond this would not be synced for the CPU.
    open_len: u32,
    read_sges: u32,
    /// The device is slower at a read that has more SGEs than this.
    quick_read_sges: u32,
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
            let page = DmaBuffer::new(device, PAGE_SIZE, bindings::DMA_TO_DEVICE)?;
            messages.push_within_capacity(page)?;
        }
        let (sinks, read_sges) = match device.transport(qp.port) {
            Transport::Iwarp => (
                Some(Sinks::new(device)?),
                device.limits().region_runs.min(QueuePair::MAX_SGES),
            ),
            _ => (None, device.limits().read_sges.min(qp.sges).max(1)),
        };
        Ok(Self {
            tracker: SendTracker::new(qp.depth, sinks.as_ref().map(Sinks::count))?,
            sinks,
            messages,
            chain: Chain::new()?,
            reposts: Reposts::new(),
            open: None,
            open_len: 0,
            read_sges,
            quick_read_sges: device
                .limits()
                .quick_read_sges
                .map_or(read_sges, |quick| quick.get().min(read_sges)),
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

    /// How much room there is, and how far the requests have come.
    pub(crate) fn tracker(&self) -> &SendTracker<Buffer> {
        &self.tracker
    }

    /// Whether a receive buffer could not be posted again, or the shared receive queue has failed.
    pub(crate) fn has_lost_receive(&self) -> bool {
        self.qp.context().receives.has_failed()
    }

    /// Runs `step` unless one has failed before, since that may have left the record incomplete.
    #[inline(always)]
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result) -> Result {
        let result = if self.broken { Err(EPIPE) } else { step(self) };
        self.broken = result.is_err();
        result
    }

    /// Makes the first `len` bytes of `buffer` the local side of the transfers that follow.
    #[inline(always)]
    pub(crate) fn begin(&mut self, op: RdmaOp, mut buffer: Buffer, len: u32) -> Result {
        if self.open.is_some() || !buffer.device().is(&self.qp.device) {
            return Err(EINVAL);
        }
        buffer.give_to_device(len);
        if op == RdmaOp::Read {
            buffer.expect_changes(len);
        }
        self.tracker.open_buffer(op, buffer)?;
        (self.open, self.open_len) = (Some((op, 0)), len);
        Ok(())
    }

    /// How many bytes of the current buffer the next call of [`Self::transfer`] should cover at most.
    #[inline(always)]
    pub(crate) fn reach(&mut self) -> Option<u32> {
        let (op, offset) = self.open?;
        let buffer = self.tracker.current_buffer(op)?;
        let bytes = match (op, &self.sinks) {
            (RdmaOp::Write, _) => buffer.reach(offset, self.qp.sges),
            (RdmaOp::Read, None) => match buffer.reach(offset, self.quick_read_sges) {
                bytes @ EFFICIENT_READ_LEN.. => bytes,
                _ => buffer.reach(offset, self.read_sges),
            },
            (RdmaOp::Read, Some(sinks)) => {
                buffer.reach(offset, self.read_sges).min(sinks.max_len())
            }
        };
        Some(bytes.min(self.qp.device.max_message_len()))
    }

    /// Moves the next `len` bytes of the buffer to or from the peer's memory.
    #[inline(always)]
    pub(crate) fn transfer(&mut self, address: u64, key: u32, len: u32) -> Result {
        self.attempt(
            #[inline(always)]
            |this| {
                let (op, offset) = this.open.ok_or(EINVAL)?;
                let reach = this.reach().ok_or(EINVAL)?;
                let end = offset.checked_add(len).filter(|_| len != 0 && len <= reach);
                let end = end.filter(|&end| end <= this.open_len).ok_or(EINVAL)?;
                this.make_way(op)?;
                this.add_sges(op, offset, end)?;

                let cqe = this.counter(op).cqe();
                let opcode = match (op, &mut this.sinks) {
                    (RdmaOp::Write, _) => bindings::IB_WR_RDMA_WRITE,
                    (RdmaOp::Read, None) => bindings::IB_WR_RDMA_READ,
                    (RdmaOp::Read, Some(sinks)) => {
                        // SAFETY: Each outstanding read has one region, and `make_way` found fewer of
                        // those reads than there are regions.
                        let (region, sge) = unsafe { sinks.cover(this.chain.pending_sges()) }?;
                        let key = sge.lkey;
                        this.chain.discard_sges();
                        this.chain.add(Operation::Register { region, key }, cqe)?;
                        this.chain.add_sge(sge)?;
                        bindings::IB_WR_RDMA_READ_WITH_INV
                    }
                };
                this.open = Some((op, end));
                let operation = Operation::Rdma {
                    opcode,
                    address,
                    key,
                };
                this.issue(op, operation, len)
            },
        )
    }

    /// Gives the next request an SGE for each run of the current buffer from `at` up to `end`.
    #[inline(always)]
    fn add_sges(&mut self, op: RdmaOp, mut at: u32, end: u32) -> Result {
        let buffer = self.tracker.current_buffer(op).ok_or(EINVAL)?;
        let lkey = self.qp.device.local_key();
        while let left @ 1.. = end.saturating_sub(at) {
            let (addr, length) = buffer.run_at(at).ok_or(EINVAL)?;
            let length = length.min(left);
            self.chain
                .add_sge(bindings::ib_sge { addr, length, lkey })?;
            at = at.saturating_add(length);
        }
        Ok(())
    }

    /// Ends the use of the buffer, however much of it was transferred.
    pub(crate) fn end(&mut self) {
        if let Some((op, _)) = self.open.take() {
            self.tracker.close_buffer(op);
        }
    }

    /// Sends a copy of `message`.
    #[inline(always)]
    pub(crate) fn send(&mut self, message: &[u8], solicited: bool) -> Result {
        self.attempt(
            #[inline(always)]
            |this| {
                this.make_way(RdmaOp::Write)?;
                let slot = this.tracker.next_message_slot();
                let page = this.messages.get(slot / MESSAGES_PER_PAGE).ok_or(EINVAL)?;
                let offset = (slot % MESSAGES_PER_PAGE).saturating_mul(MESSAGE_LEN);
                let len = message.len();
                if len > MESSAGE_LEN {
                    return Err(E2BIG);
                }
                page.sync(offset, len, false);
                // SAFETY: The slot lies within the page. By the invariant, the last request to use it
                // is `depth` positions back, and so has been retired.
                unsafe {
                    page.memory
                        .add(offset)
                        .copy_from_nonoverlapping(message.as_ptr(), len)
                };
                page.sync(offset, len, true);
                this.chain.add_sge(bindings::ib_sge {
                    addr: page.address.wrapping_add(offset as u64),
                    length: len as u32,
                    lkey: this.qp.device.local_key(),
                })?;
                this.issue(RdmaOp::Write, Operation::Send { solicited }, 0)
            },
        )
    }

    /// Posts the buffer of `message` again, at the latest just before the next chain of requests.
    #[inline(always)]
    pub(crate) fn repost(&mut self, message: Received) {
        // SAFETY: A queue pair keeps its pool for life, and has a private one to itself.
        unsafe { self.reposts.add(&self.qp.context().receives, message) }
    }

    fn counter(&self, op: RdmaOp) -> &Counter {
        match op {
            RdmaOp::Read => &self.qp.context().reads,
            RdmaOp::Write => &self.qp.context().sends,
        }
    }

    /// Adds the last request of an operation to the chain, and puts the operation on record.
    #[inline(always)]
    fn issue(&mut self, op: RdmaOp, operation: Operation, bytes: u32) -> Result {
        let position = self.chain.add(operation, self.counter(op).cqe())?;
        if self.tracker.issue(op, position, bytes) {
            self.signal_last(op)?;
        }
        Ok(())
    }

    /// Signals the last request of kind `op`, unless it has been posted or signalled.
    fn signal_last(&mut self, op: RdmaOp) -> Result {
        match self.tracker.signal_last(op)? {
            Some(position) => self.chain.signal(position),
            None => Ok(()),
        }
    }

    #[inline(always)]
    fn make_way(&mut self, op: RdmaOp) -> Result {
        if !self.tracker.has_room(op) {
            Err(ENOSPC)
        } else if self.chain.is_full() {
            self.post_chain()
        } else {
            Ok(())
        }
    }

    fn post_chain(&mut self) -> Result {
        // A message may tell the peer that it can use these.
        // SAFETY: As in `repost`.
        unsafe { self.reposts.post(&self.qp.context().receives) }?;
        self.signal_last(RdmaOp::Read)?;
        self.tracker.chain_posted();
        // SAFETY: By the invariant all that the requests refer to is held until they are retired,
        // or else outlives `qp`.
        unsafe { self.chain.post(&self.qp) }
    }

    /// Posts the requests that have collected.
    pub(crate) fn post(&mut self) -> Result {
        self.attempt(Self::post_chain)
    }

    /// Posts the requests that have collected, and makes sure that a completion will follow.
    pub(crate) fn confirm(&mut self) -> Result {
        self.attempt(|this| {
            this.signal_last(RdmaOp::Write)?;
            if this.tracker.has_unsignalled() {
                // The tracker keeps an entry free for this.
                this.post_empty_write()
            } else {
                this.post_chain()
            }
        })
    }

    /// Has the peer acknowledge a request, which fails the queue pair if the peer is gone.
    pub(crate) fn probe(&mut self) -> Result {
        // On iWARP the passive side may have to wait for the peer's first message.
        if self.sinks.is_some() && self.tracker.mark() == 0 {
            return Ok(());
        }
        self.attempt(|this| {
            this.make_way(RdmaOp::Write)?;
            this.post_empty_write()
        })
    }

    /// An empty write touches no memory, and completes after all that came before it.
    fn post_empty_write(&mut self) -> Result {
        // WORKAROUND(empty-write-alone): `c4iw_post_send()` reads the first SGE of a write that
        // another request follows.
        self.post_chain()?;
        // WORKAROUND(empty-write-sge): `bnxt_qplib_required_slots()` leaves no room for the one SGE
        // that the adapter expects. To other adapters, a length of zero means 2 GiB.
        if self.qp.device.driver() == bindings::RDMA_DRIVER_BNXT_RE {
            self.chain.add_sge(bindings::ib_sge {
                addr: self.messages.first().ok_or(EINVAL)?.address,
                length: 0,
                lkey: self.qp.device.local_key(),
            })?;
        }
        let empty_write = Operation::Rdma {
            opcode: bindings::IB_WR_RDMA_WRITE,
            address: 0,
            key: 0,
        };
        self.issue(RdmaOp::Write, empty_write, 0)?;
        self.signal_last(RdmaOp::Write)?;
        self.post_chain()
    }

    /// Frees the room of completed requests, and returns the oldest buffer that is done with.
    pub(crate) fn reap(&mut self, op: RdmaOp) -> Option<Buffer> {
        let completions = self.counter(op).count();
        self.tracker.reap(op, completions)
    }
}

impl Drop for SendQueue {
    fn drop(&mut self) {
        // SAFETY: The queue pair is only dropped after this.
        if unsafe { self.qp.destroy() } {
            return;
        }
        while let Some(buffer) = self.tracker.give_up_buffer() {
            buffer.abandon();
        }
        while let Some(page) = self.messages.pop() {
            page.abandon();
        }
        if let Some(sinks) = &mut self.sinks {
            sinks.abandon();
        }
    }
}
