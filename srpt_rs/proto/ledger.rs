// SPDX-License-Identifier: GPL-2.0

//! A channel's credits (5.3), and the outstanding requests that hold them.
//!
//! Each credit is in exactly one place: with the initiator, in a [`Ticket`], or owed to the
//! initiator because its request ended without a response. The next IU carries what is owed.

use super::{
    request::{
        Attribute,
        Command,
        Origin,
        Violation, //
    },
    scsi::Lun, //
};
use core::ops::DerefMut;

/// An outstanding request. It has to be handed back to the [`Ledger`] that issued it.
#[derive(Debug)]
#[must_use]
pub(crate) struct Ticket(u16);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Free,
    Management,
    Waiting,
    Started,
    /// Handed to the device server.
    Executing,
}

/// Storage for one credit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry {
    origin: Origin,
    lun: Lun,
    /// The place of the request among all that the channel received.
    sequence: u64,
    next_free: u16,
    phase: Phase,
    ordered: bool,
    writes: bool,
    aborted: bool,
    /// Whether the abort came from another nexus, so that the initiator has to be told.
    announce: bool,
}

/// The commands that a task management function applies to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scope {
    pub(crate) lun: Option<Lun>,
    pub(crate) tag: Option<u64>,
    /// Only those that came before this [`Ledger::sequence`].
    pub(crate) before: Option<u64>,
}

impl Scope {
    fn covers(&self, entry: &Entry) -> bool {
        !matches!(entry.phase, Phase::Free | Phase::Management)
            && self.lun.is_none_or(|lun| lun == entry.lun)
            && self.tag.is_none_or(|tag| tag == entry.origin.tag)
            && self.before.is_none_or(|before| entry.sequence < before)
    }
}

/// The accounts of one channel, with a credit for each element of its storage.
pub(crate) struct Ledger<S> {
    entries: S,
    first_free: u16,
    /// The initiator's REQUEST LIMIT, once it has received all that was sent.
    granted: u32,
    owed: u32,
    sequence: u64,
    started: u32,
    /// Whether an ORDERED command has started and not ended.
    barrier: bool,
}

impl<S: DerefMut<Target = [Entry]>> Ledger<S> {
    pub(crate) fn new(mut entries: S) -> Self {
        let mut granted = 0;
        for (entry, next_free) in entries.iter_mut().zip(1..=u16::MAX) {
            *entry = Entry {
                next_free,
                ..Entry::default()
            };
            granted = next_free.into();
        }
        Self {
            entries,
            first_free: 0,
            granted,
            owed: 0,
            sequence: 0,
            started: 0,
            barrier: false,
        }
    }

    fn entry(&mut self, ticket: &Ticket) -> Option<&mut Entry> {
        self.entries.get_mut(usize::from(ticket.0))
    }

    /// Spends a credit on a command, or on a task management function if there is none.
    pub(crate) fn admit(&mut self, command: Option<&Command>) -> Result<Ticket, Violation> {
        let granted = self.granted.checked_sub(1).ok_or(Violation::NoCredit)?;
        let (ticket, sequence) = (Ticket(self.first_free), self.sequence);
        let entry = self.entry(&ticket).ok_or(Violation::NoCredit)?;
        let next_free = entry.next_free;
        *entry = match command {
            Some(command) => Entry {
                origin: command.origin,
                lun: command.lun,
                sequence,
                phase: Phase::Waiting,
                ordered: command.attribute == Attribute::Ordered,
                writes: command.data_out.len() != 0,
                ..Entry::default()
            },
            None => Entry {
                phase: Phase::Management,
                ..Entry::default()
            },
        };
        self.first_free = next_free;
        self.granted = granted;
        self.sequence = sequence.wrapping_add(1);
        Ok(ticket)
    }

    /// Whether the oldest waiting command may start, by the rules for task attributes.
    pub(crate) fn may_start(&self, attribute: Attribute) -> bool {
        match attribute {
            Attribute::HeadOfQueue => true,
            Attribute::Ordered => self.started == 0,
            _ => !self.barrier,
        }
    }

    pub(crate) fn start(&mut self, ticket: &Ticket) {
        if let Some(entry) = self.entry(ticket).filter(|e| e.phase == Phase::Waiting) {
            entry.phase = Phase::Started;
            let ordered = entry.ordered;
            self.barrier |= ordered;
            self.started = self.started.saturating_add(1);
        }
    }

    /// Records that a started command goes to the device server.
    pub(crate) fn execute(&mut self, ticket: &Ticket) {
        if let Some(entry) = self.entry(ticket).filter(|e| e.phase == Phase::Started) {
            entry.phase = Phase::Executing;
        }
    }

    /// Ends a request. Its credit is owed until [`Self::repay`].
    pub(crate) fn retire(&mut self, ticket: Ticket) {
        let next_free = self.first_free;
        let Some(entry) = self.entry(&ticket).filter(|e| e.phase != Phase::Free) else {
            return;
        };
        let (phase, ordered) = (entry.phase, entry.ordered);
        (entry.phase, entry.aborted, entry.next_free) = (Phase::Free, false, next_free);
        if matches!(phase, Phase::Started | Phase::Executing) {
            self.started = self.started.saturating_sub(1);
            self.barrier &= !ordered;
        }
        self.first_free = ticket.0;
        self.owed = self.owed.saturating_add(1);
    }

    /// The REQUEST LIMIT DELTA for an IU that is about to be sent.
    pub(crate) fn repay(&mut self) -> u32 {
        self.granted = self.granted.saturating_add(self.owed);
        core::mem::take(&mut self.owed)
    }

    pub(crate) fn granted(&self) -> u32 {
        self.granted
    }

    pub(crate) fn owed(&self) -> u32 {
        self.owed
    }

    pub(crate) fn outstanding(&self) -> u32 {
        (self.entries.len() as u32).saturating_sub(self.granted.saturating_add(self.owed))
    }

    /// Commands that have started and not ended.
    pub(crate) fn started(&self) -> u32 {
        self.started
    }

    /// The number of requests received so far.
    pub(crate) fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Marks commands as aborted. With `announce` they are to end with TASK ABORTED.
    pub(crate) fn abort(&mut self, scope: Scope, announce: bool) {
        for entry in self.entries.iter_mut().filter(|entry| scope.covers(entry)) {
            entry.announce = announce && (entry.announce || !entry.aborted);
            entry.aborted = true;
        }
    }

    /// Ends an aborted request in silence, unless it is to be announced.
    ///
    /// In that case it is outstanding again, and has to be answered with TASK ABORTED.
    pub(crate) fn discard(&mut self, ticket: Ticket) -> Option<(Ticket, Origin)> {
        match self.entry(&ticket) {
            Some(entry) if entry.announce => {
                (entry.aborted, entry.announce) = (false, false);
                Some((ticket, entry.origin))
            }
            _ => {
                self.retire(ticket);
                None
            }
        }
    }

    /// The tag of a command.
    pub(crate) fn tag(&self, ticket: &Ticket) -> u64 {
        (self.entries.get(usize::from(ticket.0))).map_or(0, |entry| entry.origin.tag)
    }

    pub(crate) fn is_aborted(&self, ticket: &Ticket) -> bool {
        (self.entries.get(usize::from(ticket.0))).is_some_and(|entry| entry.aborted)
    }

    fn aborted(&self, scope: Scope) -> impl Iterator<Item = &Entry> {
        (self.entries.iter()).filter(move |entry| entry.aborted && scope.covers(entry))
    }

    /// Whether any aborted command in `scope` has yet to end.
    pub(crate) fn has_aborted(&self, scope: Scope) -> bool {
        self.aborted(scope).next().is_some()
    }

    /// The least tag, from `from` up, of an aborted command that the device server has.
    pub(crate) fn executing_aborted(&self, scope: Scope, from: u64) -> Option<u64> {
        self.aborted(scope)
            .filter(|entry| entry.phase == Phase::Executing && entry.origin.tag >= from)
            .map(|entry| entry.origin.tag)
            .min()
    }

    /// Whether the device server has a command with data for `lun`.
    pub(crate) fn is_writing(&self, lun: Lun) -> bool {
        (self.entries.iter()).any(|e| e.phase == Phase::Executing && e.writes && e.lun == lun)
    }
}
