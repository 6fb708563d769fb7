// SPDX-License-Identifier: GPL-2.0

//! The threads that sleep in a backend, each with one of the channel's commands.
//!
//! A worker that has to sleep there leaves the channel to a new one, so commands that block run side
//! by side. A share shrinks as others grow, which keeps shares even, and leaves threads for whoever
//! comes later. The first thread of a channel in a backstore is exempt, so a command only ever
//! waits for a thread of its own channel.
//!
//! Sequential reads take turns, because the page cache reads ahead only for a reader that keeps order.

use super::Task;
use crate::{
    base::{
        Budget,
        Charge,
        Ring, //
    },
    scsi::extent,
    sys::prelude::*, //
};

/// A channel has fewer of these threads than its backstore has left, and so half of them at most.
const THREADS_PER_BACKSTORE: usize = 128;

/// A thread in a backend.
#[derive(Clone)]
pub(crate) struct Sleeper {
    /// The threads of its backstore.
    threads: Arc<Budget>,
    is_sequential: bool,
}

/// The channel's threads in one backstore.
struct Share {
    threads: Charge,
    has_sequential: bool,
}

pub(super) struct Sleepers {
    /// Each of these has a thread.
    shares: Ring<Share>,
    /// What the worker would be if it slept in its latest submission.
    worker: Option<Sleeper>,
    /// The block after the latest read.
    next_block: Option<u64>,
}

impl Sleepers {
    pub(super) fn new(credits: usize) -> Result<Self> {
        Ok(Self {
            shares: Ring::new(credits)?,
            worker: None,
            next_block: None,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shares.is_empty()
    }

    /// Marks `task` if it is a sequential read. One that has waited as such is not the latest read.
    #[inline(always)]
    pub(super) fn follow_reads(&mut self, task: &mut Task) {
        if let Some((first, end)) = extent::of_read(task.cdb()).filter(|_| !task.is_sequential()) {
            if self.next_block.replace(end) == Some(first) {
                task.set_sequential();
            }
        }
    }

    /// Whether the channel can afford a thread that sleeps with `task`.
    #[inline(always)]
    pub(super) fn admits(&self, task: &Task) -> bool {
        self.is_empty() || !task.reaches_backend() || self.is_within_share(task)
    }

    fn is_within_share(&self, task: &Task) -> bool {
        let Some(threads) = task.backstore().map(|backstore| &backstore.threads) else {
            return true;
        };
        let is_its = |share: &&Share| Arc::ptr_eq(share.threads.budget(), threads);
        self.shares.iter().find(is_its).is_none_or(|own| {
            let used = threads.used();
            // The second half of the machine's threads is kept for those that are exempt.
            !(own.has_sequential && task.is_sequential())
                && own.threads.bytes().saturating_add(used) < THREADS_PER_BACKSTORE
                && used < threads.left_until_tight() / 2
        })
    }

    /// Records that the worker is about to submit `task`.
    #[inline(always)]
    pub(super) fn note_submission(&mut self, task: &Task) {
        let is_sequential = task.is_sequential();
        // A command that never waits for a thread gets none beyond the share. Its sleeps are short.
        let has_thread = self.is_empty() || task.reaches_backend() || self.is_within_share(task);
        match (&mut self.worker, task.backstore().filter(|_| has_thread)) {
            (Some(worker), Some(next)) if Arc::ptr_eq(&worker.threads, &next.threads) => {
                worker.is_sequential = is_sequential;
            }
            (_, next) => {
                self.worker = next.map(|next| Sleeper {
                    threads: next.threads.clone(),
                    is_sequential,
                });
            }
        }
    }

    /// Counts the worker as asleep, unless the machine has no thread left.
    pub(super) fn add(&mut self) -> Option<Sleeper> {
        let sleeper = self.worker.clone()?;
        let mut share = self.take(&sleeper).unwrap_or_else(|| Share {
            threads: Charge::nothing(&sleeper.threads),
            has_sequential: false,
        });
        let has_grown = share.threads.grow(1).is_ok();
        share.has_sequential |= has_grown && sleeper.is_sequential;
        (self.keep(share) && has_grown).then_some(sleeper)
    }

    pub(super) fn remove(&mut self, sleeper: &Sleeper) {
        if let Some(mut share) = self.take(sleeper) {
            share.threads.shrink(1);
            share.has_sequential &= !sleeper.is_sequential;
            self.keep(share);
        }
    }

    fn take(&mut self, sleeper: &Sleeper) -> Option<Share> {
        let is_its = |share: &Share| Arc::ptr_eq(share.threads.budget(), &sleeper.threads);
        let place = self.shares.iter().position(is_its)?;
        self.shares.remove(place)
    }

    fn keep(&mut self, share: Share) -> bool {
        share.threads.bytes() != 0 && self.shares.push_front(share).is_ok()
    }
}
