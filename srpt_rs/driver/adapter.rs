// SPDX-License-Identifier: GPL-2.0

//! An RDMA device, what it allows of the settings, and its shared receive queue.

use super::group::{
    Group,
    Path, //
};
use crate::{
    base::{
        Budget,
        Charge,
        Escaped,
        Keyed, //
    },
    engine::{
        QueueLimits,
        USEFUL_SEND_DEPTH, //
    },
    parameters,
    proto::{
        PortId,
        CREDITS, //
    },
    rdma::{
        Device,
        ReceiveLayout,
        ReceivePool,
        Transport, //
    },
    sys::{
        lock::{
            new_lock,
            Mutex, //
        },
        log::log, //
    }, //
};
use core::fmt;
use kernel::{
    prelude::*,
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        Arc, //
    }, //
};

/// The most open channels on one port.
pub(super) const MAX_PORT_CHANNELS: u16 = 4096;
/// Anybody can have an ACL generated, so those leave a quarter of a port to the administrator's.
const MAX_GENERATED_CHANNELS: usize = MAX_PORT_CHANNELS as usize / 4 * 3;

static NEXT_ID: Atomic<u64> = Atomic::new(0);

pub(super) struct Adapter {
    pub(super) id: u64,
    pub(super) device: Device,
    /// The request limit of its channels.
    pub(super) credits: u16,
    /// For each port, the limit on its open channels, and that on those of generated ACLs.
    channel_limits: KVec<[Arc<Budget>; 2]>,
    /// The machine's budget for the memory of channels.
    budget: Arc<Budget>,
    /// The shared receive queue that new channels get, and how many use it.
    srq: Mutex<Option<(Arc<Receives>, usize)>>,
}

impl Keyed for Adapter {
    type Key = u64;

    fn key(&self) -> &u64 {
        &self.id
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
    pub(super) _charge: Charge,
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
    pub(super) fn new(device: Device, budget: &Arc<Budget>) -> Result<Self> {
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
        let mut channel_limits = KVec::new();
        for _ in device.ports() {
            let all = Budget::new(MAX_PORT_CHANNELS.into(), None)?;
            let generated = Budget::new(MAX_GENERATED_CHANNELS, Some(&all))?;
            channel_limits.push([all, generated], GFP_KERNEL)?;
        }
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            device,
            credits,
            channel_limits,
            budget: budget.clone(),
            srq: new_lock!(None, c"Adapter::srq")?,
        })
    }

    /// The limit in which a channel on `port` counts.
    pub(super) fn channel_limit(&self, port: u32, generated: bool) -> Option<&Arc<Budget>> {
        let index = self.device.ports().position(|other| other == port)?;
        self.channel_limits.get(index)?.get(usize::from(generated))
    }

    /// The GID that a port has now.
    pub(super) fn gid(&self, port: u32) -> Option<PortId> {
        self.device.gid(port, 0).map(PortId)
    }

    /// The number of entries in the send queue of a channel of `group`.
    pub(super) fn send_depth(&self, group: &Group) -> u32 {
        queue_limits(&self.device).send_depth(group.settings.send_queue_len())
    }

    /// The number of buffers in a shared receive queue, and what keeps it from having more.
    fn shared_receives(&self, port: u32) -> (u32, &'static str) {
        let allowed = match self.device.transport(port) {
            // iWARP does not report when a queue pair has stopped taking shared buffers.
            Transport::Iwarp => 0,
            _ => queue_limits(&self.device).shared_receives(parameters::SHARED_RECEIVES.get()),
        };
        // The other half of the budget is for the channels that are to use the queue.
        match Self::shared_layout(allowed).count_within(self.budget.limit() / 2) {
            affordable if affordable < allowed => (affordable, "the machine's memory"),
            _ => (allowed, "the device"),
        }
    }

    fn shared_layout(count: u32) -> ReceiveLayout {
        ReceiveLayout::new(count, parameters::max_request_len(), None)
    }

    /// Gets the shared receive queue, if there can be one. It lasts until each user has put it.
    pub(super) fn get_srq(&self, port: u32) -> Result<Option<Arc<Receives>>> {
        let mut srq = self.srq.lock();
        if let Some((receives, users)) = &mut *srq {
            if !receives.pool.has_failed() {
                *users = users.saturating_add(1);
                return Ok(Some(receives.clone()));
            }
        }
        let (count @ 1.., _) = self.shared_receives(port) else {
            return Ok(None);
        };
        let layout = Self::shared_layout(count);
        let receives = Receives {
            _charge: Charge::new(&self.budget, layout.footprint())?,
            pool: ReceivePool::shared(&self.device, layout)?,
        };
        let receives = Arc::new(receives, GFP_KERNEL)?;
        *srq = Some((receives.clone(), 1));
        Ok(Some(receives))
    }

    /// Does nothing if `receives` is not the queue that new channels get.
    pub(super) fn put_srq(&self, receives: &Arc<Receives>) {
        self.srq.lock().take_if(|(current, users)| {
            *users = users.saturating_sub(Arc::ptr_eq(current, receives).into());
            *users == 0
        });
    }

    /// Logs it if this adapter serves `group`, and cannot do what `srp_sq_size` asks.
    pub(super) fn check_send_queue(&self, group: &Group) {
        let (path, depth) = (Path(group), self.send_depth(group));
        let is_served = group.port().ports_on(self).next().is_some();
        if is_served && depth < group.settings.send_queue_len().min(USEFUL_SEND_DEPTH) {
            log!(pr_notice, "{path}: srp_sq_size is cut to {depth} on {self}, because the device allows no more");
        }
    }

    /// Logs it if this adapter serves `group`, and cannot do what `use_srq` asks.
    pub(super) fn check_srq(&self, group: &Group) {
        let (path, wanted) = (Path(group), group.settings.use_srq() != 0);
        let port = group.port().ports_on(self).next().filter(|_| wanted);
        match port.map(|port| self.shared_receives(port)) {
            Some((0, limit)) => log!(
                pr_notice,
                "{path}: use_srq has no effect on {self}, because {limit} allows no shared receive queue"
            ),
            Some((count, limit)) if count < parameters::SHARED_RECEIVES.get() => log!(
                pr_notice,
                "{path}: srpt_srq_size is cut to {count} on {self}, because {limit} allows no more"
            ),
            _ => {}
        }
    }
}
