// SPDX-License-Identifier: GPL-2.0

//! The I_T nexus: what the channels between one initiator port and one port group share.

use super::{
    Acl,
    Channel, //
};
use crate::{
    base::{
        Budget,
        Keyed,
        List, //
    },
    engine::Session,
    lio::{
        AclName,
        GroupId,
        SessionId, //
    },
    proto::PortId,
    scsi::{
        lookup::RefusedLuns,
        lun_reuse::KnownUnits,
        unit_attention::Attentions, //
    },
    sys::prelude::*, //
};

/// The ACL is part of a nexus's identity, so that a host which one address admits cannot take
/// over the channels of another by claiming its port identifier.
pub(crate) struct Nexus {
    /// This is the ID of its first channel.
    pub(crate) id: u64,
    pub(crate) acl: Arc<Acl>,
    /// The name of its ACL in the target core, even if that is generated.
    pub(crate) acl_name: AclName,
    pub(crate) initiator: PortId,
    pub(crate) channels: List<Channel>,
    pub(crate) attentions: Attentions,
    pub(crate) known_units: KnownUnits,
    pub(crate) refused_luns: RefusedLuns,
    pub(crate) session_id: SessionId,
    pub(crate) group_id: GroupId,
    pub(super) channel_limit: Arc<Budget>,
    /// Dropping a session sleeps, so it is taken out when the last channel ends.
    session: SpinLock<Option<Arc<Session>>>,
}

impl Keyed for Nexus {
    type Key = PortId;

    fn key(&self) -> &PortId {
        &self.initiator
    }
}

impl Nexus {
    pub(super) fn new(
        id: u64,
        (acl, acl_name): (&Arc<Acl>, &AclName),
        initiator: PortId,
        channel_limit: Arc<Budget>,
        session: Session,
    ) -> Result<Arc<Self>> {
        let nexus = Self {
            id,
            acl: acl.clone(),
            acl_name: acl_name.clone(),
            initiator,
            channels: List::new()?,
            attentions: Attentions::new()?,
            known_units: KnownUnits::new()?,
            refused_luns: RefusedLuns::new(),
            session_id: session.id(),
            group_id: session.group_id(),
            channel_limit,
            session: new_lock!(Some(Arc::new(session, GFP_KERNEL)?), c"Nexus::session")?,
        };
        Ok(Arc::new(nexus, GFP_KERNEL)?)
    }

    /// The session, unless the nexus has ended. Drop it only where sleeping is allowed.
    pub(crate) fn session(&self) -> Option<Arc<Session>> {
        self.session.with(|session| session.clone())
    }

    /// Ends a nexus that has no channel, and returns its session. The caller holds the ACL's lock.
    pub(super) fn end_if_unused(&self) -> Option<Arc<Session>> {
        if !self.channels.is_empty() {
            return None;
        }
        self.acl.nexuses.remove(self);
        self.session.with(Option::take)
    }

    pub(super) fn has_open_channels(&self) -> bool {
        self.channels.any(Channel::is_open)
    }
}
