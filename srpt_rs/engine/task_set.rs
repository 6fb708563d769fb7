// SPDX-License-Identifier: GPL-2.0

//! A channel's outstanding requests, and what they hold: credits, buffers and command structures.
//!
//! The queues take commands in and pass them on, but every change of state, and every end of a
//! request, goes through [`TaskSet`]. The channel's state is here because closing aborts them all.

use super::{
    counters::count,
    Cause,
    ChannelEvent,
    ChannelState,
    Command,
    CommandEvent,
    Counters,
    LunTable,
    Pool,
    RequestTable,
    Slot,
    Throttle, //
};
use crate::{
    base::{
        Budget,
        Ring, //
    },
    proto::{
        status,
        Response,
        ResponseStatus,
        SrpCmd,
        Violation, //
    },
    scsi::buffers::plain_transfer,
    sys::{
        self,
        prelude::*, //
    },
    trace, //
};
use core::ffi::CStr;

/// A response that needs no command structure, with the slot of its request.
pub(super) struct Reply {
    pub(super) slot: Slot,
    pub(super) response: Response,
}

pub(super) struct TaskSet {
    channel: u64,
    state: ChannelState,
    /// Whether the channel has closed, and its queues have yet to be emptied.
    pub(super) newly_closed: bool,
    pub(super) table: RequestTable,
    pub(super) pool: Pool,
    /// Command structures that are kept for reuse. The one used last is at the back.
    pub(super) spares: Ring<Command>,
    pub(super) counters: Counters,
    pub(super) luns: LunTable,
}

impl TaskSet {
    pub(super) fn new(
        channel: u64,
        credits: u16,
        budget: &Arc<Budget>,
        old_writes: &Arc<Budget>,
        throttle: &Arc<Throttle>,
    ) -> Result<Self> {
        Ok(Self {
            channel,
            state: ChannelState::Connecting,
            newly_closed: false,
            table: RequestTable::new(credits, old_writes, throttle)?,
            pool: Pool::new(budget),
            // A poll for a unit attention has a command structure but no credit.
            spares: Ring::new(usize::from(credits).saturating_add(1))?,
            counters: Counters::default(),
            luns: LunTable::default(),
        })
    }

    pub(super) fn state(&self) -> &ChannelState {
        &self.state
    }

    pub(super) fn is_open(&self) -> bool {
        self.state.is_open()
    }

    /// Moves the channel to its next state. This is the only place where that state changes.
    pub(super) fn advance_channel(&mut self, event: ChannelEvent) {
        match self.state.next(event) {
            Some(next) => {
                self.newly_closed |= self.state.is_open() && !next.is_open();
                self.state = next;
            }
            None => self.bug(c"impossible change of a channel's state"),
        }
    }

    pub(super) fn close(&mut self, cause: Cause) {
        self.advance_channel(ChannelEvent::Close(cause));
    }

    /// Closes the channel if a call to the send queue has failed.
    pub(super) fn require(&mut self, result: Result) {
        if let Err(error) = result {
            self.close(Cause::Local(error));
        }
    }

    /// Warns of something that cannot happen, and closes the channel.
    #[cold]
    pub(super) fn bug(&mut self, what: &'static CStr) {
        sys::warn_once(what);
        self.close(Cause::Bug);
    }

    /// Reads the clock. What happens until the next call counts as having happened now.
    #[inline]
    pub(super) fn note_time(&mut self) {
        self.table.set_time(sys::now());
    }

    /// Spends a credit on a command, or on a TMF if there is none.
    #[inline(always)]
    pub(super) fn admit(&mut self, command: Option<&SrpCmd>) -> Result<Slot, Violation> {
        let slot = self.table.admit(command)?;
        count(&mut self.counters.commands, command.is_some().into());
        Ok(slot)
    }

    /// Moves a request to its next state, and returns whether that was possible.
    #[inline(always)]
    pub(super) fn advance(&mut self, slot: Option<&Slot>, event: CommandEvent) -> bool {
        let possible = slot.is_some_and(|slot| self.table.advance(slot, event).is_ok());
        if !possible {
            self.bug(c"impossible change of a command's state");
        }
        possible
    }

    #[inline(always)]
    fn retire(&mut self, slot: Slot, event: CommandEvent) {
        if self.table.retire(slot, event).is_err() {
            self.bug(c"impossible end of a command");
        }
    }

    /// Counts a command whose response is about to be sent, after `read` bytes of data-in.
    #[inline(always)]
    pub(super) fn count_command(
        &mut self,
        command: &Command,
        (slot, response): (&Slot, &Response),
        read: u32,
        was_blocked: bool,
    ) {
        let (read, written) = (read.into(), command.bytes_written().into());
        count(&mut self.counters.read_bytes, read);
        count(&mut self.counters.written_bytes, written);
        let Some(lun) = self.luns.get_mut(command.lun()) else {
            return;
        };
        count(&mut lun.commands, 1);
        count(&mut lun.read_bytes, read);
        count(&mut lun.written_bytes, written);
        lun.times.add(&self.table.times(slot, was_blocked));
        if !response.is_success() {
            count(&mut lun.errors, 1);
            if command.has_failed(response) {
                count(&mut lun.failures, 1);
                lun.failed_at = self.table.now();
            }
        } else if plain_transfer(command.cdb()).is_some() {
            lun.worked_at = self.table.now();
        }
    }

    /// Ends a request whose response is about to be sent, and returns the credits for it to carry.
    #[inline(always)]
    pub(super) fn answer(&mut self, slot: Slot, response: &Response) -> u32 {
        if let Some(ns) = self.table.age_of_command(&slot) {
            self.counters.latencies.record(ns);
        }
        self.retire(slot, CommandEvent::Answer);
        let (tag, status) = (response.origin.tag, response.status.scsi_status());
        if !response.is_success() {
            count(&mut self.counters.errors, 1);
            count(
                &mut self.counters.task_set_full,
                (status == status::TASK_SET_FULL).into(),
            );
        }
        trace::completion(self.channel, tag, status, false);
        self.table.repay()
    }

    /// Whether there are credits of aborted commands that no response is coming to carry.
    pub(super) fn owes_credit(&self) -> bool {
        self.table.owed() != 0 && self.table.outstanding() == 0 && self.is_open()
    }

    /// Whether a request must go no further. That holds for all requests of a closed channel.
    pub(super) fn is_aborted(&self, slot: Option<&Slot>) -> bool {
        !self.is_open() || slot.is_some_and(|slot| self.table.is_aborted(slot))
    }

    /// Ends a TMF that has not started, because the channel has closed.
    pub(super) fn drop_tmf(&mut self, slot: Slot) {
        self.retire(slot, CommandEvent::Discard);
    }

    /// Ends an aborted request, or returns the TASK ABORTED response with which it has to end.
    #[must_use]
    pub(super) fn discard(&mut self, slot: Slot) -> Option<Reply> {
        trace::completion(self.channel, self.table.tag(&slot), 0, true);
        count(&mut self.counters.aborts, 1);
        // If this was a held write, those behind it find that out at their next tick.
        self.table.end_write(&slot);
        match self.table.take_abort_with_status(&slot) {
            Some(origin) if self.is_open() => {
                self.advance(Some(&slot), CommandEvent::ReportAbort);
                let status = ResponseStatus::Status(status::TASK_ABORTED);
                let response = Response::untouched(origin, status, 0, 0);
                Some(Reply { slot, response })
            }
            _ => {
                self.retire(slot, CommandEvent::Discard);
                None
            }
        }
    }

    /// Takes back a command structure and its buffers. Its slot must have been taken.
    #[inline(always)]
    pub(super) fn recycle(&mut self, mut command: Command) {
        let [data_out, data_in] = command.reset();
        if let Some(buffer) = data_out {
            self.pool.put(buffer);
        }
        if let Some(buffer) = data_in {
            self.pool.put(buffer);
        }
        if self.spares.push_back(command).is_err() {
            self.bug(c"more commands than credits");
        }
    }
}
