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
    base::send_accounts::{
        Direction,
        SendAccounts,
        TransferLimits, //
    },
    bindings,
    sys::runtime::Kernel, //
};
use kernel::{
    page::PAGE_SIZE,
    prelude::*, //
};

/// Room for the longest message, in whole cache lines.
const MESSAGE_LEN: usize = 192;
const MESSAGES_PER_PAGE: usize = PAGE_SIZE / MESSAGE_LEN;

/// A queue pair, and all that its send queue has in flight. Any error is final.
///
/// # Invariants
///
/// Every request in `chain`, or posted and not retired, is on record in `accounts`. It refers only
/// to a buffer that `accounts` holds for it, to one of `sinks`, or to the slot of `messages` for
/// its position. There are at most `qp.depth` of them, and `messages` has that many slots.
pub(crate) struct SendQueue {
    qp: QueuePair,
    sinks: Option<Sinks>,
    messages: KVec<DmaBuffer>,
    accounts: SendAccounts<Kernel, Buffer>,
    chain: Chain,
    reposts: Reposts,
    /// The direction of the buffer between `begin` and `end`, and how much of it has been used.
    open: Option<(Direction, u32)>,
    /// How much of that buffer was offered. Changes beyond this would not be synced for the CPU.
    open_len: u32,
    read_sges: u32,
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
            accounts: SendAccounts::new(qp.depth, sinks.as_ref().map(Sinks::count))?,
            sinks,
            messages,
            chain: Chain::new()?,
            reposts: Reposts::new(),
            open: None,
            open_len: 0,
            read_sges,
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
    pub(crate) fn accounts(&self) -> &SendAccounts<Kernel, Buffer> {
        &self.accounts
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
    pub(crate) fn begin(&mut self, direction: Direction, mut buffer: Buffer, len: u32) -> Result {
        if self.open.is_some() || !buffer.device().is(&self.qp.device) {
            return Err(EINVAL);
        }
        buffer.give_to_device(len);
        if direction == Direction::Read {
            buffer.expect_changes(len);
        }
        self.accounts.open_buffer(direction, buffer)?;
        (self.open, self.open_len) = (Some((direction, 0)), len);
        Ok(())
    }

    /// What one call of [`Self::transfer`] can cover of the current buffer.
    #[inline(always)]
    pub(crate) fn limits(&mut self) -> Option<TransferLimits> {
        let (direction, _) = self.open?;
        let (runs, bytes) = match (direction, &self.sinks) {
            (Direction::Write, _) => (self.qp.sges, u32::MAX),
            (Direction::Read, None) => (self.read_sges, u32::MAX),
            (Direction::Read, Some(sinks)) => (self.read_sges, sinks.max_len()),
        };
        Some(TransferLimits {
            bytes: bytes.min(self.qp.device.max_message_len()),
            runs,
            run_len: self.accounts.current_buffer(direction)?.run_len(),
        })
    }

    /// Moves the next `len` bytes of the buffer to or from the peer's memory.
    #[inline(always)]
    pub(crate) fn transfer(&mut self, address: u64, key: u32, len: u32) -> Result {
        self.attempt(
            #[inline(always)]
            |this| {
                let (direction, offset) = this.open.ok_or(EINVAL)?;
                let limits = this.limits().ok_or(EINVAL)?;
                let end = offset.checked_add(len).filter(|_| len <= limits.bytes);
                let end = end.filter(|&end| end <= this.open_len).ok_or(EINVAL)?;
                this.make_way(direction)?;
                this.add_sges(direction, offset, end)?;
                if !(1..=limits.runs as usize).contains(&this.chain.pending_sges().len()) {
                    return Err(EINVAL);
                }

                let cqe = this.counter(direction).cqe();
                let opcode = match (direction, &mut this.sinks) {
                    (Direction::Write, _) => bindings::IB_WR_RDMA_WRITE,
                    (Direction::Read, None) => bindings::IB_WR_RDMA_READ,
                    (Direction::Read, Some(sinks)) => {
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
                this.open = Some((direction, end));
                let operation = Operation::Rdma {
                    opcode,
                    address,
                    key,
                };
                this.issue(direction, operation, len)
            },
        )
    }

    /// Gives the next request an SGE for each run of the current buffer from `at` up to `end`.
    #[inline(always)]
    fn add_sges(&mut self, direction: Direction, mut at: u32, end: u32) -> Result {
        let buffer = self.accounts.current_buffer(direction).ok_or(EINVAL)?;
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
        if let Some((direction, _)) = self.open.take() {
            self.accounts.close_buffer(direction);
        }
    }

    /// Sends a copy of `message`.
    #[inline(always)]
    pub(crate) fn send(&mut self, message: &[u8], solicited: bool) -> Result {
        self.attempt(
            #[inline(always)]
            |this| {
                this.make_way(Direction::Write)?;
                let slot = this.accounts.next_message_slot();
                let page = this.messages.get(slot / MESSAGES_PER_PAGE).ok_or(EINVAL)?;
                let offset = (slot % MESSAGES_PER_PAGE).saturating_mul(MESSAGE_LEN);
                let len = message.len();
                if len > MESSAGE_LEN {
                    return Err(EMSGSIZE);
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
                this.issue(Direction::Write, Operation::Send { solicited }, 0)
            },
        )
    }

    /// Posts the buffer of `message` again, at the latest just before the next chain of requests.
    #[inline(always)]
    pub(crate) fn repost(&mut self, message: Received) {
        // SAFETY: A queue pair keeps its pool for life, and has a private one to itself.
        unsafe { self.reposts.add(&self.qp.context().receives, message) }
    }

    fn counter(&self, direction: Direction) -> &Counter {
        match direction {
            Direction::Read => &self.qp.context().reads,
            Direction::Write => &self.qp.context().sends,
        }
    }

    /// Adds the last request of an operation to the chain, and puts the operation on record.
    #[inline(always)]
    fn issue(&mut self, direction: Direction, operation: Operation, bytes: u32) -> Result {
        let position = self.chain.add(operation, self.counter(direction).cqe())?;
        if self.accounts.issue(direction, position, bytes) {
            self.signal_last(direction)?;
        }
        Ok(())
    }

    /// Signals the last request in `direction`, unless it has been posted or signalled.
    fn signal_last(&mut self, direction: Direction) -> Result {
        match self.accounts.signal_last(direction)? {
            Some(position) => self.chain.signal(position),
            None => Ok(()),
        }
    }

    #[inline(always)]
    fn make_way(&mut self, direction: Direction) -> Result {
        if !self.accounts.has_room(direction) {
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
        self.signal_last(Direction::Read)?;
        self.accounts.chain_posted();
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
            this.signal_last(Direction::Write)?;
            if this.accounts.has_unsignalled() {
                // The accounts keep an entry free for this.
                this.post_empty_write()
            } else {
                this.post_chain()
            }
        })
    }

    /// Has the peer acknowledge a request, which fails the queue pair if the peer is gone.
    pub(crate) fn probe(&mut self) -> Result {
        // On iWARP the passive side may have to wait for the peer's first message.
        if self.sinks.is_some() && self.accounts.mark() == 0 {
            return Ok(());
        }
        self.attempt(|this| {
            this.make_way(Direction::Write)?;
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
        self.issue(Direction::Write, empty_write, 0)?;
        self.signal_last(Direction::Write)?;
        self.post_chain()
    }

    /// Frees the room of completed requests, and returns the oldest buffer that is done with.
    pub(crate) fn reap(&mut self, direction: Direction) -> Option<Buffer> {
        let completions = self.counter(direction).count();
        self.accounts.reap(direction, completions)
    }
}

impl Drop for SendQueue {
    fn drop(&mut self) {
        // SAFETY: The queue pair is only dropped after this.
        if unsafe { self.qp.destroy() } {
            return;
        }
        while let Some(buffer) = self.accounts.give_up_buffer() {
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
