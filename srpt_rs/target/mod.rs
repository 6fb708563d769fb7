// SPDX-License-Identifier: GPL-2.0

//! The objects that serve initiators, each of which owns the next:
//! [`Target`], [`PortGroup`], [`Acl`](acl::Acl), [`Nexus`] and [`Channel`].
//! Beside them, a [`Backstore`](backstore::Backstore) has what all of its users share.
//!
//! Each of the last three also refers to its owner, until it ends and leaves the owner's list.

#![forbid(unsafe_code)]

pub(crate) mod aborts;
pub(crate) mod acl;
pub(crate) mod backstore;
pub(crate) mod budgets;
pub(crate) mod channel;
pub(crate) mod group;
pub(crate) mod login;
pub(crate) mod nexus;
mod tmf;

pub(crate) use self::{
    aborts::*,
    acl::*,
    backstore::*,
    budgets::*,
    channel::*,
    group::*,
    login::*,
    nexus::*, //
};
use crate::{
    base::{
        Budget,
        List, //
    },
    engine::Cause,
    sys::{
        log::RateLimit,
        prelude::*,
        workqueue::{
            io_items_per_node,
            Kind,
            OwnedQueue, //
        }, //
    }, //
};

const MAX_THREADS: usize = 1024;

pub(crate) struct Target {
    pub(crate) groups: List<PortGroup>,
    pub(crate) budgets: Budgets,
    pub(crate) queues: Queues,
    /// This counts the old writes of all channels. While there are none, no write looks for any.
    pub(crate) old_writes: Arc<Budget>,
    /// This limits the threads that sleep in backends.
    pub(crate) threads: Arc<Budget>,
    /// This limits the lines about single channels.
    pub(crate) log: RateLimit,
    pub(crate) backstores: Backstores,
    last_group: Atomic<u64>,
    last_channel: Atomic<u64>,
}

/// The workqueues.
///
/// Work on a later queue may wait for work on an earlier one. Task management may also wait for a
/// teardown to destroy its queue pair, which teardown does before it waits for any other work.
pub(crate) struct Queues {
    deferred_posts: OwnedQueue,
    commands: OwnedQueue,
    pub(crate) preemption: OwnedQueue,
    management: OwnedQueue,
    pub(crate) teardown: OwnedQueue,
}

impl Queues {
    pub(crate) fn drain(&self) {
        self.teardown.drain();
        self.management.drain();
        self.preemption.drain();
        self.commands.drain();
        self.deferred_posts.drain();
    }
}

impl Target {
    pub(crate) fn new(budgets: Budgets) -> Result<Arc<Self>> {
        let target = Self {
            groups: List::new()?,
            budgets,
            queues: Queues {
                deferred_posts: OwnedQueue::new(c"srpt_doorbell", Kind::BottomHalf)?,
                commands: OwnedQueue::new(c"srpt_commands", Kind::Io)?,
                preemption: OwnedQueue::new(c"srpt_preemption", Kind::Slow)?,
                management: OwnedQueue::new(c"srpt_management", Kind::Slow)?,
                teardown: OwnedQueue::new(c"srpt_teardown", Kind::Slow)?,
            },
            old_writes: Budget::new(usize::MAX, None)?,
            // The workers that do not sleep need places on their queue too.
            threads: Budget::new(
                (io_items_per_node() / 4).saturating_mul(3).min(MAX_THREADS),
                None,
            )?,
            log: RateLimit::new(100)?,
            backstores: Backstores::new()?,
            last_group: Atomic::new(0),
            last_channel: Atomic::new(0),
        };
        Ok(Arc::new(target, GFP_KERNEL)?)
    }

    /// No lock is held during `visit`.
    pub(crate) fn for_each_nexus(&self, mut visit: impl FnMut(&Nexus)) {
        for group in self.groups.iter() {
            group.for_each_nexus(&mut visit);
        }
    }

    /// No lock is held during `visit`.
    pub(crate) fn for_each_channel(&self, mut visit: impl FnMut(&Arc<Channel>)) {
        for group in self.groups.iter() {
            group.for_each_channel(&mut visit);
        }
    }

    /// Closes the channels that are `chosen`, and waits until they are gone.
    pub(crate) fn close_channels(&self, cause: Cause, chosen: impl Fn(&Channel) -> bool) {
        // The teardowns run side by side, so all are started before any is waited for.
        for group in self.groups.iter() {
            group.start_closing(cause, &chosen);
        }
        for group in self.groups.iter() {
            group.wait_until_gone(&chosen);
        }
    }
}

/// Counts from 1.
fn next_id(last: &Atomic<u64>) -> u64 {
    last.fetch_add(1, Relaxed).wrapping_add(1)
}
