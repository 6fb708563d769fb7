// SPDX-License-Identifier: GPL-2.0

//! An ACL: the nexuses that share their limits and one set of totals.

use super::{
    Budgets,
    Channel,
    Nexus,
    PortGroup,
    Target, //
};
use crate::{
    base::{
        Budget,
        Keyed,
        List, //
    },
    engine::{
        Counters,
        Engine,
        LunTable,
        Throttle, //
    },
    lio::{
        AclName,
        DeviceId, //
    },
    proto::Lun,
    sys::prelude::*, //
};

/// No administrator's ACL can begin with this. If one took the name of a generated ACL, the target
/// core would leave it all the LUNs which that had.
pub(crate) const GENERATED_PREFIX: &str = "generated.";
/// Linux opens a channel for each CPU at most, and makes do with fewer.
const MAX_CHANNELS: usize = 256;

/// It lasts from its first login for as long as the target core's ACL does.
pub(crate) struct Acl {
    /// One `Acl` without a name stands for all that its group generates, because anybody can have
    /// as many of those as they like.
    pub(crate) name: Option<AclName>,
    pub(crate) nexuses: List<Nexus>,
    pub(crate) budgets: Budgets,
    /// What its channels had counted when they ended, so that no total falls at a reconnection.
    ///
    /// This is also held to add or remove a nexus or a channel.
    pub(super) ended: Mutex<Counters>,
    /// The same for each LUN that any of its channels has used, so that ending one allocates nothing.
    ended_luns: Mutex<LunTable>,
    pub(crate) throttle: Arc<Throttle>,
    channel_limit: Arc<Budget>,
    pub(crate) group: Arc<PortGroup>,
}

impl Keyed for Acl {
    type Key = Option<AclName>;

    fn key(&self) -> &Option<AclName> {
        &self.name
    }
}

impl Acl {
    /// Finds or makes an ACL. The caller holds the group's lock.
    pub(super) fn get(
        target: &Target,
        group: &Arc<PortGroup>,
        name: Option<AclName>,
    ) -> Result<Arc<Self>> {
        if let Some(acl) = group.acls.get(&name) {
            return Ok(acl);
        }
        let acl = Self {
            name,
            nexuses: List::new()?,
            budgets: target.budgets.for_acl()?,
            ended: new_lock!(Counters::default(), c"Acl::ended")?,
            ended_luns: new_lock!(LunTable::default(), c"Acl::ended_luns")?,
            throttle: Throttle::new()?,
            channel_limit: Budget::new(MAX_CHANNELS, None)?,
            group: group.clone(),
        };
        let acl = Arc::new(acl, GFP_KERNEL)?;
        group.acls.insert(&acl).map(|()| acl)
    }

    pub(crate) fn is_generated(&self) -> bool {
        self.name.is_none()
    }

    /// Whether no LUN may be changed under it, whatever the target core allows.
    pub(crate) fn is_write_protected(&self) -> bool {
        self.is_generated() && self.group.protects_generated()
    }

    /// The limit on the open channels of a new nexus. Each generated ACL has one nexus.
    pub(super) fn channel_limit(&self) -> Result<Arc<Budget>> {
        match self.name {
            Some(_) => Ok(self.channel_limit.clone()),
            None => Budget::new(MAX_CHANNELS, None),
        }
    }

    /// The nexus of the oldest channel that is `wanted`.
    pub(crate) fn oldest_nexus(&self, wanted: impl Fn(&Channel) -> bool) -> Option<Arc<Nexus>> {
        let first = |nexus: Arc<Nexus>| nexus.channels.iter().find(|channel| wanted(channel));
        let oldest = self
            .nexuses
            .iter()
            .filter_map(first)
            .min_by_key(|channel| channel.id)?;
        Some(oldest.nexus.clone())
    }

    fn for_each_channel(&self, mut visit: impl FnMut(&Channel)) {
        for nexus in self.nexuses.iter() {
            nexus.channels.iter().for_each(|channel| visit(&channel));
        }
    }

    /// Has the commands that wait under its limit try again.
    pub(super) fn retry_turns(&self) {
        self.for_each_channel(|channel| channel.update(Engine::retry_turns));
    }

    /// What all of its channels have counted, past and present.
    pub(crate) fn totals(&self) -> Counters {
        let ended = self.ended.lock();
        let mut sum = *ended;
        self.for_each_channel(|channel| channel.inspect(|engine| sum.add(engine.counters())));
        sum
    }

    /// The same for each LUN.
    pub(crate) fn lun_totals(&self) -> Result<LunTable> {
        let _no_removal = self.ended.lock();
        let mut sum = self.ended_luns.lock().copy_with_room(0)?;
        self.for_each_channel(|channel| channel.inspect(|engine| sum.add(engine.luns())));
        Ok(sum)
    }

    pub(super) fn start_counting(&self, lun: Lun, device: DeviceId) -> Result {
        let mut luns = self.ended_luns.lock();
        if !luns.has(lun, device) {
            *luns = luns.copy_with_room(1)?;
        }
        luns.start(lun, device)
    }

    /// Takes a channel that has ended off its nexus's list, and ends the nexus with its last one.
    pub(super) fn remove_channel(&self, channel: &Channel) {
        let mut ended = self.ended.lock();
        let mut luns = self.ended_luns.lock();
        channel.inspect(|engine| {
            ended.add(engine.counters());
            luns.add(engine.luns());
        });
        drop(luns);
        channel.nexus.channels.remove(channel);
        let session = channel.nexus.end_if_unused();
        drop(ended);
        // This waits for a grace period.
        drop(session);
    }
}
