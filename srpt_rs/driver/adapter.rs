// SPDX-License-Identifier: GPL-2.0

//! An RDMA device, what it allows of the settings, and its shared receive queue.

use super::group::{
    Group,
    Path,
    Setting, //
};
use crate::{
    engine::{
        budget::{
            Charge,
            SharedBudget, //
        },
        sizing::{
            QueueLimits,
            USEFUL_SEND_DEPTH, //
        }, //
    },
    parameters,
    proto::{
        name::{
            Escaped,
            PortId, //
        },
        CREDITS, //
    },
    rdma::{
        Device,
        ReceiveLayout,
        ReceivePool,
        Transport, //
    },
    sys::{
        log::log,
        runtime::Kernel, //
    }, //
};
use core::fmt;
use kernel::{
    prelude::*,
    sync::{
        atomic::{
            AtomicFlag,
            Relaxed, //
        },
        Arc, //
    }, //
};

/// The most open channels on one port.
pub(super) const MAX_PORT_CHANNELS: u16 = 4096;

/// Stands for an adapter without keeping it from being removed.
#[derive(Clone)]
pub(super) struct Presence(Arc<AtomicFlag>);

impl Presence {
    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(super) fn lasts(&self) -> bool {
        self.0.load(Relaxed)
    }
}

pub(super) struct Adapter {
    pub(super) device: Device,
    pub(super) presence: Presence,
    /// The request limit of its channels.
    pub(super) credits: u16,
}

impl Drop for Adapter {
    fn drop(&mut self) {
        self.presence.0.store(false, Relaxed);
    }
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

fn queue_limits(device: &Device) -> QueueLimits {
    let limits = device.limits();
    QueueLimits {
        sends: limits.send_depth,
        receives: limits.receive_depth,
        shared_receives: limits.shared_receives,
        completions: limits.completions,
    }
}

impl Adapter {
    pub(super) fn new(device: Device) -> Result<Self> {
        let name = device.name();
        let name = Escaped(name.as_bytes());
        let Some(credits) = queue_limits(&device).credits() else {
            log!(pr_warn, "{name} is not used: its queues are too short");
            return Err(ENOTSUPP);
        };
        if usize::from(credits) < CREDITS {
            log!(
                pr_notice,
                "{name}: channels get {credits} credits, which is all that its queues hold"
            );
        }
        Ok(Self {
            device,
            presence: Presence(Arc::new(AtomicFlag::new(true), GFP_KERNEL)?),
            credits,
        })
    }

    /// The GID that a port has now.
    pub(super) fn gid(&self, port: u32) -> Option<PortId> {
        self.device.gid(port, 0).map(PortId)
    }

    /// The number of entries in the send queue of a channel of `group`.
    pub(super) fn send_depth(&self, group: &Group) -> u32 {
        queue_limits(&self.device).send_depth(group.get(Setting::SendQueueLen))
    }

    /// The number of buffers in a shared receive queue, and what keeps it from having more.
    fn shared_receives(&self, port: u32, budget: &SharedBudget<Kernel>) -> (u32, &'static str) {
        let allowed = match self.device.transport(port) {
            // iWARP does not report when a queue pair has stopped taking shared buffers.
            Transport::Iwarp => 0,
            _ => queue_limits(&self.device).shared_receives(parameters::SHARED_RECEIVES.get()),
        };
        // The other half of the budget is for the channels that are to use the queue.
        match Self::shared_layout(allowed).count_within(budget.limit() / 2) {
            affordable if affordable < allowed => (affordable, "the machine's memory"),
            _ => (allowed, "the device"),
        }
    }

    fn shared_layout(count: u32) -> ReceiveLayout {
        ReceiveLayout::new(count, parameters::max_request_len(), None)
    }

    /// Makes a shared receive queue, if there can be one. It lasts for as long as a channel uses it.
    pub(super) fn new_shared_receives(
        &self,
        port: u32,
        budget: &SharedBudget<Kernel>,
    ) -> Result<Option<Arc<Receives>>> {
        let (count @ 1.., _) = self.shared_receives(port, budget) else {
            return Ok(None);
        };
        let layout = Self::shared_layout(count);
        let receives = Receives {
            _charge: Charge::new(budget, layout.footprint())?,
            pool: ReceivePool::shared(&self.device, layout)?,
        };
        Ok(Some(Arc::new(receives, GFP_KERNEL)?))
    }

    /// Logs it if a port of this adapter serves `group`, and cannot do what `setting` asks.
    ///
    /// `budget` is the machine's budget for channels.
    pub(super) fn explain_cut(
        &self,
        group: &Group,
        setting: Setting,
        budget: &SharedBudget<Kernel>,
    ) {
        let Some(port) = group.port().ports_on(self).next() else {
            return;
        };
        let (path, wanted) = (Path(group), group.get(setting));
        match setting {
            Setting::SendQueueLen if self.send_depth(group) < wanted.min(USEFUL_SEND_DEPTH) => log!(
                pr_notice,
                "{path}: srp_sq_size is cut to {} on {self}, because the device allows no more",
                self.send_depth(group)
            ),
            Setting::UseSrq if wanted != 0 => match self.shared_receives(port, budget) {
                (0, limit) => log!(
                    pr_notice,
                    "{path}: use_srq has no effect on {self}, because {limit} allows no shared receive queue"
                ),
                (count, limit) if count < parameters::SHARED_RECEIVES.get() => log!(
                    pr_notice,
                    "{path}: srpt_srq_size is cut to {count} on {self}, because {limit} allows no more"
                ),
                _ => {}
            },
            _ => {}
        }
    }
}
