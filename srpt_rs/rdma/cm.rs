// SPDX-License-Identifier: GPL-2.0

//! Connection requests, the same for the IB CM and the RDMA CM.
//!
//! The connection managers are never given the queue pair, only its number, so neither can
//! outlive the other unsafely. Drop the [`Connection`] first: on iWARP the queue pair waits for it.

use super::{
    connection::{
        Connection,
        Context,
        Handler, //
    },
    device::{
        Device,
        Transport, //
    },
    fault,
    queue_pair::QueuePair,
    send::SendQueue, //
};
use crate::{
    bindings,
    sys::namespace::NamespaceId, //
};
use core::{
    fmt,
    net::{
        IpAddr,
        Ipv6Addr, //
    },
    ptr, //
};
use kernel::{
    error::to_result,
    prelude::*,
    time::Delta, //
};

/// When there is no receive buffer for its message, the peer retries without limit.
const RNR_RETRY_FOREVER: u8 = 7;
/// The most that there can be. With the one retry that some initiators ask for, a probe during a
/// short outage would close an idle channel.
const RETRY_COUNT: u8 = 7;
/// The encoding of 0.64 ms, which the peer waits before each such retry.
const RNR_DELAY: u8 = 12;
/// The acknowledgement timeout is about this many microseconds times a power of two.
const TIMEOUT_UNIT_US: i64 = 4;
const MAX_TIMEOUT_EXPONENT: u8 = 31;
const PSN_MASK: u32 = 0xff_ffff;

#[derive(Clone, Copy)]
pub(super) enum Id {
    Ib(*mut bindings::ib_cm_id),
    Rdma(*mut bindings::rdma_cm_id),
}

impl Id {
    /// # Safety
    ///
    /// The caller owns the identifier, and is not its event handler.
    pub(super) unsafe fn destroy(self) {
        // SAFETY: By the requirements. Both wait for a handler that is running.
        unsafe {
            match self {
                Self::Ib(id) => bindings::ib_destroy_cm_id(id),
                Self::Rdma(id) => bindings::rdma_destroy_id(id),
            }
        }
    }
}

/// The other end of a connection, as the network knows it.
#[derive(Clone, Copy)]
pub(crate) enum Peer {
    /// The IB CM knows a peer by its GID.
    Gid(u128),
    /// The RDMA CM knows a peer by its IP address.
    Address(IpAddr),
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Gid(gid) => Ipv6Addr::from_bits(gid).fmt(f),
            Self::Address(address) => address.fmt(f),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Answer {
    None,
    Accepted,
    Refused,
}

/// A request to connect. Unless it is accepted, it is refused when the acceptor returns.
///
/// # Invariants
///
/// `self` is used only within the event handler of `id`, which is new, and is for a request that
/// came in on `port` of `device`. The connection manager destroys `id` unless `answer` is
/// `Accepted`.
pub(crate) struct ConnectRequest<'a> {
    pub(super) id: Id,
    pub(super) device: *mut bindings::ib_device,
    pub(super) port: u32,
    pub(super) peer: Peer,
    pub(super) local_address: Option<IpAddr>,
    pub(super) namespace: Option<NamespaceId>,
    pub(super) data: &'a [u8],
    /// How many RDMA reads the peer will serve at once.
    pub(super) reads: u8,
    pub(super) answer: Answer,
}

impl ConnectRequest<'_> {
    pub(crate) fn is_on(&self, device: &Device) -> bool {
        self.device == device.as_raw()
    }

    pub(crate) fn port(&self) -> u32 {
        self.port
    }

    pub(crate) fn peer(&self) -> Peer {
        self.peer
    }

    /// The address that the peer has called. A request through the IB CM has one only on RoCE.
    pub(crate) fn local_address(&self) -> Option<IpAddr> {
        self.local_address
    }

    /// The namespace of the listener, if that is the RDMA CM's.
    pub(crate) fn namespace(&self) -> Option<NamespaceId> {
        self.namespace
    }

    /// The private data, with whatever padding the transport added.
    pub(crate) fn data(&self) -> &[u8] {
        self.data
    }

    /// Refuses the request, unless it has been answered.
    pub(crate) fn reject(&mut self, data: &[u8]) {
        if self.answer != Answer::None {
            return;
        }
        self.answer = Answer::Refused;
        let len = data.len().try_into().unwrap_or(u8::MAX);
        let data = if len == 0 {
            ptr::null()
        } else {
            data.as_ptr().cast()
        };
        let reason = bindings::IB_CM_REJ_CONSUMER_DEFINED;
        // SAFETY: By the invariant the identifier is live, and `data` has `len` bytes. If this
        // fails, destroying the identifier refuses the request.
        unsafe {
            match self.id {
                Id::Ib(id) => bindings::ib_send_cm_rej(id, reason, ptr::null_mut(), 0, data, len),
                Id::Rdma(id) => bindings::rdma_reject(id, data, len, reason as u8),
            }
        };
    }

    /// Readies `queue`, whose receives are posted on the way, and accepts the request with it.
    pub(crate) fn accept(
        &mut self,
        queue: &SendQueue,
        data: &[u8],
        handler: Handler,
    ) -> Result<Connection> {
        let qp = queue.qp();
        if self.answer != Answer::None || !self.is_on(&qp.device) || qp.port != self.port {
            return Err(EINVAL);
        }
        let private_data_len = data.len().try_into().map_err(|_| EINVAL)?;
        let iwarp = qp.device.transport(self.port) == Transport::Iwarp;
        let reads = self.reads.min(qp.device.read_depth()).max(1);
        // SAFETY: This has no requirements.
        let psn = unsafe { bindings::get_random_u32() } & PSN_MASK;
        let handler = Context::new(handler)?;
        let context = ptr::from_ref(&*handler).cast_mut().cast();

        self.advance(qp, bindings::IB_QPS_INIT, reads, psn)?;
        qp.post_receives()?;
        self.advance(qp, bindings::IB_QPS_RTR, reads, psn)?;
        // The iWARP CM takes the last step itself, and leaves it to TCP to repeat what is lost.
        let ack_timeout = if iwarp {
            None
        } else {
            Some(self.advance(qp, bindings::IB_QPS_RTS, reads, psn)?)
        };

        fault::point()?;
        let srq = qp.context().receives.is_shared().into();
        // The RDMA CM refuses the request itself if accepting fails.
        self.answer = Answer::Refused;
        // SAFETY: By the invariant this is the identifier's handler, so no other event is handled
        // until it returns. By then either the `Connection` owns both the identifier and
        // `handler`, or the identifier is being destroyed and has no more events.
        to_result(unsafe {
            match self.id {
                Id::Ib(id) => {
                    (*id).context = context;
                    (*id).cm_handler = Some(Connection::ib_event);
                    let mut reply = bindings::ib_cm_rep_param {
                        qp_num: qp.number(),
                        starting_psn: psn,
                        private_data: data.as_ptr().cast(),
                        private_data_len,
                        initiator_depth: reads,
                        flow_control: 1,
                        rnr_retry_count: RNR_RETRY_FOREVER,
                        srq,
                        ..Default::default()
                    };
                    bindings::ib_send_cm_rep(id, &mut reply)
                }
                Id::Rdma(id) => {
                    (*id).context = context;
                    (*id).event_handler = Some(Connection::rdma_event);
                    let mut reply = bindings::rdma_conn_param {
                        qp_num: qp.number(),
                        private_data: data.as_ptr().cast(),
                        private_data_len,
                        initiator_depth: reads,
                        // An iWARP peer may open the connection with an empty read.
                        responder_resources: iwarp.into(),
                        flow_control: 1,
                        rnr_retry_count: RNR_RETRY_FOREVER,
                        srq,
                        ..Default::default()
                    };
                    bindings::rdma_accept(id, &mut reply)
                }
            }
        })?;
        self.answer = Answer::Accepted;
        // SAFETY: The identifier is ours now, and was given this context for a request on this
        // device.
        Ok(unsafe { Connection::new(self.id, handler, qp.device.clone(), ack_timeout) })
    }

    /// Moves `qp` to `state` with the attributes that the connection manager has gathered.
    ///
    /// Returns the acknowledgement timeout, which only the last step sets.
    fn advance(
        &self,
        qp: &QueuePair,
        state: bindings::ib_qp_state,
        reads: u8,
        psn: u32,
    ) -> Result<Delta> {
        let mut mask = 0;
        let mut attributes = bindings::ib_qp_attr {
            qp_state: state,
            ..Default::default()
        };
        fault::point()?;
        // SAFETY: By the invariant the identifier is live.
        to_result(unsafe {
            match self.id {
                Id::Ib(id) => bindings::ib_cm_init_qp_attr(id, &mut attributes, &mut mask),
                Id::Rdma(id) => bindings::rdma_init_qp_attr(id, &mut attributes, &mut mask),
            }
        })?;
        // The mask decides which of these count in this step.
        if let Id::Ib(_) = self.id {
            attributes.rq_psn = psn;
        }
        attributes.max_rd_atomic = reads;
        attributes.max_dest_rd_atomic = 0;
        attributes.min_rnr_timer = RNR_DELAY;
        attributes.retry_cnt = RETRY_COUNT;
        if qp.device.transport(self.port) != Transport::Iwarp {
            attributes.qp_access_flags = 0;
        }
        fault::point()?;
        // SAFETY: The only pointer is to a GID entry, on which the identifier holds a reference.
        unsafe { qp.modify(&mut attributes, mask) }?;
        let exponent = attributes.timeout.min(MAX_TIMEOUT_EXPONENT).into();
        Ok(Delta::from_micros(TIMEOUT_UNIT_US.wrapping_shl(exponent)))
    }
}
