// SPDX-License-Identifier: GPL-2.0

//! Admission: the commands that wait for their turn, for memory, a thread or their backstore.
//!
//! Commands start in the order of their arrival, except that HEAD OF QUEUE goes first. A command
//! that has to wait holds up only those of its own LUN. While one waits for memory, no other with
//! data starts there, so that small commands cannot starve a large one.

use super::{
    Command,
    Sleepers,
    Slot,
    TaskSet, //
};
use crate::{
    base::{
        array,
        Ring, //
    },
    proto::{
        SrpCmd,
        TaskAttribute, //
    },
    rdma::Received,
    sys::prelude::*, //
};

/// A command that has been received and has not started.
///
/// What its IU says is kept apart, because an arrival is moved several times and that is large.
pub(crate) struct Arrival {
    pub(crate) slot: Slot,
    pub(crate) iu: Received,
}

struct Waiter {
    command: Command,
    /// The pool's generation when the command was turned down.
    refused_generation: u64,
}

pub(super) struct Admission {
    arrivals: Ring<Arrival>,
    /// The request of each arrival, by its slot.
    requests: KVec<SrpCmd>,
    waiting_for_memory: Ring<Waiter>,
    /// These wait for a thread, or for their turn under their ACL's limit.
    waiting_for_thread: Ring<Command>,
    /// Whether one of those may go on by now.
    threads_due: bool,
    held: Ring<Command>,
    /// How many of the first held commands are to try again.
    held_due: usize,
    /// Whether [`Self::retry_held`] has been called since the worker took its current command.
    pub(super) was_woken: bool,
}

impl Admission {
    pub(super) fn new(credits: usize) -> Result<Self> {
        Ok(Self {
            arrivals: Ring::new(credits)?,
            requests: array(credits, Default::default)?,
            waiting_for_memory: Ring::new(credits)?,
            waiting_for_thread: Ring::new(credits)?,
            threads_due: false,
            held: Ring::new(credits)?,
            held_due: 0,
            was_woken: false,
        })
    }

    /// Queues a command, or returns its slot if there is no room.
    #[inline(always)]
    pub(super) fn push_arrival(&mut self, arrival: Arrival, request: &SrpCmd) -> Result<(), Slot> {
        let Some(kept) = self.requests.get_mut(arrival.slot.index()) else {
            return Err(arrival.slot);
        };
        *kept = *request;
        match request.attribute {
            TaskAttribute::HeadOfQueue => self.arrivals.push_front(arrival),
            _ => self.arrivals.push_back(arrival),
        }
        .map_err(|arrival| arrival.slot)
    }

    /// What the IU of an arrival says. That lasts for as long as the slot.
    #[inline]
    fn request(&self, arrival: &Arrival) -> Option<&SrpCmd> {
        self.requests.get(arrival.slot.index())
    }

    fn admits(&self, slot: &Slot, request: &SrpCmd, tasks: &TaskSet) -> bool {
        let has_data = || request.data_out.len() != 0 || request.data_in.len() != 0;
        let is_ahead = |waiter: &Waiter| waiter.command.lun() == request.lun;
        tasks.table.may_start(slot)
            && !(self.lacks_memory() && has_data() && self.waiting_for_memory.iter().any(is_ahead))
    }

    /// Whether a command that has just arrived may start without being queued.
    pub(super) fn admits_at_once(&self, slot: &Slot, request: &SrpCmd, tasks: &TaskSet) -> bool {
        self.arrivals.is_empty() && self.admits(slot, request, tasks)
    }

    /// The place of the first arrival that may start.
    #[inline(always)]
    pub(super) fn next_to_start(&self, tasks: &TaskSet) -> Option<usize> {
        if self.arrivals.is_empty() {
            None
        } else if self.lacks_memory() || tasks.table.has_ordered() {
            self.find_admitted(tasks)
        } else {
            Some(0)
        }
    }

    #[cold]
    fn find_admitted(&self, tasks: &TaskSet) -> Option<usize> {
        self.arrivals.iter().position(|next| {
            self.request(next)
                .is_some_and(|request| self.admits(&next.slot, request, tasks))
        })
    }

    /// Takes an arrival, and copies what its IU says to `request`.
    #[inline(always)]
    pub(super) fn take_arrival(&mut self, place: usize, request: &mut SrpCmd) -> Option<Arrival> {
        let arrival = self.arrivals.remove(place)?;
        if let Some(kept) = self.request(&arrival) {
            *request = *kept;
        }
        Some(arrival)
    }

    /// Whether any command waits for memory.
    pub(super) fn lacks_memory(&self) -> bool {
        !self.waiting_for_memory.is_empty()
    }

    /// Makes `command` the first to wait for memory, or gives it back if there is no room.
    ///
    /// It tries again once the pool's generation differs from `refused_generation`.
    pub(super) fn wait_for_memory(
        &mut self,
        command: Command,
        refused_generation: u64,
    ) -> Result<(), Command> {
        let waiter = Waiter {
            command,
            refused_generation,
        };
        self.waiting_for_memory
            .push_front(waiter)
            .map_err(|waiter| waiter.command)
    }

    /// Keeps `command` until it can have a thread and its turn, or gives it back if there is no room.
    pub(super) fn wait_for_thread(
        &mut self,
        command: Command,
        is_first: bool,
    ) -> Result<(), Command> {
        if is_first {
            self.waiting_for_thread.push_front(command)
        } else {
            self.waiting_for_thread.push_back(command)
        }
    }

    pub(super) fn retry_threads(&mut self) {
        self.threads_due = !self.waiting_for_thread.is_empty();
    }

    #[cold]
    fn take_for_thread(&mut self, tasks: &TaskSet, sleepers: &Sleepers) -> Option<Command> {
        let has_turn =
            |command: &Command| command.slot().is_none_or(|slot| tasks.table.has_turn(slot));
        let place = self
            .waiting_for_thread
            .iter()
            .position(|command| has_turn(command) && sleepers.admits(command));
        self.threads_due = place.is_some();
        self.waiting_for_thread.remove(place?)
    }

    /// Keeps `command` until [`Self::retry_held`], or gives it back if there is no room.
    pub(super) fn hold(&mut self, command: Command) -> Result<(), Command> {
        self.held.push_back(command)?;
        // What the command waits for may have ended since the worker looked.
        if self.was_woken {
            self.retry_held();
        }
        Ok(())
    }

    pub(super) fn retry_held(&mut self) {
        (self.held_due, self.was_woken) = (self.held.len(), true);
    }

    /// Whether a command that is held, or that waits for memory or a thread, should try again.
    #[inline(always)]
    pub(super) fn has_retry(&self, tasks: &TaskSet) -> bool {
        self.held_due != 0
            || self.threads_due
            || self.lacks_memory() && self.find_retry(tasks).is_some()
    }

    #[cold]
    fn find_retry(&self, tasks: &TaskSet) -> Option<usize> {
        let is_due = |next: &Waiter| next.refused_generation != tasks.pool.generation();
        self.waiting_for_memory.iter().position(is_due)
    }

    #[inline(always)]
    pub(super) fn take_retry(&mut self, tasks: &TaskSet, sleepers: &Sleepers) -> Option<Command> {
        if let Some(left) = self.held_due.checked_sub(1) {
            self.held_due = left;
            return self.held.pop_front();
        }
        if let Some(command) = self
            .threads_due
            .then(|| self.take_for_thread(tasks, sleepers))
            .flatten()
        {
            return Some(command);
        }
        let place = self.lacks_memory().then(|| self.find_retry(tasks))??;
        Some(self.waiting_for_memory.remove(place)?.command)
    }

    /// Takes the aborted commands out, and passes the slot of each to `discard`.
    pub(super) fn remove_aborted(
        &mut self,
        tasks: &mut TaskSet,
        mut discard: impl FnMut(&mut TaskSet, Slot),
    ) {
        self.arrivals.filter(|arrival| {
            if !tasks.is_aborted(Some(&arrival.slot)) {
                return Some(arrival);
            }
            // The receive buffer has to be posted before its credit can be returned.
            drop(arrival.iu);
            discard(tasks, arrival.slot);
            None
        });
        let mut keep = |mut command: Command| {
            if !tasks.is_aborted(command.slot()) {
                return Some(command);
            }
            let slot = command.take_slot();
            tasks.recycle(command);
            discard(tasks, slot?);
            None
        };
        self.waiting_for_memory.filter(|waiter| {
            Some(Waiter {
                command: keep(waiter.command)?,
                ..waiter
            })
        });
        self.waiting_for_thread.filter(&mut keep);
        self.held.filter(keep);
        self.held_due = self.held_due.min(self.held.len());
    }
}
