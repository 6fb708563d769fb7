// SPDX-License-Identifier: GPL-2.0

//! The IB core, for the passive side of reliable connections. Knows nothing of SRP.
//!
//! Memory that a device may touch is owned by the queue that it was posted to, and comes back only
//! when a completion proves that the device is done with it. Everything made on a [`Device`] holds
//! a reference to it, and the device's removal waits for the last of those.
//!
//! C headers: `include/rdma/`

mod buffer;
mod chain;
mod client;
mod cm;
mod device;
mod fault;
mod listener;
mod mad;
mod queue_pair;
mod receive;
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
        Connection,
        ConnectionEvent,
        ConnectionHandler,
        Peer,
        Request, //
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
    send::SendQueue, //
};
