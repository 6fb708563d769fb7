// SPDX-License-Identifier: GPL-2.0

//! The driver as the IB core sees it: each device gets an IB CM listener and discovery agents.

use super::{
    adapter::{
        Adapter,
        MAX_PORT_CHANNELS, //
    },
    settings::DEFAULT_MAX_RDMA_LEN,
    Driver, //
};
use crate::{
    compat::prelude::*,
    engine::Cause,
    parameters,
    proto::{
        discovery,
        Guid,
        IoController, //
    },
    rdma::{
        self,
        Agent,
        Device,
        Listener,
        Transport, //
    },
    sys::log::log, //
};
use kernel::sync::Arc;

/// What lets initiators find and reach an adapter.
pub(crate) struct Attachment {
    adapter: Arc<Adapter>,
    listener: Option<Listener>,
    agents: KVec<Agent>,
}

impl rdma::Client for Driver {
    const NAME: &'static CStr = c"srpt_rs";

    type Attachment = Attachment;

    /// The RDMA CM serves a device whatever else fails, so a listener or an agent that cannot be
    /// started warrants only a warning.
    fn attach(this: &Arc<Self>, device: Device) -> Result<Attachment> {
        let guid = Guid(device.identity().node_guid);
        let mut agents = KVec::with_capacity(device.ports().count(), GFP_KERNEL)?;
        let adapter = Arc::new(
            Adapter::new(device, &this.target.budgets.channels)?,
            GFP_KERNEL,
        )?;
        parameters::offer_service_guid(guid);
        let discovery = Discovery {
            driver: this.clone(),
            adapter: adapter.clone(),
        };
        let discovery = Arc::new(discovery, GFP_KERNEL)?;
        this.adapters.insert(&adapter)?;
        for group in this.groups.iter() {
            // This also binds the group's port to the adapter's.
            adapter.check_send_queue(&group);
            adapter.check_srq(&group);
        }

        let listener = listen(this, &adapter);
        let (device, name) = (&adapter.device, &*adapter);
        for port in device.ports().filter(|&port| device.has_mads(port)) {
            let started = discovery.start_agent(port);
            if let Err(error) = started.and_then(|agent| Ok(agents.push_within_capacity(agent)?)) {
                log!(pr_warn, "{name}/{port}: initiators cannot discover this port ({error:?}), as on some adapters that have SR-IOV on; they can still log in with the lines of add_target");
            }
        }
        Ok(Attachment {
            adapter,
            listener,
            agents,
        })
    }

    fn detach(&self, attachment: Attachment) {
        let adapter = attachment.adapter;
        self.adapters.remove(&adapter);
        drop((attachment.listener, attachment.agents));
        self.target.close_channels(Cause::DeviceRemoved, |channel| {
            channel.ends.device.is(&adapter.device)
        });
        self.disconnections.lock().give_up_on(&adapter.device);
        self.groups
            .iter()
            .for_each(|group| group.port().unbind(&adapter));
    }
}

/// Listens through the IB CM, if the adapter has one.
fn listen(driver: &Arc<Driver>, adapter: &Adapter) -> Option<Listener> {
    let device = &adapter.device;
    if !device.ports().any(|port| device.has_ib_cm(port)) {
        return None;
    }
    let service = parameters::service_guid().0;
    let listener = Listener::on_service(device, service, driver.clone());
    // The IB CM reserves IDs that begin with 02h, as one made from a MAC address may. That is worth
    // a warning only on InfiniBand.
    let has_infiniband = device
        .ports()
        .any(|p| device.transport(p) == Transport::InfiniBand);
    if let (Err(error), true) = (&listener, has_infiniband) {
        log!(pr_warn, "{adapter}: the IB CM cannot listen on {service:#018x} ({error:?}); set srpt_service_guid");
    }
    listener.ok()
}

/// Answers the device management datagrams of an adapter's ports.
struct Discovery {
    driver: Arc<Driver>,
    adapter: Arc<Adapter>,
}

impl Discovery {
    fn start_agent(self: &Arc<Self>, port: u32) -> Result<Agent> {
        let (device, class) = (
            &self.adapter.device,
            (discovery::CLASS, discovery::CLASS_VERSION),
        );
        let mut agent = Agent::new(device, port, class, &discovery::METHODS, self.clone())?;
        agent.advertise_device_management()?;
        Ok(agent)
    }
}

impl rdma::Responder for Discovery {
    fn respond(&self, port: u32, request: &[u8]) -> Option<[u8; discovery::MAD_LEN]> {
        let device = &self.adapter.device;
        let rdma_len = self
            .driver
            .groups
            .iter()
            .filter(|group| {
                group.port().is_served_by(&self.adapter, port) && group.members.is_enabled()
            })
            .map(|group| group.settings.max_rdma_len())
            .max();
        let identity = device.identity();
        let controller = IoController {
            is_present: rdma_len.is_some(),
            guid: parameters::service_guid(),
            vendor: identity.vendor,
            device: identity.part,
            version: identity.version as u16,
            channels: MAX_PORT_CHANNELS,
            credits: self.adapter.credits,
            read_depth: device.read_depth(),
            request_len: parameters::max_request_len(),
            rdma_len: rdma_len.unwrap_or(DEFAULT_MAX_RDMA_LEN),
        };
        controller.answer(request)
    }
}
