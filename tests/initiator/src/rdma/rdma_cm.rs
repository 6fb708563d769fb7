// SPDX-License-Identifier: GPL-2.0

//! The active side of the RDMA CM, which for a GID lends that of the IB CM.

use super::{created, readable, status, Address, Event, READ_DEPTH};
use anyhow::{bail, ensure, Result};
use rdma_mummy_sys::{rdma_cm_event_type::*, *};
use std::{mem, os::fd::RawFd, ptr, slice, time::Duration};

const RESOLVE_MS: i32 = 10_000;

/// One identifier, with an event channel of its own.
pub(super) struct RdmaCm {
    channel: *mut rdma_event_channel,
    pub id: *mut rdma_cm_id,
}

impl RdmaCm {
    /// Finds the device and the route to a service of `peer`.
    pub fn resolve(source: Option<Address>, peer: Address, service: u64) -> Result<Self> {
        // SAFETY: The call has no preconditions.
        let channel = unsafe { rdma_create_event_channel() };
        let mut cm = Self {
            channel: created(channel, "rdma_create_event_channel")?,
            id: ptr::null_mut(),
        };
        let space = rdma_port_space::RDMA_PS_TCP;
        // SAFETY: The channel outlives the identifier.
        let result = unsafe { rdma_create_id(channel, &mut cm.id, ptr::null_mut(), space) };
        status(result, "rdma_create_id")?;

        let mut from = source.map(|source| source.with_service(0));
        let from = from.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
        let mut to = peer.with_service(service);
        let to = ptr::from_mut(&mut to);
        // SAFETY: `from` is null or a socket address, `to` is one, and the call copies both.
        let result = unsafe { rdma_resolve_addr(cm.id, from.cast(), to.cast(), RESOLVE_MS) };
        status(result, "rdma_resolve_addr")?;
        cm.resolved()?;
        // SAFETY: The identifier is alive.
        let result = unsafe { rdma_resolve_route(cm.id, RESOLVE_MS) };
        status(result, "rdma_resolve_route")?;
        cm.resolved()?;
        Ok(cm)
    }

    fn resolved(&self) -> Result<()> {
        let patience = Duration::from_millis(2 * RESOLVE_MS as u64);
        ensure!(readable([self.file()], patience)[0], "no route was found");
        match self.event()? {
            Event::Failed(why) => bail!("no RDMA device reaches the address: {why}"),
            _ => Ok(()),
        }
    }

    pub fn id(&self) -> &rdma_cm_id {
        // SAFETY: The identifier lives as long as `self`.
        unsafe { &*self.id }
    }

    pub fn file(&self) -> RawFd {
        // SAFETY: The channel lives as long as `self`.
        unsafe { (*self.channel).fd }
    }

    /// What takes a pair that the CM does not manage to `state`, and the mask of those attributes.
    pub fn attributes_for(&self, state: u32) -> Result<(ibv_qp_attr, i32)> {
        // SAFETY: Zero is a value of this plain C structure.
        let (mut attributes, mut mask): (ibv_qp_attr, _) = (unsafe { mem::zeroed() }, 0);
        attributes.qp_state = state;
        // SAFETY: The identifier is alive, and the others can be written.
        let result = unsafe { rdma_init_qp_attr(self.id, &mut attributes, &mut mask) };
        status(result, "rdma_init_qp_attr").map(|()| (attributes, mask))
    }

    pub fn connect(&self, pair: u32, data: &[u8]) -> Result<()> {
        // SAFETY: Zero is a value of this plain C structure.
        let mut wanted: rdma_conn_param = unsafe { mem::zeroed() };
        wanted.qp_num = pair;
        wanted.private_data = data.as_ptr().cast();
        wanted.private_data_len = data.len().try_into()?;
        (wanted.responder_resources, wanted.initiator_depth) = (READ_DEPTH, 1);
        (wanted.retry_count, wanted.rnr_retry_count) = (7, 7);
        // SAFETY: The identifier is alive, and the call copies `data`.
        let result = unsafe { rdma_connect(self.id, &mut wanted) };
        status(result, "rdma_connect")
    }

    /// Answers [`Event::Replied`] with "ready to use".
    pub fn establish(&self) -> Result<()> {
        // SAFETY: The identifier is alive.
        status(unsafe { rdma_establish(self.id) }, "rdma_establish")
    }

    /// Answers [`Event::Replied`] with a rejection.
    pub fn reject(&self) -> Result<()> {
        // SAFETY: The identifier is alive, and there is no private data.
        let result = unsafe { rdma_reject(self.id, ptr::null(), 0) };
        status(result, "rdma_reject")
    }

    /// Asks for a disconnection or agrees to one. The identifier's queue pair must still exist.
    pub fn disconnect(&self) -> Result<()> {
        // SAFETY: The identifier is alive, and `Link` drops the pair only after its last call.
        status(unsafe { rdma_disconnect(self.id) }, "rdma_disconnect")
    }

    /// Blocks until there is an event.
    pub fn event(&self) -> Result<Event> {
        let mut raw = ptr::null_mut();
        // SAFETY: The channel is alive.
        let result = unsafe { rdma_get_cm_event(self.channel, &mut raw) };
        status(result, "rdma_get_cm_event")?;
        // SAFETY: The event and its private data are valid until it is acknowledged. `conn` is
        // the member in use in this port space.
        let (kind, reason, data) = unsafe {
            let conn = &(*raw).param.conn;
            let data = match conn.private_data.cast::<u8>() {
                start if start.is_null() => Vec::new(),
                start => slice::from_raw_parts(start, conn.private_data_len.into()).to_vec(),
            };
            let copy = ((*raw).event, (*raw).status, data);
            rdma_ack_cm_event(raw);
            copy
        };
        Ok(match kind {
            RDMA_CM_EVENT_ADDR_RESOLVED
            | RDMA_CM_EVENT_ROUTE_RESOLVED
            | RDMA_CM_EVENT_TIMEWAIT_EXIT => Event::Progress,
            RDMA_CM_EVENT_ESTABLISHED => Event::Accepted(data),
            RDMA_CM_EVENT_CONNECT_RESPONSE => Event::Replied(data),
            RDMA_CM_EVENT_REJECTED => Event::Rejected { reason, data },
            RDMA_CM_EVENT_DISCONNECTED => Event::Disconnected,
            _ => Event::Failed(format!("RDMA CM event {kind}, status {reason}")),
        })
    }
}

impl Drop for RdmaCm {
    fn drop(&mut self) {
        // SAFETY: Both were made by `resolve`, and each event has been acknowledged.
        unsafe {
            if !self.id.is_null() {
                rdma_destroy_id(self.id);
            }
            rdma_destroy_event_channel(self.channel);
        }
    }
}
