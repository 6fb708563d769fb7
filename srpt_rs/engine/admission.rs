// SPDX-License-Identifier: GPL-2.0

//! Admission: the commands that wait for their turn or for memory, and the rules that let them go.
//!
//! Commands start in the order of their arrival, except that HEAD OF QUEUE goes first. While one
//! waits for memory no other starts, so that small commands cannot starve a large one.

use super::{
    accounts::Accounts,
    platform::{
        Command,
        Platform, //
    },
    request_table::Slot, //
};
use crate::{
    base::ring::Ring,
    proto::request::{
        self,
        TaskAttribute, //
    }, //
};

/// A command that has been received and has not started.
pub(crate) struct Arrival<P: Platform> {
    pub(crate) slot: Slot,
    pub(crate) request: request::Command,
    pub(crate) iu: P::Iu,
}

pub(super) struct Admission<P: Platform> {
    arrivals: Ring<P::Runtime, Arrival<P>>,
    waiting_for_memory: Ring<P::Runtime, P::Command>,
    /// The pool's generation when the first of those was turned down, if it has not moved.
    refused_generation: Option<u64>,
}

impl<P: Platform> Admission<P> {
    pub(super) fn new(credits: usize) -> Result<Self, P::Error> {
        Ok(Self {
            arrivals: Ring::new(credits)?,
            waiting_for_memory: Ring::new(credits)?,
            refused_generation: None,
        })
    }

    /// Queues a command, or returns its slot if there is no room.
    #[inline]
    pub(super) fn push_arrival(&mut self, arrival: Arrival<P>) -> Result<(), Slot> {
        match arrival.request.attribute {
            TaskAttribute::HeadOfQueue => self.arrivals.push_front(arrival),
            _ => self.arrivals.push_back(arrival),
        }
        .map_err(|arrival| arrival.slot)
    }

    fn admits(&self, attribute: TaskAttribute, accounts: &Accounts<P>) -> bool {
        accounts.table().may_start(attribute) && !self.lacks_memory()
    }

    /// Whether a SIMPLE command that has just arrived may start without being queued.
    pub(super) fn admits_at_once(&self, accounts: &Accounts<P>) -> bool {
        self.arrivals.is_empty() && self.admits(TaskAttribute::Simple, accounts)
    }

    /// Whether the first arrival may start.
    pub(super) fn may_start(&self, accounts: &Accounts<P>) -> bool {
        (self.arrivals.front()).is_some_and(|next| self.admits(next.request.attribute, accounts))
    }

    #[inline]
    pub(super) fn pop_arrival(&mut self) -> Option<Arrival<P>> {
        self.arrivals.pop_front()
    }

    /// Whether any command waits for memory.
    pub(super) fn lacks_memory(&self) -> bool {
        !self.waiting_for_memory.is_empty()
    }

    /// Makes `command` the first to wait for memory, or gives it back if there is no room.
    ///
    /// It tries again once the pool's count of returns differs from `refused_generation`.
    pub(super) fn wait_for_memory(
        &mut self,
        command: P::Command,
        refused_generation: Option<u64>,
    ) -> Result<(), P::Command> {
        self.refused_generation = refused_generation;
        self.waiting_for_memory.push_front(command)
    }

    /// Whether the first command that waits for memory should try again.
    pub(super) fn may_retry(&self, accounts: &Accounts<P>) -> bool {
        let pool = accounts.pool();
        self.lacks_memory()
            && (self.refused_generation != Some(pool.generation()) || pool.lent() == 0)
    }

    pub(super) fn pop_retry(&mut self) -> Option<P::Command> {
        self.waiting_for_memory.pop_front()
    }

    /// Takes the aborted commands out, and passes the slot of each to `discard`.
    pub(super) fn remove_aborted(
        &mut self,
        accounts: &mut Accounts<P>,
        mut discard: impl FnMut(&mut Accounts<P>, Slot),
    ) {
        self.arrivals.filter(|arrival| {
            if !accounts.is_aborted(Some(&arrival.slot)) {
                return Some(arrival);
            }
            // The receive buffer has to be posted before its credit can be returned.
            drop(arrival.iu);
            discard(accounts, arrival.slot);
            None
        });
        self.waiting_for_memory.filter(|mut command| {
            if !accounts.is_aborted(command.slot()) {
                return Some(command);
            }
            let slot = command.take_slot();
            accounts.recycle(command);
            discard(accounts, slot?);
            None
        });
    }
}
