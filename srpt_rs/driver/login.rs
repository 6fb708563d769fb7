// SPDX-License-Identifier: GPL-2.0

//! Login: from a connection request to a channel or a refusal (5.1).
//!
//! A login runs with the registry locked, so it sees the configuration as of one moment. Nothing
//! is allocated for an initiator until an ACL has admitted it.

use super::{
    adapter::Adapter,
    channel::{
        Cause,
        Channel,
        Site, //
    },
    group::{
        Group,
        Path,
        Setting, //
    },
    nexus::Nexus,
    registry::{
        Member,
        Registry, //
    },
    Driver, //
};
use crate::{
    lio::{
        AclName,
        Session, //
    },
    parameters,
    proto::{
        login::{
            Carrier,
            Login,
            Refusal, //
        },
        name::{
            Escaped,
            Name,
            PortId, //
        }, //
    },
    rdma::{
        self,
        Peer,
        Request, //
    },
    sys::{
        self,
        log::log, //
    },
    trace, //
};
use core::{
    fmt,
    net::Ipv6Addr, //
};
use kernel::{
    prelude::*,
    sync::{
        atomic::Atomic,
        Arc,
        ArcBorrow, //
    }, //
};

/// Linux opens a channel for each CPU at most, and makes do with fewer.
const MAX_ACL_CHANNELS: usize = 256;
pub(super) const MAX_PORT_CHANNELS: u16 = 4096;

/// Where a connection comes from.
#[derive(Clone, Copy)]
pub(super) struct Source(pub(super) Peer);

impl Source {
    /// How well an ACL's name fits an initiator from here; the least is the best.
    fn rank(self, initiator: PortId, port: Name, acl: &[u8]) -> Option<(u8, bool)> {
        let name = Name::of_acl(acl).ok()?;
        let fits = match (name, self.0) {
            (Name::Id(id), _) => id == initiator,
            (Name::Address(address), Peer::Address(from)) => address == from,
            (Name::Address(_), Peer::Gid(_)) => false,
            (Name::Guid(guid), Peer::Gid(from)) => guid == PortId(from).guid(),
            (Name::Guid(guid), Peer::Address(_)) => guid == initiator.guid(),
        };
        // The first two are the only matches that ib_srpt makes, in its order.
        let class = match (port, name, self.0) {
            (Name::Guid(_), Name::Address(_), _) | (Name::Guid(_), Name::Guid(_), Peer::Gid(_)) => {
                0
            }
            (Name::Id(_), Name::Id(_), _) => 1,
            (_, Name::Id(_), _) => 2,
            _ => 3,
        };
        fits.then_some((class, !acl.starts_with(b"0x")))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Peer::Gid(gid) => Ipv6Addr::from_bits(gid).fmt(f),
            Peer::Address(address) => address.fmt(f),
        }
    }
}

/// The record of a refused login. Identifiers that are not known are zero.
pub(super) struct Refused {
    time: i64,
    source: Source,
    initiator: PortId,
    port: PortId,
    why: Refusal,
}

impl Refused {
    pub(super) fn report(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let age = sys::uptime().saturating_sub(self.time);
        write!(
            out,
            "age={age} peer={} initiator={}",
            self.source, self.initiator
        )?;
        writeln!(out, " port={} reason={}", self.port, self.why)
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "refused a login from {} to port {}: {}",
            self.source, self.port, self.why
        )?;
        if self.why == Refusal::NoAcl {
            write!(f, "; to admit it, create the ACL {}", self.initiator)?;
        }
        Ok(())
    }
}

impl rdma::Acceptor for Driver {
    fn request(self: ArcBorrow<'_, Self>, request: &mut Request<'_>) {
        let driver = Arc::from(self);
        let source = Source(request.peer());
        let carrier = match source.0 {
            Peer::Gid(_) => Carrier::IbCm,
            Peer::Address(_) => Carrier::RdmaCm,
        };
        let login = Login::parse(carrier, request.data());

        let mut registry = driver.registry.lock();
        let adapter = registry
            .adapters
            .iter()
            .find(|a| request.is_on(&a.device))
            .cloned();
        let port = adapter
            .as_ref()
            .and_then(|adapter| adapter.gid(request.port()));
        let result = match (&login, adapter, port) {
            (Err(why), ..) => Err(*why),
            (Ok(login), Some(adapter), Some(port)) => {
                driver.log_in(&mut registry, request, login, adapter, port)
            }
            _ => Err(Refusal::PortNotConfigured),
        };
        let Err(why) = result else {
            return;
        };

        let initiator = login.map_or(PortId(0), |login| login.initiator);
        let tag = carrier.tag(request.data());
        let refused = Refused {
            time: sys::uptime(),
            source,
            initiator,
            port: port.unwrap_or(PortId(0)),
            why,
        };
        trace::login(0, initiator, format_args!("refused: {why}"));
        if driver.refusal_log.allows() {
            log!(pr_notice, "{refused}");
        }
        registry.note_refusal(refused);
        request.reject(&why.rejection(tag));
    }
}

impl Driver {
    fn log_in(
        self: &Arc<Self>,
        registry: &mut Registry,
        request: &mut Request<'_>,
        login: &Login,
        adapter: Arc<Adapter>,
        gid: PortId,
    ) -> Result<(), Refusal> {
        let mut terms =
            login.negotiate(parameters::service_guid(), parameters::max_request_len())?;
        let (peer, port) = (Source(request.peer()), request.port());
        let (group, acl) = self.admit(gid, peer, login.initiator)?;
        terms.allow_responses_of(group.get(Setting::MaxResponseLen));

        let in_nexus = |channel: &Channel| {
            channel.nexus.is_under(&group, &acl) && channel.nexus.initiator == login.initiator
        };
        // Channels that this login replaces do not count, or a full nexus could never start anew.
        let staying = || {
            (registry.channels()).filter(|c| c.is_open() && (terms.multi_channel || !in_nexus(c)))
        };
        if staying().filter(|c| c.nexus.is_under(&group, &acl)).count() >= MAX_ACL_CHANNELS {
            return Err(Refusal::InitiatorChannelLimit);
        }
        let on_port = staying().filter(|c| Arc::ptr_eq(&c.adapter, &adapter) && c.port == port);
        if on_port.count() >= MAX_PORT_CHANNELS.into() {
            return Err(Refusal::PortChannelLimit);
        }

        let mut has_siblings = false;
        for sibling in registry.channels().filter(|c| in_nexus(c) && c.is_open()) {
            has_siblings = true;
            if !terms.multi_channel {
                sibling.close(Cause::Relogin);
            }
        }

        let id = registry.next_id();
        let no_resources = |_| Refusal::NoResources;
        registry
            .members
            .reserve(1, GFP_KERNEL)
            .map_err(|_| Refusal::NoResources)?;
        let (nexus, session) = match registry.members.iter().find(|m| in_nexus(&m.channel)) {
            Some(sibling) => (sibling.channel.nexus.clone(), sibling.session.clone()),
            None => self
                .open_nexus(registry, id, &group, &acl, login.initiator)
                .map_err(|error| {
                    if error == EACCES {
                        Refusal::NoAcl
                    } else {
                        Refusal::NoResources
                    }
                })?,
        };
        let shared_receives = (group.get(Setting::UseSrq) != 0)
            .then(|| self.shared_receives(registry, &adapter, port))
            .flatten();
        let site = Site {
            driver: self.clone(),
            adapter,
            port,
            peer,
            nexus,
        };
        let channel = Channel::new(id, site, terms).map_err(no_resources)?;
        let member = Member {
            channel: channel.clone(),
            session: session.clone(),
        };
        registry
            .members
            .push_within_capacity(member)
            .map_err(|_| Refusal::NoResources)?;
        let _ = self.queues.teardown.enqueue(self.clone());

        // From here on, only teardown takes the channel apart.
        let acceptance = terms.acceptance(login.tag, has_siblings);
        channel
            .connect(request, &acceptance, session, shared_receives)
            .map_err(no_resources)?;
        trace::login(id, login.initiator, "accepted");
        if self.channel_log.allows() {
            let (initiator, path, acl) = (login.initiator, Path(&group), Escaped(acl.as_bytes()));
            log!(
                pr_info,
                "channel {id}: {initiator} logged in from {peer} to {path} under ACL {acl}"
            );
        }
        Ok(())
    }

    fn open_nexus(
        &self,
        registry: &Registry,
        id: u64,
        group: &Arc<Group>,
        acl: &AclName,
        initiator: PortId,
    ) -> Result<(Arc<Nexus>, Arc<Session<Self>>)> {
        let budgets = match registry.channels().find(|c| c.nexus.is_under(group, acl)) {
            Some(other) => other.nexus.budgets.clone(),
            None => self.budgets.for_acl()?,
        };
        let nexus = Nexus {
            id,
            group: group.clone(),
            acl: acl.clone(),
            initiator,
            budgets,
            closing: Atomic::new(0),
        };
        let nexus = Arc::new(nexus, GFP_KERNEL)?;
        Ok((
            nexus,
            Arc::new(Group::open_session(group, acl)?, GFP_KERNEL)?,
        ))
    }

    /// The adapter's shared receive queue. Without one, a channel has a queue of its own.
    fn shared_receives(
        &self,
        registry: &Registry,
        adapter: &Arc<Adapter>,
        port: u32,
    ) -> Option<Arc<super::adapter::Receives>> {
        (registry.channels())
            .filter(|channel| Arc::ptr_eq(&channel.adapter, adapter))
            .find_map(|channel| channel.shared_receives())
            .or_else(|| {
                let made = adapter.new_shared_receives(port).inspect_err(|error| {
                    if self.channel_log.allows() {
                        log!(pr_warn, "{}: use_srq has no effect: {error:?}", **adapter);
                    }
                });
                made.ok()
            })
    }

    /// The enabled group on the port `gid`, and its ACL, that best fit an initiator.
    fn admit(
        &self,
        gid: PortId,
        peer: Source,
        initiator: PortId,
    ) -> Result<(Arc<Group>, AclName), Refusal> {
        let mut why = Refusal::PortNotConfigured;
        let mut best = None::<(u8, &Arc<Group>, AclName)>;
        let groups = self.groups.lock();
        for group in groups
            .iter()
            .filter(|group| group.port().name.names_port(gid))
        {
            let found = group.best_acl(|acl| peer.rank(initiator, group.port().name, acl));
            match found {
                Some(_) if !group.is_enabled() => why = Refusal::GroupDisabled,
                Some(((class, _), acl)) if best.as_ref().is_none_or(|best| class < best.0) => {
                    best = Some((class, group, acl));
                }
                None if why == Refusal::PortNotConfigured => why = Refusal::NoAcl,
                _ => {}
            }
        }
        best.map(|(_, group, acl)| (group.clone(), acl)).ok_or(why)
    }
}
