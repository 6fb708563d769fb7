// SPDX-License-Identifier: GPL-2.0

//! A reliable queue pair, with its completion queue and message buffers.

use super::{created, rdma_cm::RdmaCm, readable, status, Access, Device, Region};
use anyhow::Result;
use rdma_mummy_sys::{ibv_qp_attr_mask as Mask, ibv_qp_state::*, *};
use std::{collections::VecDeque, mem, os::fd::RawFd, ptr, rc::Rc, time::Duration};

const RECEIVE_SIZE: usize = 512;
/// The work request ID of everything on the send queue. A receive's is its slot.
const SEND: u64 = u64::MAX;
/// Has a peer that finds no receive posted try again after 41 ms.
const RNR_TIMER: u8 = 24;

/// How many entries each queue has, and how many bytes there are for sends.
#[derive(Clone, Copy)]
pub struct Depth(usize, usize);

impl Depth {
    /// More than a target grants credits for.
    pub const FULL: Self = Self(192, 64 << 10);
    /// Enough for one short command at a time, on each of thousands of connections.
    pub const LEAST: Self = Self(2, 1 << 10);
}

/// Which messages raise a completion event.
#[derive(Clone, Copy, PartialEq)]
pub enum Notify {
    All,
    Solicited,
}

/// An RDMA operation on the peer's memory.
#[derive(Clone, Copy, Debug)]
pub enum Remote {
    Read,
    Write,
}

pub(super) struct Queue {
    channel: *mut ibv_comp_channel,
    completions: *mut ibv_cq,
    pair: *mut ibv_qp,
    /// The receive slots, then the space for sends. This also keeps the device open.
    buffers: Region,
    depth: usize,
    send_offset: usize,
    receiving: bool,
    pub notify: Notify,
    /// Work on the send queue that has not completed.
    pub sending: usize,
    pub inbox: VecDeque<Vec<u8>>,
    /// The status of the first completion that failed.
    pub error: Option<u32>,
}

impl Queue {
    /// Makes the pair through `id` if there is one, so that the RDMA CM moves it between states.
    pub fn new(device: &Rc<Device>, id: Option<*mut rdma_cm_id>, depth: Depth) -> Result<Self> {
        let Depth(depth, send_space) = depth;
        let mut queue = Self {
            channel: ptr::null_mut(),
            completions: ptr::null_mut(),
            pair: ptr::null_mut(),
            buffers: Region::new(device, depth * RECEIVE_SIZE + send_space, Access::None)?,
            depth,
            send_offset: 0,
            receiving: false,
            notify: Notify::All,
            sending: 0,
            inbox: VecDeque::new(),
            error: None,
        };
        // SAFETY: Each call gets objects that are checked and alive, and `drop` destroys them in
        // reverse. Zero is a value of `ibv_qp_init_attr`. The caller's `id` is alive.
        unsafe {
            let channel = ibv_create_comp_channel(device.context);
            queue.channel = created(channel, "ibv_create_comp_channel")?;
            let entries = 2 * depth as i32;
            let completions = ibv_create_cq(device.context, entries, ptr::null_mut(), channel, 0);
            queue.completions = created(completions, "ibv_create_cq")?;

            let mut wanted: ibv_qp_init_attr = mem::zeroed();
            wanted.qp_type = ibv_qp_type::IBV_QPT_RC;
            wanted.sq_sig_all = 1;
            (wanted.send_cq, wanted.recv_cq) = (completions, completions);
            (wanted.cap.max_send_wr, wanted.cap.max_recv_wr) = (depth as u32, depth as u32);
            (wanted.cap.max_send_sge, wanted.cap.max_recv_sge) = (1, 1);
            queue.pair = match id {
                Some(id) => {
                    let result = rdma_create_qp(id, device.domain, &mut wanted);
                    status(result, "rdma_create_qp")?;
                    (*id).qp
                }
                None => created(ibv_create_qp(device.domain, &mut wanted), "ibv_create_qp")?,
            };
        }
        Ok(queue)
    }

    pub fn number(&self) -> u32 {
        // SAFETY: The pair lives as long as `self`.
        unsafe { (*self.pair).qp_num }
    }

    pub fn file(&self) -> RawFd {
        // SAFETY: The channel lives as long as `self`.
        unsafe { (*self.channel).fd }
    }

    fn modify(&self, state: u32, mask: Mask, fill: impl FnOnce(&mut ibv_qp_attr)) -> Result<()> {
        // SAFETY: Zero is a value of this plain C structure.
        let mut attributes: ibv_qp_attr = unsafe { mem::zeroed() };
        attributes.qp_state = state;
        fill(&mut attributes);
        let mask = (mask | Mask::IBV_QP_STATE).0 as i32;
        // SAFETY: The pair is alive.
        let result = unsafe { ibv_modify_qp(self.pair, &mut attributes, mask) };
        status(result, "ibv_modify_qp")
    }

    /// Takes a pair that the RDMA CM does not manage to `state`, as that says.
    pub fn advance(&self, cm: &RdmaCm, state: u32) -> Result<()> {
        let (attributes, mask) = cm.attributes_for(state)?;
        self.modify(state, Mask(mask as u32), |qp| *qp = attributes)
    }

    /// The RDMA CM leaves the timer at its longest, 655 ms.
    pub fn shorten_rnr_timer(&self) -> Result<()> {
        self.modify(IBV_QPS_RTS, Mask::IBV_QP_MIN_RNR_TIMER, |qp| {
            qp.min_rnr_timer = RNR_TIMER
        })
    }

    /// Has the pair drop every packet from now on.
    pub fn break_down(&self) -> Result<()> {
        self.modify(IBV_QPS_ERR, Mask(0), |_| ())
    }

    /// Posts every receive, and from now on reposts each as it completes.
    pub fn start_receiving(&mut self) -> Result<()> {
        if mem::replace(&mut self.receiving, true) {
            return Ok(());
        }
        (0..self.depth).try_for_each(|slot| self.post_receive(slot))
    }

    /// Before [`Self::start_receiving`], lets one IU in. It must arrive before the next call.
    pub fn admit_one(&self) -> Result<()> {
        self.post_receive(0)
    }

    fn post_receive(&self, slot: usize) -> Result<()> {
        let mut element = self.buffers.element(slot * RECEIVE_SIZE, RECEIVE_SIZE);
        let mut request = ibv_recv_wr {
            wr_id: slot as u64,
            next: ptr::null_mut(),
            sg_list: &mut element,
            num_sge: 1,
        };
        // SAFETY: The request is copied by the call, and the buffer outlives the pair.
        let result = unsafe { ibv_post_recv(self.pair, &mut request, &mut ptr::null_mut()) };
        status(result, "ibv_post_recv")
    }

    /// Space is reused only once the send queue is empty.
    pub fn has_room(&self, len: usize) -> bool {
        let space = self.buffers.size() - self.depth * RECEIVE_SIZE;
        self.sending == 0 || (self.sending < self.depth && self.send_offset + len <= space)
    }

    /// Sends `bytes`, or with `remote` reads or writes as many at an address under a key.
    pub fn post(&mut self, bytes: &[u8], remote: Option<(Remote, u64, u32)>) -> Result<()> {
        if self.sending == 0 {
            self.send_offset = 0;
        }
        let offset = self.depth * RECEIVE_SIZE + self.send_offset;
        self.buffers.write(offset, bytes);
        let mut element = self.buffers.element(offset, bytes.len());
        // SAFETY: Zero is a value of this plain C structure.
        let mut request: ibv_send_wr = unsafe { mem::zeroed() };
        request.wr_id = SEND;
        request.sg_list = &mut element;
        request.num_sge = i32::from(!bytes.is_empty());
        request.opcode = ibv_wr_opcode::IBV_WR_SEND;
        if let Some((operation, remote_addr, rkey)) = remote {
            request.wr.rdma = rdma_t { remote_addr, rkey };
            request.opcode = match operation {
                Remote::Read => ibv_wr_opcode::IBV_WR_RDMA_READ,
                Remote::Write => ibv_wr_opcode::IBV_WR_RDMA_WRITE,
            };
        }
        // SAFETY: The request is copied by the call, and the buffer outlives the pair.
        let result = unsafe { ibv_post_send(self.pair, &mut request, &mut ptr::null_mut()) };
        status(result, "ibv_post_send")?;
        self.sending += 1;
        self.send_offset += bytes.len();
        Ok(())
    }

    /// Handles every completion there is, and tells whether there was one.
    pub fn poll(&mut self) -> bool {
        let mut any = false;
        // SAFETY: Zero is a value of this plain C structure.
        let mut done: ibv_wc = unsafe { mem::zeroed() };
        // SAFETY: The completion queue is alive, and `done` has room for one entry.
        while unsafe { ibv_poll_cq(self.completions, 1, &mut done) } == 1 {
            any = true;
            self.sending -= usize::from(done.wr_id == SEND);
            if done.status != ibv_wc_status::IBV_WC_SUCCESS {
                self.error.get_or_insert(done.status);
            } else if done.wr_id != SEND {
                let slot = done.wr_id as usize;
                let len = done.byte_len as usize;
                self.inbox
                    .push_back(self.buffers.read(slot * RECEIVE_SIZE, len));
                if self.receiving {
                    // This fails only on a broken pair, which the next completion reports.
                    let _ = self.post_receive(slot);
                }
            }
        }
        any
    }

    pub fn arm(&self) -> Result<()> {
        let solicited_only = i32::from(self.notify == Notify::Solicited);
        // SAFETY: The completion queue is alive.
        let result = unsafe { ibv_req_notify_cq(self.completions, solicited_only) };
        status(result, "ibv_req_notify_cq")
    }

    /// Consumes a completion event if one comes within `patience`.
    pub fn take_event(&self, patience: Duration) -> Result<bool> {
        if readable([self.file()], patience) == [false] {
            return Ok(false);
        }
        // SAFETY: The channel is alive and serves only `self.completions`.
        unsafe {
            let result = ibv_get_cq_event(self.channel, &mut ptr::null_mut(), &mut ptr::null_mut());
            status(result, "ibv_get_cq_event")?;
            ibv_ack_cq_events(self.completions, 1);
        }
        Ok(true)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: Each is null or was made by `new`, and each event has been acknowledged.
        unsafe {
            if !self.pair.is_null() {
                ibv_destroy_qp(self.pair);
            }
            if !self.completions.is_null() {
                ibv_destroy_cq(self.completions);
            }
            if !self.channel.is_null() {
                ibv_destroy_comp_channel(self.channel);
            }
        }
    }
}
