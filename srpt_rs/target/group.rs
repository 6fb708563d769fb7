// SPDX-License-Identifier: GPL-2.0

//! A port group, as the owner of the ACLs under which initiators have logged in.

use super::{
    next_id,
    Acl,
    Channel,
    Nexus,
    Target, //
};
use crate::{
    base::{
        Keyed,
        List, //
    },
    engine::Cause,
    lio::AclName,
    sys::{
        self,
        prelude::*, //
    }, //
};

/// How long an administrator's command waits for a backend, if it need not.
const BACKEND_GRACE_MS: u32 = 5000;
const NS_PER_MS: u64 = 1_000_000;

pub(crate) struct PortGroup {
    id: u64,
    /// A login holds this from its last look at the configuration until its channel is listed.
    /// Whoever has changed the configuration takes it before looking for channels to close.
    pub(super) enabled: Mutex<bool>,
    pub(crate) acls: List<Acl>,
    protects_generated: AtomicFlag,
}

impl Keyed for PortGroup {
    type Key = u64;

    fn key(&self) -> &u64 {
        &self.id
    }
}

impl PortGroup {
    pub(crate) fn new(target: &Target) -> Result<Arc<Self>> {
        let group = Self {
            id: next_id(&target.last_group),
            enabled: new_lock!(false, c"PortGroup::enabled")?,
            acls: List::new()?,
            protects_generated: AtomicFlag::new(true),
        };
        Ok(Arc::new(group, GFP_KERNEL)?)
    }

    /// Ends the life of a group, and of all that it owns.
    pub(crate) fn remove_from(&self, target: &Target) {
        self.set_enabled(false);
        self.wait_until_gone(|_| true);
        target.groups.remove(self);
        self.acls.iter().for_each(|acl| self.acls.remove(&acl));
    }

    pub(crate) fn is_enabled(&self) -> bool {
        *self.enabled.lock()
    }

    pub(crate) fn set_enabled(&self, enabled: bool) {
        *self.enabled.lock() = enabled;
        if enabled {
            return;
        }
        // The group may be about to be enabled again. An initiator that is recovering from the stall
        // takes its disks offline if its login is refused meanwhile.
        if self.has_stalled_backend() {
            self.start_closing(Cause::GroupDisabled, |_| true);
        } else {
            self.close_channels(Cause::GroupDisabled, |_| true);
        }
    }

    fn has_stalled_backend(&self) -> bool {
        let grace_ns = u64::from(BACKEND_GRACE_MS).saturating_mul(NS_PER_MS);
        let mut found = false;
        self.for_each_channel(|channel| {
            let since = channel.inspect(|engine| engine.requests().executing_since());
            found |= since.is_some_and(|since| sys::now().saturating_sub(since) >= grace_ns);
        });
        found
    }

    /// Whether no LUN may be changed under a generated ACL.
    pub(super) fn protects_generated(&self) -> bool {
        self.protects_generated.load(Relaxed)
    }

    /// `setting` is read under the lock, so that the last of two callers leaves its latest value.
    pub(crate) fn update_protection(&self, setting: impl FnOnce() -> bool) {
        let _locked = self.enabled.lock();
        self.protects_generated.store(setting(), Relaxed);
    }

    /// Gives the ACL `name` the `limit`, which is read under the lock for the same reason.
    pub(crate) fn update_limit(&self, name: &AclName, limit: impl FnOnce() -> u32) {
        let _locked = self.enabled.lock();
        if let Some(acl) = self.acls.get(&Some(name.clone())) {
            let limit = limit();
            if limit != acl.throttle.limit() {
                acl.throttle.set_limit(limit);
                acl.retry_turns();
            }
        }
    }

    /// The unused ACLs, in order, that `list_names` does not name. The core gives no notice of a removal.
    ///
    /// Logins wait for that list, so it is asked for once at most.
    pub(crate) fn removed_acls(
        &self,
        list_names: impl FnOnce(&mut dyn FnMut(&AclName)),
    ) -> Result<KVec<Arc<Acl>>> {
        let (mut unused, mut removed) = (KVec::new(), KVec::new());
        for acl in self
            .acls
            .iter()
            .filter(|acl| acl.nexuses.is_empty() && !acl.is_generated())
        {
            unused.push((acl, false), GFP_KERNEL)?;
        }
        if !unused.is_empty() {
            list_names(&mut |name| {
                let place = unused.binary_search_by(|(acl, _)| acl.name.as_ref().cmp(&Some(name)));
                if let Some((_, exists)) = place.ok().and_then(|place| unused.get_mut(place)) {
                    *exists = true;
                }
            });
        }
        for (acl, _) in unused.iter().filter(|(_, exists)| !exists) {
            removed.push(acl.clone(), GFP_KERNEL)?;
        }
        Ok(removed)
    }

    /// Drops one of the [`Self::removed_acls`].
    pub(crate) fn forget_acl(&self, acl: &Acl) {
        let _no_login = self.enabled.lock();
        // Another caller may have dropped it, and a login may have made a new one since.
        if self
            .acls
            .get(&acl.name)
            .is_some_and(|acl| acl.nexuses.is_empty())
        {
            self.acls.remove(acl);
        }
    }

    pub(super) fn for_each_nexus(&self, mut visit: impl FnMut(&Nexus)) {
        for acl in self.acls.iter() {
            acl.nexuses.iter().for_each(|nexus| visit(&nexus));
        }
    }

    pub(crate) fn for_each_channel(&self, mut visit: impl FnMut(&Arc<Channel>)) {
        self.for_each_nexus(|nexus| nexus.channels.iter().for_each(|channel| visit(&channel)));
    }

    /// Closes the channels that are `chosen`, and returns whether there were any.
    ///
    /// It waits until they are gone, which takes seconds at most whatever the initiator does. A
    /// channel whose backend is stuck is only disconnected, and goes when its commands have ended.
    pub(crate) fn close_channels(&self, cause: Cause, chosen: impl Fn(&Channel) -> bool) -> bool {
        let (found, mut grace_ms) = (self.start_closing(cause, &chosen), BACKEND_GRACE_MS);
        self.for_each_closed(chosen, |channel, list| {
            list.wait_until_removed(channel, || {
                channel.inspect(|engine| !engine.waits_only_for_backend())
            });
            list.wait_briefly_until_removed(channel, &mut grace_ms);
        });
        found
    }

    pub(super) fn start_closing(&self, cause: Cause, chosen: impl Fn(&Channel) -> bool) -> bool {
        let (_no_login, mut found) = (self.enabled.lock(), false);
        self.for_each_channel(|channel| {
            if chosen(channel) {
                channel.close(cause);
                found = true;
            }
        });
        found
    }

    pub(super) fn wait_until_gone(&self, chosen: impl Fn(&Channel) -> bool) {
        self.for_each_closed(chosen, |channel, list| {
            list.wait_until_removed(channel, || true)
        });
    }

    /// A channel that is open has logged in since the others were closed, and may stay.
    fn for_each_closed(
        &self,
        chosen: impl Fn(&Channel) -> bool,
        mut visit: impl FnMut(&Channel, &List<Channel>),
    ) {
        self.for_each_channel(|channel| {
            if chosen(channel) && !channel.is_open() {
                visit(channel, &channel.nexus.channels);
            }
        });
    }
}
