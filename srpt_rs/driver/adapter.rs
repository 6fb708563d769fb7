// SPDX-License-Identifier: GPL-2.0

//! An RDMA device: its IB CM listener, its discovery agents and its shared receive queue.

use super::{
    budget::Charge,
    channel::Cause,
    group::Setting,
    login::MAX_PORT_CHANNELS,
    Driver, //
};
use crate::{
    parameters,
    proto::{
        discovery::{
            self,
            Controller, //
        },
        name::{
            Escaped,
            Guid,
            PortId, //
        }, //
    },
    rdma::{
        self,
        Agent,
        Device,
        Link,
        Listener,
        ReceivePool, //
    },
    sys::log::log, //
};
use core::fmt;
use kernel::{
    prelude::*,
    sync::Arc, //
};

pub(super) struct Adapter {
    pub(super) device: Device,
    driver: Arc<Driver>,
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

impl Adapter {
    /// The GID that names a port.
    pub(super) fn gid(&self, port: u32) -> Option<PortId> {
        self.device.gid(port, 0).map(PortId)
    }

    /// Makes a shared receive queue. It lasts for as long as a channel uses it.
    pub(super) fn new_shared_receives(&self, port: u32) -> Result<Arc<Receives>> {
        // iWARP does not report when a queue pair has stopped taking shared buffers.
        if self.device.link(port) == Link::Iwarp {
            return Err(ENOTSUPP);
        }
        let (count, len) = (
            parameters::SHARED_RECEIVES.get(),
            parameters::max_request_len(),
        );
        let bytes = ReceivePool::footprint(count as usize, len, 0);
        let receives = Receives {
            _charge: Charge::new(&self.driver.budgets.channels, bytes)?,
            pool: ReceivePool::shared(&self.device, count, len)?,
        };
        Ok(Arc::new(receives, GFP_KERNEL)?)
    }

    fn start_agent(self: &Arc<Self>, port: u32) -> Result<Agent> {
        let class = (discovery::CLASS, discovery::CLASS_VERSION);
        let mut agent = Agent::new(&self.device, port, class, &discovery::METHODS, self.clone())?;
        agent.advertise_device_management()?;
        Ok(agent)
    }
}

impl rdma::Responder for Adapter {
    fn respond(&self, port: u32, request: &[u8]) -> Option<[u8; discovery::MAD_LEN]> {
        let gid = self.gid(port)?;
        let rdma_len = (self.driver.groups.lock().iter())
            .filter(|group| group.port().name.names_port(gid))
            .map(|group| group.get(Setting::MaxRdmaLen))
            .max();
        let identity = self.device.identity();
        let controller = Controller {
            guid: parameters::service_guid(),
            vendor: identity.vendor,
            device: identity.part,
            version: identity.version as u16,
            channels: MAX_PORT_CHANNELS,
            read_depth: self.device.read_depth(),
            request_len: parameters::max_request_len(),
            rdma_len: rdma_len.unwrap_or(Setting::MaxRdmaLen.default()),
        };
        controller.answer(request)
    }
}

/// What lets initiators find and reach an adapter.
pub(crate) struct Attachment {
    adapter: Arc<Adapter>,
    listener: Option<Listener>,
    agents: KVec<Agent>,
}

impl rdma::Client for Driver {
    const NAME: &'static CStr = c"srpt_rs";

    type Attachment = Attachment;

    /// The RDMA CM serves a device whatever else fails, so the rest only warrants a warning.
    fn attach(this: &Arc<Self>, device: Device) -> Result<Attachment> {
        parameters::offer_service_guid(Guid(device.identity().node_guid));
        let driver = this.clone();
        let adapter = Arc::new(Adapter { device, driver }, GFP_KERNEL)?;
        let (device, name) = (&adapter.device, &*adapter);
        let mut agents = KVec::with_capacity(device.ports().count(), GFP_KERNEL)?;
        this.registry
            .lock()
            .adapters
            .push(adapter.clone(), GFP_KERNEL)?;

        let mut listener = None;
        if device.ports().any(|port| device.has_ib_cm(port)) {
            let service = parameters::service_guid().0;
            listener = Listener::on_service(device, service, this.clone())
                .inspect_err(|error| {
                    // The IB CM reserves IDs that begin with 02h, as those made from a MAC address may.
                    if device.ports().any(|port| device.link(port) == Link::InfiniBand) {
                        log!(pr_warn, "{name}: the IB CM cannot listen on {service:#018x} ({error:?}); set srpt_service_guid");
                    }
                })
                .ok();
        }
        for port in device.ports().filter(|&port| device.has_mads(port)) {
            let started = adapter.start_agent(port);
            if let Err(error) = started.and_then(|agent| Ok(agents.push_within_capacity(agent)?)) {
                log!(
                    pr_warn,
                    "{name}/{port}: initiators cannot discover this port: {error:?}"
                );
            }
        }
        Ok(Attachment {
            adapter,
            listener,
            agents,
        })
    }

    fn detach(&self, attachment: Attachment) {
        let Attachment {
            adapter,
            listener,
            agents,
        } = attachment;
        self.registry
            .lock()
            .adapters
            .retain(|other| !Arc::ptr_eq(other, &adapter));
        drop((listener, agents));
        self.close_channels(Cause::DeviceRemoved, |m| {
            Arc::ptr_eq(&m.channel.adapter, &adapter)
        });
    }
}
