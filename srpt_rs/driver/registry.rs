// SPDX-License-Identifier: GPL-2.0

//! The lists of all devices and channels. Ordinary I/O never looks at them.

use super::{
    acl::Acl,
    adapter::Adapter,
    channel::{
        Channel,
        Task, //
    },
    group::{
        Group,
        Setting, //
    },
    refusals::Refusals,
    totals::Totals,
    Cause,
    Driver, //
};
use crate::{
    lio::Session,
    proto::address_list::AddressList, //
};
use core::fmt;
use kernel::{
    prelude::*,
    sync::{
        Arc,
        CondVarTimeoutResult, //
    },
    time::msecs_to_jiffies,
    workqueue::WorkItem, //
};

const UPKEEP_INTERVAL_MS: u32 = 1000;

/// A channel, from its login until its teardown is complete.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) channel: Arc<Channel>,
    /// The nexus shares this. It is kept out of the channel because dropping it sleeps.
    pub(super) session: Arc<Session<Task>>,
}

#[derive(Default)]
pub(super) struct Registry {
    adapters: KVec<Arc<Adapter>>,
    /// These are in the order of their IDs.
    members: KVec<Member>,
    refusals: Refusals,
    totals: Totals,
    pub(super) listen_addresses: AddressList,
    last_id: u64,
}

impl Registry {
    pub(super) fn adapters(&self) -> impl Iterator<Item = &Arc<Adapter>> {
        self.adapters.iter()
    }

    pub(super) fn add_adapter(&mut self, adapter: Arc<Adapter>) -> Result {
        Ok(self.adapters.push(adapter, GFP_KERNEL)?)
    }

    pub(super) fn remove_adapter(&mut self, adapter: &Arc<Adapter>) {
        self.adapters.retain(|other| !Arc::ptr_eq(other, adapter));
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.iter()
    }

    pub(super) fn channels(&self) -> impl Iterator<Item = &Arc<Channel>> {
        self.members().map(|member| &member.channel)
    }

    /// Makes room for one more channel under `acl`, and returns its ID.
    pub(super) fn reserve(&mut self, acl: &Acl) -> Result<u64> {
        self.totals.open(acl, &self.members)?;
        self.last_id = self.last_id.wrapping_add(1);
        self.members.reserve(1, GFP_KERNEL)?;
        Ok(self.last_id)
    }

    /// Lists the channel for which room has just been made.
    pub(super) fn insert(&mut self, member: Member) -> Result {
        Ok(self.members.push_within_capacity(member)?)
    }

    pub(super) fn refusals(&mut self) -> &mut Refusals {
        &mut self.refusals
    }

    pub(super) fn report_totals(&mut self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.totals.report(&self.members, out)
    }

    pub(super) fn forget_totals_of(&mut self, group: &Group) {
        self.totals.forget_group(group);
    }
}

impl Driver {
    /// Starts the visits to each channel once a second, unless they are going on.
    pub(super) fn start_upkeep(self: &Arc<Self>) {
        let _ = self.queues.teardown.enqueue(self.clone());
    }

    /// Logs it if an adapter that serves `group` cannot do what `setting` asks.
    pub(super) fn explain_cut(&self, group: &Group, setting: Setting) {
        for adapter in self.registry.lock().adapters() {
            adapter.explain_cut(group, setting, &self.budgets.channels);
        }
    }

    /// The members that are `wanted`, each of which is found with the registry locked, and is
    /// used with it unlocked.
    pub(super) fn members<'a>(
        &'a self,
        wanted: impl Fn(&Channel) -> bool + 'a,
    ) -> impl Iterator<Item = Member> + 'a {
        let mut last = 0;
        core::iter::from_fn(move || {
            let members = &self.registry.lock().members;
            let rest = members.get(members.partition_point(|m| m.channel.id <= last)..)?;
            let member = rest.iter().find(|member| wanted(&member.channel))?;
            last = member.channel.id;
            Some(member.clone())
        })
    }

    /// Closes the channels that are `chosen`, and waits until they are gone.
    ///
    /// That takes seconds at most, whatever the initiator does, plus the time that the backend
    /// needs for the commands that it has. Returns whether there were any.
    pub(super) fn close_channels(&self, cause: Cause, chosen: impl Fn(&Member) -> bool) -> bool {
        let mut registry = self.registry.lock();
        let mut last = 0;
        for member in registry.members.iter().filter(|member| chosen(member)) {
            member.channel.close(cause);
            last = member.channel.id;
        }
        while (registry.members.iter()).any(|member| member.channel.id <= last && chosen(member)) {
            self.channel_left.wait(&mut registry);
        }
        last != 0
    }

    /// Takes a channel off the list.
    pub(super) fn forget(&self, channel: &Channel) {
        let mut registry = self.registry.lock();
        let position = registry.channels().position(|other| other.id == channel.id);
        let member = position.and_then(|position| registry.members.remove(position).ok());
        registry.totals.absorb(channel);
        self.channel_left.notify_all();
        drop(registry);
        // With the nexus's last channel, this waits for a grace period.
        drop(member);
    }
}

/// Visits each channel once a second, for as long as there are any, or anything else to watch.
impl WorkItem for Driver {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let mut registry = this.registry.lock();
        let mut left = msecs_to_jiffies(UPKEEP_INTERVAL_MS);
        while !registry.members.is_empty()
            || !this.disconnections.is_empty()
            || this.listeners.need_watching()
        {
            left = match this
                .channel_left
                .wait_interruptible_timeout(&mut registry, left)
            {
                CondVarTimeoutResult::Woken { jiffies }
                | CondVarTimeoutResult::Signal { jiffies } => jiffies,
                CondVarTimeoutResult::Timeout => {
                    registry.channels().for_each(|channel| channel.upkeep());
                    drop(registry);
                    this.disconnections.tick();
                    this.leave_deleted_namespaces();
                    registry = this.registry.lock();
                    msecs_to_jiffies(UPKEEP_INTERVAL_MS)
                }
            };
        }
    }
}
