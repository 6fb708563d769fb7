// SPDX-License-Identifier: GPL-2.0

//! The lists of all devices and channels. Ordinary I/O never looks at them.

use super::{
    adapter::Adapter,
    channel::{
        Cause,
        Channel, //
    },
    login::Refused,
    Driver, //
};
use crate::lio::Session;
use kernel::{
    prelude::*,
    sync::{
        Arc,
        CondVarTimeoutResult, //
    },
    time::msecs_to_jiffies,
    workqueue::WorkItem, //
};

const REFUSALS_KEPT: usize = 16;
const UPKEEP_INTERVAL_MS: u32 = 1000;

/// A channel, from its login until its teardown is complete.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) channel: Arc<Channel>,
    /// Shared by the nexus. It is kept out of the channel because dropping it sleeps.
    pub(super) session: Arc<Session<Driver>>,
}

pub(super) struct Registry {
    pub(super) adapters: KVec<Arc<Adapter>>,
    /// In the order of their IDs.
    pub(super) members: KVec<Member>,
    /// The latest ones, oldest first.
    pub(super) refusals: KVec<Refused>,
    last_id: u64,
}

impl Registry {
    pub(super) fn new() -> Self {
        Self {
            adapters: KVec::new(),
            members: KVec::new(),
            refusals: KVec::new(),
            last_id: 0,
        }
    }

    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    pub(super) fn channels(&self) -> impl Iterator<Item = &Arc<Channel>> {
        self.members.iter().map(|member| &member.channel)
    }

    pub(super) fn note_refusal(&mut self, refused: Refused) {
        if self.refusals.len() >= REFUSALS_KEPT {
            let _ = self.refusals.remove(0);
        }
        // The list is only a convenience, and the refusal may be for want of memory.
        let _ = self.refusals.push(refused, GFP_KERNEL | __GFP_NOWARN);
    }
}

impl Driver {
    /// The members that are `wanted`, each found with the registry locked and used without.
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

    /// Closes the channels that are `doomed`, and waits until they are gone.
    ///
    /// That takes seconds at most, whatever the initiator does, plus the time that the backend
    /// needs for the commands that it has. Returns whether there were any.
    pub(super) fn close_channels(&self, cause: Cause, doomed: impl Fn(&Member) -> bool) -> bool {
        let mut registry = self.registry.lock();
        let mut last = 0;
        for member in registry.members.iter().filter(|member| doomed(member)) {
            member.channel.close(cause);
            last = member.channel.id;
        }
        while (registry.members.iter()).any(|member| member.channel.id <= last && doomed(member)) {
            self.channel_left.wait(&mut registry);
        }
        last != 0
    }

    /// Takes a channel off the list.
    pub(super) fn forget(&self, channel: &Channel) {
        let mut registry = self.registry.lock();
        let position = registry.channels().position(|other| other.id == channel.id);
        let member = position.and_then(|position| registry.members.remove(position).ok());
        self.channel_left.notify_all();
        drop(registry);
        // With the nexus's last channel, this waits for a grace period.
        drop(member);
    }
}

/// Visits each channel once a second, for as long as there are any.
impl WorkItem for Driver {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let mut registry = this.registry.lock();
        let mut left = msecs_to_jiffies(UPKEEP_INTERVAL_MS);
        while !registry.members.is_empty() {
            left = match this
                .channel_left
                .wait_interruptible_timeout(&mut registry, left)
            {
                CondVarTimeoutResult::Woken { jiffies }
                | CondVarTimeoutResult::Signal { jiffies } => jiffies,
                CondVarTimeoutResult::Timeout => {
                    registry.channels().for_each(|channel| channel.upkeep());
                    msecs_to_jiffies(UPKEEP_INTERVAL_MS)
                }
            };
        }
    }
}
