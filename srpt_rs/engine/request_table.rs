// SPDX-License-Identifier: GPL-2.0

//! A channel's request limit (5.3), and the outstanding requests with their tags and states.
//!
//! Each credit is in exactly one place: with the initiator, in a [`Slot`], or owed to the
//! initiator because its request has ended. The next IU that the target sends carries what is owed.

use super::{
    CommandEvent,
    CommandState,
    Throttle,
    Ticket,
    Times, //
};
use crate::{
    base::{
        array,
        Budget,
        Charge, //
    },
    lio::DeviceId,
    proto::{
        Lun,
        Origin,
        SrpCmd,
        TaskAttribute,
        Violation, //
    },
    sys::prelude::*, //
};
use core::mem;

/// An ACL's limit applies to a command for this long. That leaves most of an initiator's 30 seconds to
/// the backend, and keeps a stalled backstore from using up the limit for good.
const THROTTLE_NS: u64 = 10_000_000_000;

/// An outstanding request's place in the [`RequestTable`], to which it has to be handed back.
///
/// It cannot be copied and ending the request consumes it, so no request can end twice.
#[derive(Debug)]
#[must_use]
pub(crate) struct Slot(u16, u32);

impl Slot {
    /// A number below the credits that no other outstanding request has.
    pub(super) fn index(&self) -> usize {
        self.0.into()
    }

    /// Tells the request from the channel's others. Unlike a tag, this is not soon used again.
    pub(crate) fn serial(&self) -> u32 {
        self.1
    }
}

/// An event that the request's state does not allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BadTransition;

/// How an aborted command ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Abort {
    /// It gets no response, as when its initiator has given it up, or the channel has closed.
    Silent,
    /// Its initiator still waits for it, so it is answered with TASK ABORTED.
    WithStatus,
}

/// The blocks of a backstore that a command may change.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub(crate) device: DeviceId,
    pub(crate) first: u64,
    /// This is the block after the last.
    pub(crate) end: u64,
}

impl Extent {
    /// It stands for a command that does not say which blocks it changes.
    pub(crate) fn whole(device: DeviceId) -> Self {
        Self {
            device,
            first: 0,
            end: u64::MAX,
        }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.device == other.device && self.first.max(other.first) < self.end.min(other.end)
    }
}

/// This orders the requests of all channels by their arrival.
pub(crate) type PlaceInTime = (u64, u64);

#[derive(Clone, Copy, Default)]
struct Entry {
    origin: Origin,
    lun: Lun,
    /// The place of the request among all that the channel has received.
    sequence: u64,
    /// When the command arrived, when it went to the target core, and when its response was queued.
    arrived: u64,
    executed: u64,
    responded: u64,
    /// How long its RDMA reads have taken. While one is under way, this is less the present time.
    fetching_ns: u64,
    /// It has this from when it is ready for a backend, if its ACL has a limit.
    ticket: Option<Ticket>,
    next_free: u16,
    state: CommandState,
    abort: Option<Abort>,
    /// Whether it has been aborted, and its TASK ABORTED has yet to be sent.
    is_reporting: bool,
    /// Whether the command counts in [`RequestTable::started`].
    started: bool,
    attribute: TaskAttribute,
    /// How many commands have to end before this one may start.
    ahead: u16,
    /// What the command may change, from when it is held or executed until it has ended.
    writes: Option<Extent>,
    /// Whether that is an old write, which its initiator may have given up.
    is_old: bool,
}

impl Entry {
    fn place_in_time(&self) -> PlaceInTime {
        (self.arrived, self.sequence)
    }

    /// Whether the task attributes keep `other` from starting while this command is outstanding.
    fn holds_up(&self, other: &Self) -> bool {
        use TaskAttribute::*;

        let conflict = match (self.attribute, other.attribute) {
            (_, HeadOfQueue) => false,
            (HeadOfQueue, Ordered) => true,
            (Ordered, _) | (_, Ordered) => self.sequence < other.sequence,
            _ => false,
        };
        conflict
            && self.lun == other.lun
            && self.state.is_command()
            && other.state == CommandState::Received
    }
}

/// The commands that a TMF applies to. The default is all of them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scope {
    pub(crate) lun: Option<Lun>,
    pub(crate) tag: Option<u64>,
    /// Only commands that came before this [`RequestTable::sequence`] are covered.
    pub(crate) before: Option<u64>,
}

impl Scope {
    fn covers(&self, entry: &Entry) -> bool {
        entry.state.is_command()
            && self.lun.is_none_or(|lun| lun == entry.lun)
            && self.tag.is_none_or(|tag| tag == entry.origin.tag)
            && self.before.is_none_or(|before| entry.sequence < before)
    }
}

/// The credits and the outstanding requests of one channel.
pub(crate) struct RequestTable {
    entries: KVec<Entry>,
    first_free: u16,
    /// The initiator's REQUEST LIMIT, once it has received all that was sent.
    request_limit: u32,
    owed: u32,
    sequence: u64,
    started: u32,
    /// The number of outstanding ORDERED commands. Without any, no command holds another up.
    ordered: u32,
    /// This counts the old writes.
    old_writes: Charge,
    throttle: Arc<Throttle>,
    /// Whether a ticket has gone back for which a command waits, on this channel or another.
    pub(super) passes_turn: bool,
    /// The time in nanoseconds, as last told.
    now: u64,
}

impl RequestTable {
    /// Each old write counts as one in `old_writes`.
    pub(crate) fn new(
        credits: u16,
        old_writes: &Arc<Budget>,
        throttle: &Arc<Throttle>,
    ) -> Result<Self> {
        let mut next_free = 0u16;
        let entries = array(credits.into(), || {
            next_free = next_free.saturating_add(1);
            Entry {
                next_free,
                ..Entry::default()
            }
        })?;
        Ok(Self {
            entries,
            first_free: 0,
            request_limit: credits.into(),
            owed: 0,
            sequence: 0,
            started: 0,
            ordered: 0,
            old_writes: Charge::nothing(old_writes),
            throttle: throttle.clone(),
            passes_turn: false,
            now: 0,
        })
    }

    fn entry(&self, slot: &Slot) -> Option<&Entry> {
        self.entries.get(slot.index())
    }

    pub(crate) fn set_time(&mut self, now: u64) {
        self.now = now;
    }

    pub(super) fn now(&self) -> u64 {
        self.now
    }

    /// Where the time of a command has gone, whose response `was_blocked` by a full send queue or not.
    #[inline(always)]
    pub(super) fn times(&self, slot: &Slot, was_blocked: bool) -> Times {
        let Some(entry) = self.entry(slot) else {
            return Times::default();
        };
        let sent = if was_blocked {
            self.now
        } else {
            entry.responded
        };
        Times {
            total: self.now.wrapping_sub(entry.arrived),
            backend: match entry.state {
                CommandState::Completed => entry.responded.wrapping_sub(entry.executed),
                _ => 0,
            },
            network: (entry.fetching_ns).wrapping_add(sent.wrapping_sub(entry.responded)),
        }
    }

    /// The nanoseconds since a request arrived, if it is a command.
    #[inline]
    pub(crate) fn age_of_command(&self, slot: &Slot) -> Option<u64> {
        let entry = self.entry(slot).filter(|entry| entry.state.is_command())?;
        Some(self.now.wrapping_sub(entry.arrived))
    }

    /// The command at `index`, if the target core has it: its LUN, its tag, and since when.
    pub(crate) fn executing(&self, index: usize) -> Option<(Lun, u64, u64)> {
        let entry = self.entries.get(index)?;
        (entry.state == CommandState::Executing).then_some((
            entry.lun,
            entry.origin.tag,
            entry.executed,
        ))
    }

    /// When the oldest of the target core's commands went there.
    pub(crate) fn executing_since(&self) -> Option<u64> {
        let executing = (0..self.entries.len()).filter_map(|index| self.executing(index));
        executing.map(|(_, _, since)| since).min()
    }

    /// Spends a credit on a command, or on a TMF if there is none.
    #[inline(always)]
    pub(crate) fn admit(&mut self, command: Option<&SrpCmd>) -> Result<Slot, Violation> {
        let request_limit = self
            .request_limit
            .checked_sub(1)
            .ok_or(Violation::NoCredit)?;
        let slot = Slot(self.first_free, self.sequence as u32);
        let entry = (self.entries.get_mut(slot.index())).ok_or(Violation::NoCredit)?;
        let event = command.map_or(CommandEvent::ReceiveTmf, |_| CommandEvent::Receive);
        let state = entry.state.next(event).ok_or(Violation::NoCredit)?;
        self.first_free = entry.next_free;
        *entry = match command {
            Some(command) => Entry {
                origin: command.origin,
                lun: command.lun,
                sequence: self.sequence,
                arrived: self.now,
                state,
                attribute: command.attribute,
                ..Entry::default()
            },
            None => Entry {
                state,
                ..Entry::default()
            },
        };
        let is_ordered = entry.attribute == TaskAttribute::Ordered;
        self.ordered = self.ordered.saturating_add(is_ordered.into());
        if self.ordered != 0 {
            self.take_place_in_order(&slot);
        }
        self.request_limit = request_limit;
        self.sequence = self.sequence.wrapping_add(1);
        Ok(slot)
    }

    /// Counts the commands that hold a new one up, and counts it in those that it holds up.
    #[cold]
    fn take_place_in_order(&mut self, slot: &Slot) {
        let Some(&new) = self.entry(slot) else {
            return;
        };
        let mut ahead = 0u16;
        for other in self.entries.iter_mut() {
            ahead = ahead.saturating_add(other.holds_up(&new).into());
            other.ahead = other.ahead.saturating_add(new.holds_up(other).into());
        }
        if let Some(new) = self.entries.get_mut(slot.index()) {
            new.ahead = ahead;
        }
    }

    #[cold]
    fn leave_order(&mut self, ended: &Entry) {
        for other in self.entries.iter_mut() {
            other.ahead = other.ahead.saturating_sub(ended.holds_up(other).into());
        }
        let was_ordered = ended.attribute == TaskAttribute::Ordered;
        self.ordered = self.ordered.saturating_sub(was_ordered.into());
    }

    /// Whether the task attributes of its LUN's commands let a command start.
    ///
    /// WORKAROUND(ordered): The target core is never told that a command is ORDERED, so the order
    /// is kept here.
    #[inline]
    pub(crate) fn may_start(&self, slot: &Slot) -> bool {
        self.entry(slot).is_none_or(|entry| entry.ahead == 0)
    }

    pub(super) fn is_head_of_queue(&self, slot: &Slot) -> bool {
        self.entry(slot)
            .is_some_and(|entry| matches!(entry.attribute, TaskAttribute::HeadOfQueue))
    }

    pub(super) fn has_ordered(&self) -> bool {
        self.ordered != 0
    }

    /// Whether a command for `lun` is under way, and is not itself waiting for a buffer.
    pub(crate) fn has_running(&self, lun: Lun) -> bool {
        use CommandState::*;

        self.entries.iter().any(|entry| {
            entry.started
                && entry.lun == lun
                && !matches!(entry.state, Free | Preparing | WaitingForMemory)
        })
    }

    #[inline(always)]
    pub(super) fn is_throttled(&self) -> bool {
        self.throttle.limit() != 0
    }

    /// Gives a command its ticket, unless it has one or is too old to wait, and says whether it may run.
    #[cold]
    pub(super) fn take_turn(&mut self, slot: &Slot) -> bool {
        if let Some(entry) = self.entries.get_mut(slot.index()) {
            if entry.ticket.is_none() && self.now.wrapping_sub(entry.arrived) < THROTTLE_NS {
                entry.ticket = Some(self.throttle.take());
            }
        }
        self.has_turn(slot)
    }

    pub(super) fn has_turn(&self, slot: &Slot) -> bool {
        let ticket = self.entry(slot).and_then(|entry| entry.ticket);
        ticket.is_none_or(|ticket| self.throttle.is_due(ticket))
    }

    /// Frees the commands that are too old from the limit, or else `all`, as a close does.
    pub(super) fn expire_tickets(&mut self, all: bool) {
        for entry in self.entries.iter_mut() {
            if all || self.now.wrapping_sub(entry.arrived) >= THROTTLE_NS {
                self.passes_turn |= self.throttle.give_back(&mut entry.ticket);
            }
        }
    }

    /// A command that is held may be waiting for one that has a later ticket.
    pub(super) fn give_up_turn(&mut self, slot: &Slot) {
        if let Some(entry) = self.entries.get_mut(slot.index()) {
            self.passes_turn |= self.throttle.give_back(&mut entry.ticket);
        }
    }

    /// Records that a command which may change the medium is ready for the target core.
    #[inline]
    pub(crate) fn begin_write(&mut self, slot: &Slot, extent: Extent) {
        if let Some(entry) = self.entries.get_mut(slot.index()) {
            entry.writes = Some(extent);
        }
    }

    /// Records that a command can change nothing any more, and returns whether it was an old write.
    #[inline(always)]
    pub(crate) fn end_write(&mut self, slot: &Slot) -> bool {
        let Some(entry) = self.entries.get_mut(slot.index()) else {
            return false;
        };
        entry.writes = None;
        if entry.is_old {
            self.old_writes.shrink(1);
        }
        mem::take(&mut entry.is_old)
    }

    /// Takes the writes that arrived `ns` ago as old. With `None` it takes all, as a close does.
    ///
    /// Age alone does not count for a command that would hold up the whole medium.
    pub(crate) fn mark_old_writes(&mut self, ns: Option<u64>) {
        for entry in self.entries.iter_mut().filter(|entry| !entry.is_old) {
            let age = self.now.wrapping_sub(entry.arrived);
            let is_due = |extent: Extent| ns.is_none_or(|ns| age >= ns && extent.end != u64::MAX);
            entry.is_old = entry.writes.is_some_and(is_due) && self.old_writes.grow(1).is_ok();
        }
    }

    /// Takes a write that is held as old, since its initiator may give it up at any time.
    pub(super) fn hold_write(&mut self, slot: &Slot, extent: Extent) {
        if let Some(entry) = self.entries.get_mut(slot.index()) {
            entry.writes = Some(extent);
            entry.is_old = entry.is_old || self.old_writes.grow(1).is_ok();
        }
    }

    pub(crate) fn place_in_time(&self, slot: &Slot) -> PlaceInTime {
        self.entry(slot)
            .map(Entry::place_in_time)
            .unwrap_or_default()
    }

    /// Whether a write that arrived at `place` has to wait. Of two that are held, the earlier goes first.
    pub(crate) fn has_old_write(&self, extent: &Extent, place: PlaceInTime) -> bool {
        let is_in_the_way = |entry: &Entry| {
            entry.is_old
                && entry.writes.is_some_and(|old| old.overlaps(extent))
                && (entry.state == CommandState::Executing || entry.place_in_time() < place)
        };
        self.old_writes.bytes() != 0 && self.entries.iter().any(is_in_the_way)
    }

    /// Moves a request to its next state, and returns the one that it was in.
    ///
    /// The events that end a request go to [`Self::retire`] instead.
    #[inline(always)]
    pub(crate) fn advance(
        &mut self,
        slot: &Slot,
        event: CommandEvent,
    ) -> Result<CommandState, BadTransition> {
        let entry = (self.entries.get_mut(slot.index())).ok_or(BadTransition)?;
        let next = entry.state.next(event).filter(|&s| s != CommandState::Free);
        let before = mem::replace(&mut entry.state, next.ok_or(BadTransition)?);
        match event {
            CommandEvent::QueueFetch => {
                entry.fetching_ns = entry.fetching_ns.wrapping_sub(self.now)
            }
            CommandEvent::ReadsCompleted => {
                entry.fetching_ns = entry.fetching_ns.wrapping_add(self.now)
            }
            CommandEvent::Execute => entry.executed = self.now,
            CommandEvent::Respond => {
                entry.responded = self.now;
                self.passes_turn |= self.throttle.give_back(&mut entry.ticket);
            }
            _ => {}
        }
        let starts = matches!(event, CommandEvent::Prepare | CommandEvent::QueueFetch);
        if starts && before == CommandState::Received {
            entry.started = true;
            self.started = self.started.saturating_add(1);
        }
        Ok(before)
    }

    /// Ends a request. Its credit is owed until [`Self::repay`].
    ///
    /// The slot is freed even if `event` should not have ended the request, so that the channel
    /// can still be torn down.
    #[inline(always)]
    pub(crate) fn retire(&mut self, slot: Slot, event: CommandEvent) -> Result<(), BadTransition> {
        let entry = self.entries.get_mut(slot.index());
        let entry = entry.filter(|entry| entry.state != CommandState::Free);
        let entry = entry.ok_or(BadTransition)?;
        let ended = (self.ordered != 0).then_some(&*entry).copied();
        let next = mem::take(&mut entry.state).next(event);
        entry.abort = None;
        self.passes_turn |= self.throttle.give_back(&mut entry.ticket);
        entry.next_free = mem::replace(&mut self.first_free, slot.0);
        if entry.started {
            self.started = self.started.saturating_sub(1);
        }
        if let Some(ended) = ended {
            self.leave_order(&ended);
        }
        self.owed = self.owed.saturating_add(1);
        match next {
            Some(CommandState::Free) => Ok(()),
            _ => Err(BadTransition),
        }
    }

    /// The REQUEST LIMIT DELTA for an IU that is about to be sent.
    pub(crate) fn repay(&mut self) -> u32 {
        self.request_limit = self.request_limit.saturating_add(self.owed);
        mem::take(&mut self.owed)
    }

    pub(crate) fn request_limit(&self) -> u32 {
        self.request_limit
    }

    pub(crate) fn owed(&self) -> u32 {
        self.owed
    }

    pub(crate) fn outstanding(&self) -> u32 {
        (self.entries.len() as u32).saturating_sub(self.request_limit.saturating_add(self.owed))
    }

    /// The number of commands that have started and not ended.
    pub(crate) fn started(&self) -> u32 {
        self.started
    }

    /// The number of requests received so far.
    pub(crate) fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Marks commands as aborted. A silent abort overrides one with a status, whichever is first.
    ///
    /// Returns whether there were any.
    pub(crate) fn abort(&mut self, scope: Scope, how: Abort) -> bool {
        let mut found = false;
        for entry in self.entries.iter_mut().filter(|entry| scope.covers(entry)) {
            found = true;
            if entry.abort != Some(Abort::Silent) {
                entry.abort = Some(how);
            }
        }
        found
    }

    /// Has a command that nobody here has aborted answered with TASK ABORTED.
    pub(super) fn report_abort(&mut self, slot: &Slot) {
        if let Some(entry) = self.entries.get_mut(slot.index()) {
            entry.abort.get_or_insert(Abort::WithStatus);
        }
    }

    /// If the command is to be answered with TASK ABORTED, clears its mark so that it can be.
    pub(crate) fn take_abort_with_status(&mut self, slot: &Slot) -> Option<Origin> {
        let entry = self.entries.get_mut(slot.index())?;
        entry.abort.take_if(|how| *how == Abort::WithStatus)?;
        entry.is_reporting = true;
        Some(entry.origin)
    }

    /// The tag of a command.
    pub(crate) fn tag(&self, slot: &Slot) -> u64 {
        self.entry(slot).map_or(0, |entry| entry.origin.tag)
    }

    pub(crate) fn is_aborted(&self, slot: &Slot) -> bool {
        self.entry(slot).is_some_and(|entry| entry.abort.is_some())
    }

    fn aborted(&self, scope: Scope) -> impl Iterator<Item = &Entry> {
        self.entries
            .iter()
            .filter(move |entry| entry.abort.is_some() && scope.covers(entry))
    }

    /// Whether any aborted command in `scope` has yet to end.
    pub(crate) fn has_aborted(&self, scope: Scope) -> bool {
        let is_aborted = |entry: &Entry| entry.abort.is_some() || entry.is_reporting;
        self.entries
            .iter()
            .any(|entry| is_aborted(entry) && scope.covers(entry))
    }

    /// The least [`Slot::serial`], from `from` up, of an aborted command that the target core has.
    pub(crate) fn executing_and_aborted(&self, scope: Scope, from: u32) -> Option<u32> {
        self.aborted(scope)
            .filter(|entry| entry.state == CommandState::Executing)
            .map(|entry| entry.sequence as u32)
            .filter(|&serial| serial >= from)
            .min()
    }
}
