// SPDX-License-Identifier: GPL-2.0

//! The events of an [`Engine`] that are not on the path of a command: task management, the passing
//! of time, and the start and the end of the channel.

use super::{
    Abort,
    Cause,
    ChannelEvent,
    ChannelState,
    Engine,
    Job,
    PendingTmf,
    Scope, //
};
use crate::{
    proto::{
        Response,
        ResponseCode,
        ResponseStatus,
        SrpTskMgmt,
        Violation, //
    },
    rdma::SendQueue,
    sys::prelude::*, //
};
use core::mem;

/// No initiator gives a write up sooner than this, unless the channel closes.
const OLD_WRITE_NS: u64 = 1_000_000_000;

impl Engine {
    // Task management.

    #[cold]
    pub(super) fn receive_tmf(&mut self, request: &SrpTskMgmt) -> Result<(), Violation> {
        let tmf = PendingTmf {
            sequence: self.requests().sequence(),
            slot: self.tasks.admit(None)?,
            request: *request,
        };
        if let Err(tmf) = self.tmfs.waiting.push_back(tmf) {
            self.tasks.bug(c"more TMFs than credits");
            self.tasks.drop_tmf(tmf.slot);
        }
        self.tmfs.changed = true;
        Ok(())
    }

    pub(crate) fn next_tmf(&mut self) -> Option<PendingTmf> {
        self.tmfs.start()
    }

    /// Queues the response to a TMF from [`Self::next_tmf`].
    pub(crate) fn tmf_done(&mut self, tmf: PendingTmf, code: ResponseCode) {
        self.tmfs.finish(&tmf);
        let response = Response::untouched(tmf.request.origin, ResponseStatus::Code(code), 0, 0);
        self.reply(tmf.slot, response);
    }

    /// Marks commands as aborted, and ends those that wait for the worker, which may be blocked.
    ///
    /// Returns whether there were any.
    pub(crate) fn abort(&mut self, scope: Scope, how: Abort) -> bool {
        let (tasks, transmit) = (&mut self.tasks, &mut self.transmit);
        let found = tasks.table.abort(scope, how);
        self.admission
            .remove_aborted(tasks, |tasks, slot| transmit.discard_slot(tasks, slot));
        self.fetches
            .remove_aborted(tasks, |tasks, command| transmit.discard(tasks, command));
        found
    }

    /// Asks for a completion of all that has been posted, and returns a mark for
    /// [`Self::is_delivered`].
    pub(crate) fn confirm_delivery(&mut self) -> u64 {
        if !self.transmit.confirm(&mut self.tasks) {
            return u64::MAX;
        }
        self.send_queue().map_or(0, |queue| queue.tracker().mark())
    }

    /// Whether all that was posted before `mark` has reached the initiator, or never will.
    pub(crate) fn is_delivered(&self, mark: u64) -> bool {
        match self.send_queue() {
            Some(queue) => queue.tracker().has_sent(mark),
            None => self.accepting || !self.state().may_do_dma(),
        }
    }

    // Time.

    /// Does what is due once a second.
    pub(crate) fn tick(&mut self) {
        self.tasks.note_time();
        if !self.tasks.is_open() {
            return;
        }
        // If the path has failed, the initiator may know of that long before the channel closes.
        self.tasks.table.mark_old_writes(Some(OLD_WRITE_NS));
        self.tasks.table.expire_tickets(false);
        self.retry_held();
        self.admission.retry_threads();
        let (live, params) = (
            matches!(self.state(), ChannelState::Live),
            self.transmit.params,
        );
        self.watchdog.set_poll_due(params.use_aer && live);
        let Some(queue) = &self.transmit.queue else {
            return;
        };
        let (sequence, progress) = (self.requests().sequence(), queue.tracker().progress());
        let tick = self
            .watchdog
            .tick(sequence, progress, !self.tasks.spares.is_empty());
        // Memory may have come back on another channel.
        self.tasks.pool.advance_generation();
        self.tasks.pool.give_way();
        if tick.trim {
            self.tasks.pool.trim();
        }
        if tick.stalled {
            self.close(Cause::Stalled);
        } else if queue.has_lost_receive() {
            self.close(Cause::Local(ENOSPC));
        } else if tick.idle && queue.tracker().has_unsignalled() {
            // This gets the buffers back, and shows whether the initiator has taken the responses.
            self.transmit.confirm(&mut self.tasks);
        } else if live && self.watchdog.take_probe_due(params.keepalive) {
            self.transmit.probe(&mut self.tasks);
        }
    }

    // The channel's life, in order.

    /// Ends the login. Commands may have arrived already, and can start if there is a send queue.
    pub(crate) fn start(&mut self, queue: Option<KBox<SendQueue>>) {
        (self.transmit.queue, self.accepting) = (queue, false);
    }

    pub(crate) fn established(&mut self) {
        self.tasks.advance_channel(ChannelEvent::Established);
    }

    /// Closes the channel, unless it has closed. Only the first cause counts.
    pub(crate) fn close(&mut self, cause: Cause) {
        self.tasks.close(cause);
    }

    pub(crate) fn connection_lost(&mut self, cause: Cause) {
        self.tasks
            .advance_channel(ChannelEvent::ConnectionLost(cause));
    }

    /// Drops all requests of a channel that has closed, as 5.1.2 says, and sends the logout.
    ///
    /// The commands that the worker, the device or the backend has follow later.
    #[cold]
    pub(super) fn drop_requests(&mut self) {
        self.tasks.newly_closed = false;
        self.tasks.table.mark_old_writes(None);
        self.tasks.table.expire_tickets(true);
        self.tasks.pool.close();
        while let Some(tmf) = self.tmfs.waiting.pop_front() {
            self.tasks.drop_tmf(tmf.slot);
        }
        self.abort(Scope::default(), Abort::Silent);
        if let Some(reason) = self.state().cause().and_then(Cause::logout_reason) {
            self.transmit.push(&mut self.tasks, Job::Logout(reason));
        }
        self.flush();
    }

    /// Whether SRP_T_LOGOUT is on its way to an initiator that can still receive it.
    pub(crate) fn is_logging_out(&self) -> bool {
        let is_sending =
            |queue: &SendQueue| !self.transmit.is_empty() || queue.tracker().progress().is_some();
        matches!(self.state(), ChannelState::Closing(cause) if cause.logout_reason().is_some())
            && self.send_queue().is_some_and(is_sending)
    }

    /// Gives up the send queue. The caller destroys it, and then calls [`Self::drained`].
    pub(crate) fn start_draining(&mut self) -> Option<KBox<SendQueue>> {
        self.tasks.advance_channel(ChannelEvent::Drain);
        self.transmit.queue.take()
    }

    /// Ends the commands whose RDMA reads went with the queue pair.
    pub(crate) fn drained(&mut self) {
        self.tasks.advance_channel(ChannelEvent::QueuePairDestroyed);
        while let Some(command) = self.fetches.pop_unfinished() {
            self.discard(command);
        }
    }

    fn has_requests(&self) -> bool {
        self.requests().outstanding() != 0 || self.transmit.target_requests.is_polling_attention()
    }

    pub(crate) fn waits_only_for_backend(&self) -> bool {
        !self.state().may_do_dma() && (self.has_requests() || !self.sleepers.is_empty())
    }

    /// Ends the life of a drained channel, if no request is left and no thread works for it.
    ///
    /// The result has its buffers and its command structures, which take sleeping to free.
    pub(crate) fn try_finish(&mut self) -> Option<impl Sized + use<>> {
        if self.has_requests() || self.worker_busy || !self.sleepers.is_empty() {
            return None;
        }
        self.tasks.advance_channel(ChannelEvent::LastRequestEnded);
        Some((self.tasks.pool.take(), mem::take(&mut self.tasks.spares)))
    }
}
