// SPDX-License-Identifier: GPL-2.0

//! Login: from a connection request to a channel or a refusal (5.1).
//!
//! Nothing is allocated for an initiator until an ACL has admitted it.

use super::{
    acl,
    adapter::Adapter,
    connect::connect,
    group::{
        Group,
        Path, //
    },
    matching::Match,
    refusals::Refused,
    settings::DEFAULT_MAX_RDMA_LEN,
    Driver, //
};
use crate::{
    base::Escaped,
    engine::ChannelParams,
    parameters,
    proto::{
        ConnectionManager,
        Login,
        LoginParams,
        PortId,
        Refusal, //
    },
    rdma::{
        self,
        ConnectRequest,
        Peer, //
    },
    sys::log::log,
    target::{
        Admitted,
        Endpoints, //
    },
    trace, //
};
use kernel::{
    prelude::*,
    sync::{
        Arc,
        ArcBorrow, //
    }, //
};

impl rdma::Acceptor for Driver {
    fn request(self: ArcBorrow<'_, Self>, request: &mut ConnectRequest<'_>) {
        let manager = match request.peer() {
            Peer::Gid(_) => ConnectionManager::Ib,
            Peer::Address(_) => ConnectionManager::Rdma,
        };
        let login = Login::parse(manager, request.data());
        let adapter = self
            .adapters
            .iter()
            .find(|adapter| request.is_on(&adapter.device));
        let address = request.local_address();
        let is_served = address.is_none_or(|own| self.listen_addresses.lock().includes(own));
        let result = match (&login, &adapter) {
            _ if !is_served => Err(Refusal::AddressNotServed),
            (Err(why), _) => Err(*why),
            (Ok(_), None) => Err(Refusal::PortNotConfigured),
            (Ok(login), Some(adapter)) => log_in(&self.into(), adapter, request, login),
        };
        let Err(why) = result else {
            return;
        };
        let gid = adapter.and_then(|adapter| adapter.gid(request.port()));
        let refused = Refused {
            peer: request.peer(),
            initiator: login.map_or(PortId(0), |login| login.initiator),
            port: gid.unwrap_or(PortId(0)),
            why,
        };
        trace::login(0, refused.initiator, format_args!("refused: {why}"));
        if self.refusal_log.allows() {
            log!(pr_notice, "{refused}");
        }
        self.refusals.lock().add(refused);
        request.reject(&why.rejection(manager.tag(request.data())));
    }
}

/// Makes a channel for a login to `adapter`, and accepts the login.
fn log_in(
    driver: &Arc<Driver>,
    adapter: &Arc<Adapter>,
    request: &mut ConnectRequest<'_>,
    login: &Login,
) -> Result<(), Refusal> {
    let params = login.negotiate(parameters::service_guid(), parameters::max_request_len())?;
    let (port, peer, initiator) = (request.port(), request.peer(), login.initiator);
    let found = Match::find(driver, (adapter, port), peer, initiator)?;
    let Match {
        group,
        name,
        generated,
    } = &found;
    // Doing this whenever their number doubles keeps removed ACLs from adding up.
    let acls = &group.members.acls;
    if !generated && acls.len().is_power_of_two() && acls.get(&Some(name.clone())).is_none() {
        group.prune_acls(&driver.groups);
    }

    let admitted = Admitted {
        group: &group.members,
        acl: name,
        generated: *generated,
        initiator,
        ends: Endpoints {
            device: adapter.device.clone(),
            port,
            peer,
            namespace: request.namespace(),
        },
        port_limit: adapter
            .channel_limit(port, *generated)
            .ok_or(Refusal::PortNotConfigured)?,
        params: channel_params(adapter, group, params),
    };
    let confirm = || match driver.adapters.get(&adapter.id) {
        Some(_) => found.confirm(),
        None => Err(Refusal::PortNotConfigured),
    };
    let open_session = || {
        Group::open_session(group, name, *generated).map_err(|error| match error {
            _ if error == EACCES => Refusal::NoAcl,
            _ if error == EBUSY => Refusal::LunBeingRemoved,
            _ => Refusal::NoResources,
        })
    };
    let (channel, had_siblings) = admitted.add_channel(&driver.target, confirm, open_session)?;
    driver.start_watchdog();
    acl::apply_limit(group, name);

    let acceptance = channel
        .params
        .login
        .acceptance(login.tag, adapter.credits, had_siblings);
    connect(driver, adapter, group, &channel, request, &acceptance)?;
    trace::login(channel.id, initiator, "accepted");
    if driver.target.log.allows() {
        let (id, path, acl) = (channel.id, Path(group), Escaped(name.as_bytes()));
        log!(
            pr_info,
            "channel {id}: {initiator} logged in from {peer} to {path} under ACL {acl}"
        );
    }
    Ok(())
}

fn channel_params(adapter: &Adapter, group: &Group, mut login: LoginParams) -> ChannelParams {
    let settings = &group.settings;
    login.allow_responses_of(settings.max_response_len());
    ChannelParams {
        login,
        credits: adapter.credits,
        // ib_srpt only advertises `srp_max_rdma_size`, and saved configurations have its default. To
        // enforce that would starve a long link, since an initiator serves few reads at once.
        max_rdma_len: match settings.max_rdma_len() {
            DEFAULT_MAX_RDMA_LEN => u32::MAX,
            len => len,
        },
        needs_sync: adapter.device.dma().needs_sync(),
        keepalive: settings.keepalive(),
        use_cred_req: settings.use_cred_req() != 0,
        use_aer: settings.use_aer() != 0,
    }
}
