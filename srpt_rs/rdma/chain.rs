// SPDX-License-Identifier: GPL-2.0

//! Work requests that are built up to be posted with one call.

use super::{
    fault,
    queue_pair::QueuePair, //
};
use crate::bindings;
use core::ptr;
use kernel::{
    error::to_result,
    prelude::*, //
};

const REQUESTS: usize = 64;
const SGES: usize = 144;

/// Each kind of request begins with an `ib_send_wr`.
#[repr(C)]
union WorkRequest {
    send: bindings::ib_send_wr,
    rdma: bindings::ib_rdma_wr,
    register: bindings::ib_reg_wr,
}

/// What a work request does.
pub(super) enum Operation {
    Send {
        solicited: bool,
    },
    Rdma {
        opcode: bindings::ib_wr_opcode,
        address: u64,
        key: u32,
    },
    /// Makes a region the sink of a read.
    Register {
        region: *mut bindings::ib_mr,
        key: u32,
    },
}

/// # Invariants
///
/// Neither vector is ever reallocated, and the SGEs of each request are in `sges`.
pub(super) struct Chain {
    requests: KVec<WorkRequest>,
    sges: KVec<bindings::ib_sge>,
    /// How many of `sges` belong to requests; the rest are for the next one.
    taken: usize,
}

// SAFETY: The pointers in the requests are only followed in `post`, whose caller vouches for them.
unsafe impl Send for Chain {}

impl Chain {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            requests: KVec::with_capacity(REQUESTS, GFP_KERNEL)?,
            sges: KVec::with_capacity(SGES, GFP_KERNEL)?,
            taken: 0,
        })
    }

    /// Whether a registration and a request with the most SGEs might not fit.
    pub(super) fn is_full(&self) -> bool {
        self.requests.len() > REQUESTS - 2
            || self.sges.len() > const { SGES - QueuePair::MAX_SGES as usize }
    }

    /// Adds an SGE to the next request.
    pub(super) fn add_sge(&mut self, sge: bindings::ib_sge) -> Result {
        Ok(self.sges.push_within_capacity(sge)?)
    }

    /// The SGEs of the next request.
    pub(super) fn pending_sges(&self) -> &[bindings::ib_sge] {
        self.sges.get(self.taken..).unwrap_or_default()
    }

    pub(super) fn discard_sges(&mut self) {
        self.sges.truncate(self.taken);
    }

    /// Adds a request, and returns its position.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        operation: Operation,
        cqe: *mut bindings::ib_cqe,
    ) -> Result<usize> {
        // WORKAROUND(empty-sge-list): `irdma_uk_rdma_write()` uses the first SGE of any list that
        // is not null, even when `num_sge` is zero.
        let sg_list = match self.pending_sges() {
            [] => ptr::null_mut(),
            sges => sges.as_ptr().cast_mut(),
        };
        // WORKAROUND(invalidate-key): Most iWARP drivers invalidate the key of a read's SGE, but
        // `erdma_push_one_sqe()` takes it from the request.
        let invalidated = |opcode| match self.pending_sges() {
            [sink] if opcode == bindings::IB_WR_RDMA_READ_WITH_INV => sink.lkey,
            _ => 0,
        };
        let header = |opcode, send_flags| bindings::ib_send_wr {
            __bindgen_anon_1: bindings::ib_send_wr__bindgen_ty_1 { wr_cqe: cqe },
            ex: bindings::ib_send_wr__bindgen_ty_2 {
                invalidate_rkey: invalidated(opcode),
            },
            sg_list,
            num_sge: self.pending_sges().len() as c_int,
            opcode,
            send_flags: send_flags as c_int,
            ..Default::default()
        };
        let request = match operation {
            Operation::Send { solicited } => WorkRequest {
                send: header(
                    bindings::IB_WR_SEND,
                    if solicited {
                        bindings::IB_SEND_SOLICITED
                    } else {
                        0
                    },
                ),
            },
            Operation::Rdma {
                opcode,
                address,
                key,
            } => WorkRequest {
                rdma: bindings::ib_rdma_wr {
                    wr: header(opcode, 0),
                    remote_addr: address,
                    rkey: key,
                },
            },
            Operation::Register { region, key } => WorkRequest {
                register: bindings::ib_reg_wr {
                    wr: header(bindings::IB_WR_REG_MR, 0),
                    mr: region,
                    key,
                    access: (bindings::IB_ACCESS_LOCAL_WRITE | bindings::IB_ACCESS_REMOTE_WRITE)
                        as c_int,
                },
            },
        };
        let position = self.requests.len();
        self.requests
            .spare_capacity_mut()
            .first_mut()
            .ok_or(EINVAL)?
            .write(request);
        // SAFETY: The next element has just been written. `push_within_capacity` would copy it twice.
        unsafe { self.requests.inc_len(1) };
        self.taken = self.sges.len();
        Ok(position)
    }

    /// Asks for a completion of the request at `position`.
    pub(super) fn signal(&mut self, position: usize) -> Result {
        let request = self.requests.get_mut(position).ok_or(EINVAL)?;
        // SAFETY: Every member begins with `send`.
        unsafe { request.send.send_flags |= bindings::IB_SEND_SIGNALED as c_int };
        Ok(())
    }

    /// Posts the requests and empties the chain. After an error, some may have been posted.
    ///
    /// # Safety
    ///
    /// The memory, regions and completion entries in the requests belong with `qp`, and are left
    /// to it until they complete or it is dropped.
    pub(super) unsafe fn post(&mut self, qp: &QueuePair) -> Result {
        let mut first = ptr::null_mut();
        for request in self.requests.iter_mut().rev() {
            request.send.next = first;
            first = ptr::from_mut(request).cast();
        }
        if first.is_null() {
            return Ok(());
        }
        let result = fault::point()
            // SAFETY: By the invariant and the requirements. The driver copies the requests.
            .and_then(|()| to_result(unsafe { bindings::ib_post_send(qp.as_raw(), first) }));
        self.requests.clear();
        self.sges.clear();
        self.taken = 0;
        result
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_chain)]
mod tests {
    use super::*;

    const EMPTY_WRITE: Operation = Operation::Rdma {
        opcode: bindings::IB_WR_RDMA_WRITE,
        address: 0,
        key: 0,
    };

    fn header(chain: &Chain, position: usize) -> Result<bindings::ib_send_wr> {
        let request = chain.requests.get(position).ok_or(EINVAL)?;
        // SAFETY: Every member begins with `send`.
        Ok(unsafe { request.send })
    }

    #[test]
    fn a_request_without_sges_has_no_list() -> Result {
        let mut chain = Chain::new()?;
        chain.add_sge(Default::default())?;
        let send = chain.add(Operation::Send { solicited: false }, ptr::null_mut())?;
        let write = chain.add(EMPTY_WRITE, ptr::null_mut())?;
        let (send, write) = (header(&chain, send)?, header(&chain, write)?);
        assert!(send.num_sge == 1 && send.sg_list.cast_const() == chain.sges.as_ptr());
        assert!(write.num_sge == 0 && write.sg_list.is_null());
        Ok(())
    }

    #[test]
    fn signalling_keeps_the_other_flags() -> Result {
        let mut chain = Chain::new()?;
        let position = chain.add(Operation::Send { solicited: true }, ptr::null_mut())?;
        chain.signal(position)?;
        let both = bindings::IB_SEND_SOLICITED | bindings::IB_SEND_SIGNALED;
        assert_eq!(header(&chain, position)?.send_flags, both as c_int);
        Ok(())
    }

    #[test]
    fn a_chain_that_is_not_full_takes_the_largest_operation() -> Result {
        for sges in 0..=QueuePair::MAX_SGES {
            let mut chain = Chain::new()?;
            chain.add_sge(Default::default())?;
            chain.add(EMPTY_WRITE, ptr::null_mut())?;
            while !chain.is_full() {
                chain.add(EMPTY_WRITE, ptr::null_mut())?;
                (0..sges).try_for_each(|_| chain.add_sge(Default::default()))?;
                chain.add(EMPTY_WRITE, ptr::null_mut())?;
            }
        }
        Ok(())
    }
}
