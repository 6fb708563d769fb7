// SPDX-License-Identifier: GPL-2.0

//! The place of a new channel among the others: its ACL, its nexus and the limits (5.1).

use super::{
    next_id,
    Acl,
    Channel,
    Endpoints,
    Nexus,
    PortGroup,
    Target, //
};
use crate::{
    base::{
        Budget,
        Charge, //
    },
    engine::{
        Cause,
        ChannelParams,
        Session, //
    },
    lio::AclName,
    proto::{
        PortId,
        Refusal, //
    },
    sys::prelude::*, //
};

/// A login that is well-formed, and that an ACL has admitted.
pub(crate) struct Admitted<'a> {
    pub(crate) group: &'a Arc<PortGroup>,
    pub(crate) acl: &'a AclName,
    pub(crate) generated: bool,
    pub(crate) initiator: PortId,
    pub(crate) ends: Endpoints,
    /// The limit on the open channels of the port.
    pub(crate) port_limit: &'a Arc<Budget>,
    pub(crate) params: ChannelParams,
}

impl From<Error> for Refusal {
    fn from(_: Error) -> Self {
        Self::NoResources
    }
}

impl Admitted<'_> {
    /// Makes the channel and lists it. Also returns whether its nexus had open channels.
    ///
    /// `confirm` makes sure, with the group locked, that the configuration still admits the login.
    /// The caller then makes the queues without any lock, and has to call [`Channel::start`].
    pub(crate) fn add_channel(
        self,
        target: &Arc<Target>,
        confirm: impl FnOnce() -> Result<(), Refusal>,
        open_session: impl FnOnce() -> Result<Session, Refusal>,
    ) -> Result<(Arc<Channel>, bool), Refusal> {
        let enabled = self.group.enabled.lock();
        if !*enabled {
            return Err(Refusal::GroupDisabled);
        }
        confirm()?;
        let acl = Acl::get(
            target,
            self.group,
            (!self.generated).then(|| self.acl.clone()),
        )?;
        let _no_removal = acl.ended.lock();
        let existing = acl.nexuses.get(&self.initiator);
        let limit = match &existing {
            Some(nexus) => nexus.channel_limit.clone(),
            None => acl.channel_limit()?,
        };
        // A login can take the place of a channel that it replaces, so a full nexus can start anew.
        let replaced = existing
            .as_ref()
            .filter(|_| !self.params.login.multi_channel);
        let take_place = |limit: &Arc<Budget>| {
            let free = Charge::new(limit, 1).ok();
            free.or_else(|| {
                replaced?
                    .channels
                    .iter()
                    .find_map(|old| old.give_up_place(limit))
            })
        };
        let Some(on_port) = take_place(self.port_limit) else {
            return Err(match Charge::new(&limit, 1) {
                Ok(_) => Refusal::PortChannelLimit,
                Err(_) => Refusal::InitiatorChannelLimit,
            });
        };
        let places = [
            on_port,
            take_place(&limit).ok_or(Refusal::InitiatorChannelLimit)?,
        ];

        let had_siblings = existing.as_ref().is_some_and(|nexus| self.join(nexus));
        let id = next_id(&target.last_channel);
        let nexus = match existing {
            Some(nexus) => nexus,
            None => Nexus::new(id, (&acl, self.acl), self.initiator, limit, open_session()?)?,
        };
        let listed = acl.nexuses.insert(&nexus);
        let channel =
            listed.and_then(|()| Channel::add(target, &nexus, id, self.ends, self.params, places));
        drop(nexus.end_if_unused());
        Ok((channel?, had_siblings))
    }

    /// Closes the channels of `nexus` if the login asks for that. Returns whether any was open.
    fn join(&self, nexus: &Nexus) -> bool {
        let had_siblings = nexus.has_open_channels();
        let replaces = !self.params.login.multi_channel;
        if replaces {
            nexus
                .channels
                .iter()
                .for_each(|channel| channel.close(Cause::Relogin));
        }
        if let Some(session) = nexus.session().filter(|_| replaces || !had_siblings) {
            // The nexus is lost, though its last channel has yet to be torn down.
            session.release_reservations();
        }
        had_siblings
    }
}
