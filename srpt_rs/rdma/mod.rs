// SPDX-License-Identifier: GPL-2.0

//! The IB core, for the passive side of reliable connections. Knows nothing of SRP.
//!
//! Memory that a device may touch is owned by the queue that it was posted to, and comes back only
//! when a completion proves that the device is done with it. Everything made on a [`Device`] holds
//! a reference to it, and the device's removal waits for the last of those.
//!
//! # Examples
//!
//! This accepts a connection, and sends every message on it back.
//!
//! ```
//! use crate::{
//!     base::send_tracker::RdmaOp,
//!     rdma::*,
//!     sys::lock::{new_lock, SpinLock},
//! };
//! use kernel::{prelude::*, sync::Arc};
//!
//! struct Echo {
//!     queue: SpinLock<Option<SendQueue>>,
//! }
//!
//! impl QueueHandler for Echo {
//!     fn received(&self, message: Received) {
//!         self.queue.with(|queue| {
//!             let queue = queue.as_mut()?;
//!             queue.send(message.bytes(), false).and_then(|()| queue.post()).ok()
//!         });
//!         // Dropping `message` posts its buffer again.
//!     }
//!
//!     fn progressed(&self) {
//!         // This frees the entries. After an RDMA transfer it also returns the buffer.
//!         self.queue.with(|queue| queue.as_mut()?.reap(RdmaOp::Write));
//!     }
//!
//!     fn failed(&self, _: QueueFailure) {}
//! }
//!
//! impl ConnectionHandler for Echo {
//!     fn event(&self, _: ConnectionEvent) {}
//! }
//!
//! /// Call this from [`Acceptor::request`], with the device that [`Client::attach`] was given.
//! fn accept(device: &Device, request: &mut ConnectRequest<'_>) -> Result<(Connection, Arc<Echo>)> {
//!     let echo = Arc::new(Echo { queue: new_lock!(None, c"Echo::queue")? }, GFP_KERNEL)?;
//!     let receives = ReceivePool::new(device, ReceiveLayout::new(16, 128, None))?;
//!     let queue = SendQueue::new(QueuePair::new(request.port(), 64, receives, echo.clone())?)?;
//!     let connection = request.accept(&queue, b"welcome", echo.clone())?;
//!     echo.queue.with(|place| *place = Some(queue));
//!     Ok((connection, echo))
//! }
//!
//! /// Both steps sleep. After them no handler runs, and the device does no more DMA.
//! fn close(connection: Connection, echo: &Echo) {
//!     drop(connection);
//!     drop(echo.queue.with(Option::take));
//! }
//! ```
//!
//! C headers: `include/rdma/`

mod buffer;
mod chain;
mod client;
mod cm;
mod connection;
mod device;
mod dma;
mod fault;
mod internals;
mod listener;
mod mad;
mod queue_pair;
mod receive;
mod receive_layout;
mod send;
mod sink;

pub(crate) use self::{
    buffer::{
        Buffer,
        BufferStack, //
    },
    client::{
        Client,
        Registration, //
    },
    cm::{
        ConnectRequest,
        Peer, //
    },
    connection::{
        Connection,
        ConnectionEvent,
        ConnectionHandler,
        Disconnection,
        Remains, //
    },
    device::{
        Device,
        Transport, //
    },
    listener::{
        Acceptor,
        Listener, //
    },
    mad::{
        Agent,
        Responder, //
    },
    queue_pair::{
        QueueFailure,
        QueueHandler,
        QueuePair, //
    },
    receive::{
        ReceivePool,
        Received, //
    },
    receive_layout::ReceiveLayout,
    send::SendQueue, //
};
