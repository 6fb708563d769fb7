// SPDX-License-Identifier: GPL-2.0

//! Login: from a connection request to a channel or a refusal (5.1).
//!
//! A login runs with the registry locked, so it sees the configuration as of one moment. Nothing
//! is allocated for an initiator until an ACL has admitted it.

use super::{
    acl::Acl,
    adapter::{
        Adapter,
        Receives,
        MAX_PORT_CHANNELS, //
    },
    channel::{
        Channel,
        Endpoints,
        Task, //
    },
    group::{
        Group,
        Path,
        Setting, //
    },
    nexus::Nexus,
    peer::PeerAddress,
    rations::Rations,
    refusals::Refused,
    registry::{
        Member,
        Registry, //
    },
    Cause,
    Driver, //
};
use crate::{
    lio::Session,
    parameters,
    proto::{
        login::{
            Login,
            LoginParams,
            Refusal, //
        },
        name::{
            Escaped,
            PortId, //
        }, //
    },
    rdma::{
        self,
        ConnectRequest, //
    },
    sys::{
        log::log,
        namespace::NamespaceId, //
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

/// Linux opens a channel for each CPU at most, and makes do with fewer.
const MAX_ACL_CHANNELS: usize = 256;
/// Anybody can have an ACL generated, so those leave a quarter of a port to the administrator's.
const MAX_GENERATED_CHANNELS: usize = MAX_PORT_CHANNELS as usize / 4 * 3;

impl rdma::Acceptor for Driver {
    fn request(self: ArcBorrow<'_, Self>, request: &mut ConnectRequest<'_>) {
        let driver = Arc::from(self);
        let peer = PeerAddress(request.peer());
        let login = Login::parse(peer.connection_manager(), request.data());

        let mut registry = driver.registry.lock();
        let adapter = registry.adapters().find(|a| request.is_on(&a.device));
        let gid = adapter.and_then(|adapter| adapter.gid(request.port()));
        let address = request.local_address();
        let is_served = address.is_none_or(|own| registry.listen_addresses.includes(own));
        let result = match (&login, adapter.cloned()) {
            _ if !is_served => Err(Refusal::AddressNotServed),
            (Err(why), _) => Err(*why),
            (Ok(_), None) => Err(Refusal::PortNotConfigured),
            (Ok(login), Some(adapter)) => log_in(&driver, &mut registry, request, login, adapter),
        };
        if let Err(why) = result {
            let refused = Refused {
                peer,
                initiator: login.map_or(PortId(0), |login| login.initiator),
                port: gid.unwrap_or(PortId(0)),
                why,
            };
            refuse(&driver, &mut registry, request, refused);
        }
    }
}

/// Makes a channel for a login to `adapter`, and accepts the login.
fn log_in(
    driver: &Arc<Driver>,
    registry: &mut Registry,
    request: &mut ConnectRequest<'_>,
    login: &Login,
    adapter: Arc<Adapter>,
) -> Result<(), Refusal> {
    let admitted = Admitted::new(driver, request, login, adapter)?;
    admitted.check_channel_limits(registry)?;
    let had_siblings = admitted.close_replaced_channels(registry);
    let (member, shared_receives) = admitted.register_channel(registry)?;

    // From here on, only teardown takes the channel apart.
    let Member { channel, session } = member;
    let acceptance = admitted
        .params
        .acceptance(login.tag, admitted.adapter.credits, had_siblings);
    let connected = channel.connect(request, &acceptance, session, shared_receives);
    connected.map_err(|_| Refusal::NoResources)?;
    admitted.announce(channel.id);
    Ok(())
}

fn refuse(
    driver: &Driver,
    registry: &mut Registry,
    request: &mut ConnectRequest<'_>,
    refused: Refused,
) {
    let (why, tag) = (
        refused.why,
        refused.peer.connection_manager().tag(request.data()),
    );
    trace::login(0, refused.initiator, format_args!("refused: {why}"));
    if driver.refusal_log.allows() {
        log!(pr_notice, "{refused}");
    }
    registry.refusals().add(refused);
    request.reject(&why.rejection(tag));
}

/// A login that is well-formed, and that an ACL has admitted.
struct Admitted<'a> {
    driver: &'a Arc<Driver>,
    adapter: Arc<Adapter>,
    port: u32,
    peer: PeerAddress,
    initiator: PortId,
    namespace: Option<NamespaceId>,
    acl: Acl,
    params: LoginParams,
}

impl<'a> Admitted<'a> {
    fn new(
        driver: &'a Arc<Driver>,
        request: &ConnectRequest<'_>,
        login: &Login,
        adapter: Arc<Adapter>,
    ) -> Result<Self, Refusal> {
        let mut params =
            login.negotiate(parameters::service_guid(), parameters::max_request_len())?;
        let peer = PeerAddress(request.peer());
        let acl = Acl::find(driver, (&adapter, request.port()), peer, login.initiator)?;
        params.allow_responses_of(acl.group.get(Setting::MaxResponseLen));
        Ok(Self {
            driver,
            adapter,
            port: request.port(),
            peer,
            initiator: login.initiator,
            namespace: request.namespace(),
            acl,
            params,
        })
    }

    fn shares_acl(&self, channel: &Channel) -> bool {
        channel.nexus.acl.is(&self.acl.group, &self.acl.name)
    }

    fn shares_nexus(&self, channel: &Channel) -> bool {
        channel.nexus.initiator == self.initiator && self.shares_acl(channel)
    }

    fn shares_adapter(&self, channel: &Channel) -> bool {
        Arc::ptr_eq(&channel.adapter, &self.adapter)
    }

    fn check_channel_limits(&self, registry: &Registry) -> Result<(), Refusal> {
        // Channels that this login replaces do not count, or a full nexus could never start anew.
        let is_replaced = |c: &Channel| !self.params.multi_channel && self.shares_nexus(c);
        let staying = || {
            registry
                .channels()
                .filter(|c| c.is_open() && !is_replaced(c))
        };
        if staying().filter(|c| self.shares_acl(c)).count() >= MAX_ACL_CHANNELS {
            return Err(Refusal::InitiatorChannelLimit);
        }
        let on_port = || staying().filter(|c| self.shares_adapter(c) && c.port == self.port);
        let generated = on_port().filter(|c| c.nexus.acl.generated);
        if on_port().count() >= MAX_PORT_CHANNELS.into()
            || (self.acl.generated && generated.count() >= MAX_GENERATED_CHANNELS)
        {
            return Err(Refusal::PortChannelLimit);
        }
        Ok(())
    }

    /// Closes the nexus's other channels if the login asks for that. Returns whether it had any.
    fn close_replaced_channels(&self, registry: &Registry) -> bool {
        let mut found = false;
        for sibling in (registry.channels()).filter(|c| self.shares_nexus(c) && c.is_open()) {
            found = true;
            if !self.params.multi_channel {
                sibling.close(Cause::Relogin);
            }
        }
        found
    }

    /// Makes the channel and lists it. Also returns the shared receive queue that it is to use.
    fn register_channel(
        &self,
        registry: &mut Registry,
    ) -> Result<(Member, Option<Arc<Receives>>), Refusal> {
        let id = registry
            .reserve(&self.acl)
            .map_err(|_| Refusal::NoResources)?;
        let (nexus, session) = match self.join_nexus(registry, id) {
            Ok(joined) => joined,
            Err(error) if error == EACCES => return Err(Refusal::NoAcl),
            Err(error) if error == EBUSY => return Err(Refusal::LunBeingRemoved),
            Err(_) => return Err(Refusal::NoResources),
        };
        let shared_receives = self.shared_receives(registry);
        let ends = Endpoints {
            adapter: self.adapter.clone(),
            port: self.port,
            peer: self.peer,
            namespace: self.namespace,
            nexus,
        };
        let (driver, params) = (self.driver.clone(), self.params);
        let channel = self.make_near_adapter(move || Channel::new(driver, id, ends, params));
        let channel = channel.map_err(|_| Refusal::NoResources)?;
        let member = Member { channel, session };
        (registry.insert(member.clone())).map_err(|_| Refusal::NoResources)?;
        self.driver.start_upkeep();
        Ok((member, shared_receives))
    }

    /// The nexus and its session. If there is none yet, it is made with the number `id`.
    fn join_nexus(&self, registry: &Registry, id: u64) -> Result<(Arc<Nexus>, Arc<Session<Task>>)> {
        if let Some(sibling) = registry.members().find(|m| self.shares_nexus(&m.channel)) {
            if !(registry.channels()).any(|c| self.shares_nexus(c) && c.is_open()) {
                // The nexus was lost, though its last channel has yet to be torn down.
                sibling.session.release_reservations();
            }
            return Ok((sibling.channel.nexus.clone(), sibling.session.clone()));
        }
        let memory = match registry
            .channels()
            .find(|c| c.nexus.acl.shares_account_with(&self.acl))
        {
            Some(other) => (other.nexus.budgets.clone(), other.nexus.rations.clone()),
            None => (self.driver.budgets.for_acl()?, Rations::new()?),
        };
        let nexus = Nexus::new(id, self.acl.clone(), self.initiator, memory)?;
        let session = Group::open_session(&self.acl.group, &self.acl.name, self.acl.generated)?;
        Ok((nexus, Arc::new(session, GFP_KERNEL)?))
    }

    /// The adapter's shared receive queue, if the group asks for it and there can be one.
    fn shared_receives(&self, registry: &Registry) -> Option<Arc<Receives>> {
        if self.acl.group.get(Setting::UseSrq) == 0 {
            return None;
        }
        let neighbours = registry.channels().filter(|c| self.shares_adapter(c));
        let mut queues = neighbours.filter_map(|channel| channel.shared_receives());
        if let Some(existing) = queues.find(|queue| !queue.pool.has_failed()) {
            return Some(existing);
        }
        let (adapter, port, budget) = (
            self.adapter.clone(),
            self.port,
            self.driver.budgets.channels.clone(),
        );
        let made = self.make_near_adapter(move || adapter.new_shared_receives(port, &budget));
        made.inspect_err(|error| {
            if self.driver.channel_log.allows() {
                log!(
                    pr_warn,
                    "{}: use_srq has no effect: {error:?}",
                    *self.adapter
                );
            }
        })
        .ok()?
    }

    fn make_near_adapter<T: Send + Unpin + 'static>(
        &self,
        make: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        (self.driver.queues.logins).make_on(self.adapter.device.node(), make)
    }

    fn announce(&self, id: u64) {
        trace::login(id, self.initiator, "accepted");
        if self.driver.channel_log.allows() {
            let (initiator, peer) = (self.initiator, self.peer);
            let (path, acl) = (Path(&self.acl.group), Escaped(self.acl.name.as_bytes()));
            log!(
                pr_info,
                "channel {id}: {initiator} logged in from {peer} to {path} under ACL {acl}"
            );
        }
    }
}
