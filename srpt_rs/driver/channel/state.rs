// SPDX-License-Identifier: GPL-2.0

//! What a channel's lock guards: the queues that its requests wait in, and their accounts.
//!
//! A request holds a credit from its arrival until it is answered or discarded, and each ring has
//! room for all the credits, so none can overflow.

use super::{
    cause::Cause,
    outbox::Job,
    report::Counters,
    upkeep::Watch, //
};
use crate::{
    driver::{
        budget::Budget,
        pool::Pool,
        task::Command,
        Driver, //
    },
    lio::Session,
    proto::{
        ledger::{
            Entry,
            Ledger,
            Scope,
            Ticket, //
        },
        plan::Plan,
        request,
        response::{
            Inquiry,
            Response,
            Verdict, //
        },
        scsi,
        CREDITS, //
    },
    rdma::{
        Received,
        SendQueue, //
    },
    sys::ring::Ring,
    trace, //
};
use kernel::{
    prelude::*,
    sync::Arc, //
};

/// Beyond the credits, there may be a made-up command and a logout.
const JOBS: usize = CREDITS + 2;

/// A command that has been received and not started.
pub(super) struct Arrival {
    pub(super) ticket: Ticket,
    pub(super) command: request::Command,
    pub(super) iu: Received,
}

/// A task management function that has been received and not started.
pub(super) struct Function {
    pub(super) ticket: Ticket,
    pub(super) request: request::Management,
    /// It applies to the channel's commands from before this.
    pub(super) sequence: u64,
}

pub(super) struct State {
    pub(super) id: u64,
    pub(super) ledger: Ledger<KVec<Entry>>,
    pub(super) pool: Pool,
    /// There from the moment the login is accepted until teardown.
    pub(super) queue: Option<KBox<SendQueue>>,
    /// The worker takes this for as long as it runs, and teardown for good.
    pub(super) session: Option<Arc<Session<Driver>>>,

    pub(super) arrivals: Ring<Arrival>,
    pub(super) functions: Ring<Function>,
    /// Commands that wait for memory. They hold no buffer.
    pub(super) starved: Ring<Command>,
    /// The pool's count of returns when the first of those was turned down.
    pub(super) starved_at: Option<u64>,
    /// What waits for the send queue.
    pub(super) outbox: Ring<Job>,
    /// How far the first job's transfer has come, once it has begun.
    pub(super) plan: Option<Plan>,
    /// Commands whose RDMA reads have been issued, in that order.
    pub(super) reading: Ring<Command>,
    /// Commands whose reads have completed.
    pub(super) fetched: Ring<Command>,
    pub(super) spare: KVec<Command>,

    /// The target's own request that awaits an answer, and its tag.
    pub(super) inquiry: Option<(Inquiry, u64)>,
    pub(super) last_inquiry_tag: u64,
    /// Whether a made-up command is out to collect a unit attention.
    pub(super) probing: bool,

    /// Whether the outbox is held back, because more is about to join it.
    pub(super) corked: bool,
    /// Whether the outbox is held back until the end of the current interrupt.
    pub(super) doorbell_due: bool,
    /// Whether the send queue was full the last time.
    pub(super) queue_full: bool,
    /// Whether the worker is queued or running.
    pub(super) worker_busy: bool,
    /// Whether a task sleeps on the channel's condition variable.
    pub(super) watched: bool,
    pub(super) closed: Option<Cause>,
    pub(super) teardown_queued: bool,
    pub(super) watch: Watch,
    pub(super) counters: Counters,
}

impl State {
    pub(super) fn new(id: u64, budget: &Arc<Budget>) -> Result<Self> {
        Ok(Self {
            id,
            ledger: Ledger::new(KVec::from_elem(Entry::default(), CREDITS, GFP_KERNEL)?),
            pool: Pool::new(budget),
            queue: None,
            session: None,
            arrivals: Ring::new(CREDITS)?,
            functions: Ring::new(CREDITS)?,
            starved: Ring::new(CREDITS)?,
            starved_at: None,
            outbox: Ring::new(JOBS)?,
            plan: None,
            reading: Ring::new(CREDITS)?,
            fetched: Ring::new(CREDITS)?,
            spare: KVec::with_capacity(JOBS, GFP_KERNEL)?,
            inquiry: None,
            last_inquiry_tag: 0,
            probing: false,
            corked: false,
            doorbell_due: false,
            queue_full: false,
            worker_busy: false,
            watched: false,
            closed: None,
            teardown_queued: false,
            watch: Watch::default(),
            counters: Counters::default(),
        })
    }

    /// Closes the channel if a step that should not fail has failed.
    pub(super) fn require(&mut self, step: Result) {
        if let Err(error) = step {
            self.close(Cause::Local(error));
        }
    }

    /// Drops all requests, as 5.1.2 says. Those in the backend or in an RDMA read follow later.
    pub(super) fn close(&mut self, cause: Cause) {
        if self.closed.is_some() {
            return;
        }
        self.closed = Some(cause);
        while let Some(function) = self.functions.pop_front() {
            self.ledger.retire(function.ticket);
        }
        self.abort(Scope::default(), false);
        if let Some(reason) = cause.logout_reason() {
            self.enqueue(Job::Logout(reason));
        }
    }

    /// Marks commands as aborted, and ends those that wait for the worker, which may be blocked.
    pub(super) fn abort(&mut self, scope: Scope, announce: bool) {
        self.ledger.abort(scope, announce);
        self.sweep(
            |state| &mut state.arrivals,
            |state, arrival| {
                if !state.ledger.is_aborted(&arrival.ticket) {
                    return Some(arrival);
                }
                drop(arrival.iu);
                state.discard_ticket(arrival.ticket);
                None
            },
        );
        self.sweep(|state| &mut state.starved, Self::unless_aborted);
        self.sweep(|state| &mut state.fetched, Self::unless_aborted);
    }

    fn sweep<T>(
        &mut self,
        ring: fn(&mut Self) -> &mut Ring<T>,
        keep: fn(&mut Self, T) -> Option<T>,
    ) {
        for _ in 0..ring(self).len() {
            if let Some(kept) = ring(self).pop_front().and_then(|item| keep(self, item)) {
                // Its own place has just become free.
                let _ = ring(self).push_back(kept);
            }
        }
    }

    pub(super) fn is_aborted(&self, command: &Command) -> bool {
        self.closed.is_some()
            || (command.ticket.as_ref()).is_some_and(|t| self.ledger.is_aborted(t))
    }

    /// Discards `command` if it has been aborted.
    pub(super) fn unless_aborted(&mut self, command: Command) -> Option<Command> {
        if !self.is_aborted(&command) {
            return Some(command);
        }
        self.discard(command);
        None
    }

    /// Ends a command without its own response.
    pub(super) fn discard(&mut self, command: Command) {
        match self.recycle(command) {
            Some(ticket) => self.discard_ticket(ticket),
            None => self.probing = false,
        }
    }

    pub(super) fn discard_ticket(&mut self, ticket: Ticket) {
        trace::completion(self.id, self.ledger.tag(&ticket), 0, true);
        self.counters.aborts = self.counters.aborts.wrapping_add(1);
        if let Some((ticket, origin)) = self.ledger.discard(ticket) {
            let verdict = Verdict::Status(scsi::TASK_ABORTED);
            self.enqueue(Job::Reply(
                ticket,
                Response::untouched(origin, verdict, 0, 0),
            ));
        }
    }

    /// Takes a command apart for reuse, and returns its ticket.
    pub(super) fn recycle(&mut self, mut command: Command) -> Option<Ticket> {
        command.abandon();
        // This posts the receive buffer, which has to come before its credit is returned.
        command.immediate = None;
        let buffers = [command.data_out.reset(), command.data_in.reset()];
        buffers
            .into_iter()
            .flatten()
            .for_each(|buffer| self.pool.take_back(buffer));
        let ticket = command.ticket.take();
        // There is room for every command that the channel can have.
        let _ = self.spare.push_within_capacity(command);
        ticket
    }

    pub(super) fn enqueue(&mut self, job: Job) {
        let pushed = self.outbox.push_back(job);
        self.require(pushed);
    }

    /// Whether the first command that waits for memory should try again.
    pub(super) fn may_feed(&self) -> bool {
        !self.starved.is_empty()
            && (self.starved_at != Some(self.pool.returns()) || self.pool.lent() == 0)
    }

    /// Whether the oldest arrival may start.
    pub(super) fn may_start(&self) -> bool {
        (self.arrivals.front()).is_some_and(|next| self.is_open_to(next.command.attribute))
    }

    /// Whether a command that nothing is ahead of may start.
    pub(super) fn is_open_to(&self, attribute: request::Attribute) -> bool {
        self.ledger.may_start(attribute) && self.starved.is_empty() && self.queue.is_some()
    }

    pub(super) fn has_commands(&self) -> bool {
        !self.fetched.is_empty() || self.may_start() || self.may_feed()
    }

    pub(super) fn has_work(&self) -> bool {
        self.has_commands() || self.pool.has_surplus() || self.watch.has_chores()
    }
}
