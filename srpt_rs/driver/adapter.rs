// SPDX-License-Identifier: GPL-2.0

//! An RDMA device, and its shared receive queue.

use crate::{
    engine::budget::{
        Charge,
        SharedBudget, //
    },
    parameters,
    proto::name::{
        Escaped,
        PortId, //
    },
    rdma::{
        Device,
        ReceivePool,
        Transport, //
    },
    sys::runtime::Kernel, //
};
use core::fmt;
use kernel::{
    prelude::*,
    sync::Arc, //
};

/// The most open channels on one port.
pub(super) const MAX_PORT_CHANNELS: u16 = 4096;

pub(super) struct Adapter {
    pub(super) device: Device,
}

impl fmt::Display for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(self.device.name().as_bytes()).fmt(f)
    }
}

/// Receive buffers, and the memory that they count for.
pub(super) struct Receives {
    pub(super) pool: Arc<ReceivePool>,
    pub(super) _charge: Charge<Kernel>,
}

impl Adapter {
    /// The GID that names a port.
    pub(super) fn gid(&self, port: u32) -> Option<PortId> {
        self.device.gid(port, 0).map(PortId)
    }

    /// Makes a shared receive queue. It lasts for as long as a channel uses it.
    pub(super) fn new_shared_receives(
        &self,
        port: u32,
        budget: &SharedBudget<Kernel>,
    ) -> Result<Arc<Receives>> {
        // iWARP does not report when a queue pair has stopped taking shared buffers.
        if self.device.transport(port) == Transport::Iwarp {
            return Err(ENOTSUPP);
        }
        let count = parameters::SHARED_RECEIVES.get();
        let len = parameters::max_request_len();
        let receives = Receives {
            _charge: Charge::new(budget, ReceivePool::footprint(count as usize, len, 0))?,
            pool: ReceivePool::shared(&self.device, count, len)?,
        };
        Ok(Arc::new(receives, GFP_KERNEL)?)
    }
}
