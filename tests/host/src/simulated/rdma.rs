// SPDX-License-Identifier: GPL-2.0

//! An RDMA device: buffers, and a strict send queue that a test drains one request at a time.

use super::{scheduler, sys};
use crate::{
    base::send_tracker::{RdmaOp, SendTracker},
    proto::descriptor::Segment,
    sys::{numa::Node, pages::SgSlice, prelude::*},
};
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    ffi::CStr,
    rc::Rc,
};

thread_local! {
    pub(crate) static BUFFER_BYTES: Cell<usize> = const { Cell::new(0) };
}

pub(crate) type Peer = usize;

pub(crate) enum QueueFailure {
    Flushed,
    Error(&'static CStr),
}

pub(crate) trait QueueHandler {
    fn received(&self, message: Received);
    fn progressed(&self);
    fn failed(&self, failure: QueueFailure);
}

pub(crate) enum ConnectionEvent {
    Established,
    Disconnected,
    Rejected,
    Unreachable,
    DeviceRemoved,
}

pub(crate) trait ConnectionHandler {
    fn event(&self, event: ConnectionEvent);
}

pub(crate) struct Device;

impl Device {
    pub(crate) fn dma(&self) -> &Self {
        self
    }

    pub(crate) fn bounces(&self) -> bool {
        false
    }

    pub(crate) fn node(&self) -> Node {
        Node
    }
}

pub(crate) struct Received {
    pub(crate) bytes: Vec<u8>,
    /// Whether its buffer is the channel's own, and has immediate data at the start of a page.
    pub(crate) is_private: bool,
    /// The count of references tells how many receive buffers are not posted.
    pub(crate) unposted: Rc<()>,
}

impl Received {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn can_lend(&self, _: u32) -> bool {
        self.is_private
    }

    pub(crate) fn can_wait(&self) -> bool {
        self.is_private
    }

    pub(crate) fn sg_slice(&mut self, offset: u32, len: u32) -> Option<SgSlice<'_>> {
        self.is_private
            .then(|| &mut self.bytes[offset as usize..][..len as usize])
    }
}

pub(crate) struct Buffer {
    /// Each work request that the device has not finished holds a reference.
    memory: Rc<Vec<u8>>,
    pub(crate) lent_to_a_socket: bool,
}

impl Buffer {
    pub(crate) fn new(_: &Device, len: usize) -> Result<Self> {
        sys::allocate()?;
        BUFFER_BYTES.set(BUFFER_BYTES.get() + len);
        Ok(Self {
            memory: Rc::new(vec![0; len]),
            lent_to_a_socket: false,
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.memory.len()
    }

    fn bytes(&mut self) -> &mut [u8] {
        Rc::get_mut(&mut self.memory).expect("the device is still using a buffer")
    }

    pub(crate) fn pages_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        self.bytes().chunks_mut(PAGE_SIZE)
    }

    pub(crate) fn sg_slice(&mut self, len: u32) -> Option<SgSlice<'_>> {
        self.bytes().get_mut(..len as usize).filter(|_| len != 0)
    }

    pub(crate) fn is_lent_to_a_socket(&self) -> bool {
        self.lent_to_a_socket
    }

    pub(crate) fn give_to_device(&mut self, _: u32) {
        scheduler::might_sleep();
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        scheduler::might_sleep();
        BUFFER_BYTES.set(BUFFER_BYTES.get().wrapping_sub(self.len()));
    }
}

#[derive(Default)]
pub(crate) struct BufferStack(Vec<Buffer>);

impl BufferStack {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn push(&mut self, mut buffer: Buffer) {
        buffer.bytes();
        self.0.push(buffer);
    }

    pub(crate) fn pop(&mut self) -> Option<Buffer> {
        self.0.pop()
    }
}

pub(crate) enum Operation {
    Send(Vec<u8>),
    Rdma(Segment, Local),
    EmptyWrite,
}

/// The target's side of an RDMA operation.
pub(crate) struct Local {
    _buffer: Rc<Vec<u8>>,
    bytes: *mut [u8],
}

impl Local {
    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: The reference keeps the buffer alive, and keeps its owner from its contents.
        unsafe { &mut *self.bytes }
    }
}

struct WorkRequest {
    op: RdmaOp,
    operation: Operation,
    entries: u32,
    signalled: bool,
}

/// It completes reads out of order with the rest, as soft iWARP does.
#[derive(Default)]
pub(crate) struct QueuePair {
    posted: [VecDeque<WorkRequest>; 2],
    completions: [u64; 2],
    unreported: [u32; 2],
    /// Entries are in use from their posting until a signalled request completes after them.
    pub(crate) entries_in_use: u32,
    pub(crate) posts: u32,
    pub(crate) fail_posts: bool,
    pub(crate) is_destroyed: bool,
}

impl QueuePair {
    /// Takes the oldest request of kind `op`, and says whether it was signalled.
    pub(crate) fn complete(&mut self, op: RdmaOp) -> Option<(Operation, bool)> {
        let index = op as usize;
        let request = self.posted[index].pop_front()?;
        self.unreported[index] += request.entries;
        if request.signalled {
            self.completions[index] += 1;
            self.entries_in_use -= std::mem::take(&mut self.unreported[index]);
        }
        Some((request.operation, request.signalled))
    }
}

pub(crate) struct SendQueue {
    qp: Rc<RefCell<QueuePair>>,
    tracker: SendTracker<Buffer>,
    depth: u32,
    read_entries: u32,
    chain: Vec<WorkRequest>,
    /// What is done with the current buffer, and the part of it that is left.
    open: Option<(RdmaOp, *mut [u8])>,
    broken: bool,
}

impl SendQueue {
    pub(crate) fn new(
        qp: Rc<RefCell<QueuePair>>,
        depth: u32,
        regions: Option<usize>,
    ) -> Result<Self> {
        Ok(Self {
            tracker: SendTracker::new(depth, regions)?,
            qp,
            depth,
            read_entries: regions.map_or(1, |_| 2),
            chain: Vec::new(),
            open: None,
            broken: false,
        })
    }

    fn issue(&mut self, op: RdmaOp, operation: Operation, bytes: u32) -> Result {
        if self.broken {
            return Err(EINVAL);
        }
        assert!(matches!(operation, Operation::EmptyWrite) || self.tracker.has_room(op));
        let entries = [self.read_entries, 1][op as usize];
        self.chain.push(WorkRequest {
            op,
            operation,
            entries,
            signalled: false,
        });
        if self.tracker.issue(op, self.chain.len() - 1, bytes) {
            self.signal_last(op);
        }
        Ok(())
    }

    fn signal_last(&mut self, op: RdmaOp) {
        if let Some(position) = self.tracker.signal_last(op).unwrap() {
            self.chain[position].signalled = true;
        }
    }

    pub(crate) fn tracker(&self) -> &SendTracker<Buffer> {
        &self.tracker
    }

    pub(crate) fn has_lost_receive(&self) -> bool {
        false
    }

    pub(crate) fn begin(&mut self, op: RdmaOp, mut buffer: Buffer, len: u32) -> Result {
        assert!(self
            .open
            .replace((op, &raw mut buffer.bytes()[..len as usize]))
            .is_none());
        self.tracker.open_buffer(op, buffer).unwrap();
        Ok(())
    }

    pub(crate) fn reach(&mut self) -> Option<u32> {
        self.open.map(|_| 8192)
    }

    pub(crate) fn transfer(&mut self, address: u64, key: u32, len: u32) -> Result {
        let (op, left) = self.open.unwrap();
        // SAFETY: The tracker holds the buffer, and no request has been given this part of it.
        let (bytes, rest) = unsafe { &mut *left }.split_at_mut(len as usize);
        self.open = Some((op, rest));
        let _buffer = self.tracker.current_buffer(op).unwrap().memory.clone();
        self.issue(
            op,
            Operation::Rdma(Segment { address, key, len }, Local { _buffer, bytes }),
            len,
        )
    }

    pub(crate) fn end(&mut self) {
        self.tracker.close_buffer(self.open.take().unwrap().0);
    }

    pub(crate) fn send(&mut self, message: &[u8], _: bool) -> Result {
        self.issue(RdmaOp::Write, Operation::Send(message.into()), 0)
    }

    pub(crate) fn repost(&mut self, _: Received) {}

    pub(crate) fn post(&mut self) -> Result {
        self.broken |= self.qp.borrow().fail_posts;
        if self.broken {
            return Err(EINVAL);
        }
        self.signal_last(RdmaOp::Read);
        self.tracker.chain_posted();
        let mut qp = self.qp.borrow_mut();
        qp.posts += u32::from(!self.chain.is_empty());
        for request in self.chain.drain(..) {
            qp.entries_in_use += request.entries;
            assert!(qp.entries_in_use <= self.depth, "the send queue overran");
            qp.posted[request.op as usize].push_back(request);
        }
        Ok(())
    }

    pub(crate) fn confirm(&mut self) -> Result {
        if self.broken {
            return Err(EINVAL);
        }
        self.signal_last(RdmaOp::Write);
        if self.tracker.has_unsignalled() {
            self.issue(RdmaOp::Write, Operation::EmptyWrite, 0)?;
            self.signal_last(RdmaOp::Write);
        }
        self.post()
    }

    pub(crate) fn probe(&mut self) -> Result {
        assert!(self.tracker.has_room(RdmaOp::Write));
        self.issue(RdmaOp::Write, Operation::EmptyWrite, 0)?;
        self.signal_last(RdmaOp::Write);
        self.post()
    }

    pub(crate) fn reap(&mut self, op: RdmaOp) -> Option<Buffer> {
        let completions = self.qp.borrow().completions[op as usize];
        self.tracker.reap(op, completions)
    }
}

impl Drop for SendQueue {
    fn drop(&mut self) {
        scheduler::might_sleep();
        let mut qp = self.qp.borrow_mut();
        (qp.posted, qp.is_destroyed) = (Default::default(), true);
    }
}
