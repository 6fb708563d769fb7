// SPDX-License-Identifier: GPL-2.0

//! The send path: all that a channel sends waits here, in order, for room in the send queue.
//!
//! A job that does not fit goes as far as it can, and continues when completions make room. A
//! queue of any length therefore serves transfers of any length, and nothing is dropped.

use super::{
    counters::count,
    Cause,
    ChannelParams,
    Command,
    Data,
    Fetches,
    Reply,
    Slot,
    TargetRequests,
    TaskSet, //
};
use crate::{
    base::{
        RdmaOp,
        Ring, //
    },
    proto::{
        LogoutReason,
        Message,
        Plan,
        TargetRequest, //
    },
    rdma::SendQueue,
    sys::{
        self,
        prelude::*, //
    }, //
};

/// Holding back more jobs than this would delay the first for too little gain.
const MAX_HELD_JOBS: usize = 16;
/// A backend may copy in the worker, and the link should not stand idle for longer than this takes.
const MAX_BYTES_AHEAD: u32 = 128 << 10;

pub(super) enum Job {
    /// Read a command's indirect table or its data-out.
    Fetch(Command),
    /// Write a command's data-in, and send its response.
    Respond(Command),
    /// Send a response that has no command structure behind it.
    Reply(Reply),
    /// Report the unit attention that a poll has collected.
    AsyncEvent(Command),
    Logout(LogoutReason),
}

pub(super) struct TransmitQueue {
    pub(super) params: ChannelParams,
    /// The send queue is here from the moment that the login is accepted until teardown drains it.
    pub(super) queue: Option<KBox<SendQueue>>,
    jobs: Ring<Job>,
    /// How far the first job's transfer has come, once the send queue has its buffer.
    plan: Option<Plan>,
    pub(super) target_requests: TargetRequests,
    /// Whether posting is held back until the worker has finished its batch.
    pub(super) held_for_batch: bool,
    /// Whether posting is held back until the current interrupt has ended.
    pub(super) held_for_interrupt: bool,
    /// Whether the bottom half that ends that has yet to be queued.
    pub(super) wants_bottom_half: bool,
    /// How much data the worker has submitted since the oldest job was queued.
    bytes_ahead: u32,
    /// Whether the send queue was full the last time.
    was_full: bool,
}

impl TransmitQueue {
    pub(super) fn new(params: ChannelParams) -> Result<Self> {
        Ok(Self {
            params,
            queue: None,
            // Beyond a job for each credit, there may be an asynchronous event and a logout.
            jobs: Ring::new(usize::from(params.credits).saturating_add(2))?,
            plan: None,
            target_requests: TargetRequests::default(),
            held_for_batch: false,
            held_for_interrupt: false,
            bytes_ahead: 0,
            was_full: false,
            wants_bottom_half: false,
        })
    }

    /// Leaves posting to a bottom half, if this is an interrupt that may bring more to post.
    ///
    /// That is likely while other commands are running, and one post can then serve them all.
    #[inline(always)]
    pub(super) fn hold_for_interrupt(&mut self, tasks: &TaskSet) {
        if tasks.table.started() as usize > self.jobs.len()
            && !self.held_for_interrupt
            && !sys::in_task()
        {
            (self.held_for_interrupt, self.wants_bottom_half) = (true, true);
        }
    }

    /// Ends the hold on posting if the worker's next command may take long to submit.
    #[inline(always)]
    pub(super) fn note_submission(&mut self, bytes: u32) {
        if !self.is_empty() {
            self.bytes_ahead = self.bytes_ahead.saturating_add(bytes);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    #[inline(always)]
    pub(super) fn push(&mut self, tasks: &mut TaskSet, job: Job) {
        if let Err(job) = self.jobs.push_back(job) {
            self.overflow(tasks, job);
        }
    }

    /// Ends a job for which there is no room. The bug closes the channel, so that queues no other.
    #[cold]
    fn overflow(&mut self, tasks: &mut TaskSet, job: Job) {
        tasks.bug(c"more jobs than credits");
        match job {
            Job::Fetch(command) | Job::Respond(command) | Job::AsyncEvent(command) => {
                self.discard(tasks, command)
            }
            Job::Reply(reply) => self.discard_slot(tasks, reply.slot),
            Job::Logout(_) => {}
        }
    }

    /// Ends an aborted command or a poll, without the response that it would have had.
    pub(super) fn discard(&mut self, tasks: &mut TaskSet, mut command: Command) {
        let slot = command.take_slot();
        tasks.recycle(command);
        match slot {
            Some(slot) => self.discard_slot(tasks, slot),
            None => self.target_requests.end_attention_poll(),
        }
    }

    /// Ends an aborted request, or queues TASK ABORTED for it if its initiator still waits for it.
    pub(super) fn discard_slot(&mut self, tasks: &mut TaskSet, slot: Slot) {
        if let Some(reply) = tasks.discard(slot) {
            self.push(tasks, Job::Reply(reply));
        }
    }

    /// Whether there is anything for [`Self::flush`] to do.
    #[inline(always)]
    pub(super) fn is_due(&self, tasks: &TaskSet, wants_buffers: bool) -> bool {
        let held = (self.held_for_batch || self.held_for_interrupt)
            && self.jobs.len() < MAX_HELD_JOBS
            && self.bytes_ahead < MAX_BYTES_AHEAD;
        (!held || !tasks.is_open()) && (!self.is_empty() || tasks.owes_credit() || wants_buffers)
    }

    /// Sends what can be sent. `wants_buffers` is whether a command waits for memory.
    #[inline]
    pub(super) fn flush(
        &mut self,
        tasks: &mut TaskSet,
        fetches: &mut Fetches,
        wants_buffers: bool,
    ) {
        if self.is_due(tasks, wants_buffers) {
            self.run_jobs(tasks, fetches, wants_buffers);
            // That may have discarded the last aborted command.
            if tasks.owes_credit() {
                self.run_jobs(tasks, fetches, wants_buffers);
            }
        }
    }

    fn run_jobs(&mut self, tasks: &mut TaskSet, fetches: &mut Fetches, wants_buffers: bool) {
        if self.is_empty() && tasks.owes_credit() {
            self.return_credit(tasks);
        }
        tasks.note_time();
        self.bytes_ahead = 0;
        while let Some(job) = self.jobs.pop_front() {
            if let Some(unfinished) = self.run(tasks, fetches, job) {
                if let Err(job) = self.jobs.push_front(unfinished) {
                    self.overflow(tasks, job);
                }
                break;
            }
        }
        let full = !self.is_empty();
        if full && !self.was_full {
            count(&mut tasks.counters.queue_waits, 1);
        }
        self.was_full = full;

        // Room and buffers come back only with a completion, so whoever waits for them needs one.
        if full || wants_buffers || !tasks.is_open() {
            self.confirm(tasks);
        } else if let Some(queue) = &mut self.queue {
            tasks.require(queue.post());
        }
    }

    /// Asks for a completion that covers all that has been issued. Returns whether one will come.
    pub(super) fn confirm(&mut self, tasks: &mut TaskSet) -> bool {
        let result = self.queue.as_mut().map_or(Ok(()), |queue| queue.confirm());
        tasks.require(result);
        result.is_ok()
    }

    /// Has the initiator's adapter acknowledge a request. If it does not, the channel fails.
    pub(super) fn probe(&mut self, tasks: &mut TaskSet) {
        let may_send = self.may_send();
        if let Some(queue) = self.queue.as_mut().filter(|_| may_send) {
            tasks.require(queue.probe());
        }
    }

    /// Carries out a job, or gives it back if the send queue is full.
    #[inline(always)]
    fn run(&mut self, tasks: &mut TaskSet, fetches: &mut Fetches, job: Job) -> Option<Job> {
        match job {
            Job::Fetch(command) => return self.fetch(tasks, fetches, command).map(Job::Fetch),
            Job::Respond(command) => {
                return self.respond(tasks, fetches, command).map(Job::Respond)
            }
            Job::Reply(reply) if tasks.is_aborted(Some(&reply.slot)) => {
                self.discard_slot(tasks, reply.slot)
            }
            Job::AsyncEvent(command) if !tasks.is_open() => self.discard(tasks, command),
            Job::Logout(_) if self.queue.is_none() => {}
            job if !self.may_send() => return Some(job),
            Job::Reply(Reply { slot, response }) => {
                let credits = tasks.answer(slot, &response);
                self.send(tasks, &response.encode(&self.params.login, credits, &[]));
            }
            Job::AsyncEvent(command) => self.report_event(tasks, command),
            Job::Logout(reason) => self.send(tasks, &Message::logout(&self.params.login, reason)),
        }
        None
    }

    /// Issues a command's RDMA reads, or gives the command back if the send queue is full.
    #[inline(never)]
    fn fetch(
        &mut self,
        tasks: &mut TaskSet,
        fetches: &mut Fetches,
        mut command: Command,
    ) -> Option<Command> {
        if !tasks.is_aborted(command.slot()) {
            match self.transfer(RdmaOp::Read, command.next_to_fetch()) {
                Ok(true) => {}
                Ok(false) => return Some(command),
                Err(error) => tasks.close(Cause::Local(error)),
            }
        }
        if !self.end_transfer() {
            self.discard(tasks, command);
            return None;
        }
        // The send queue has the buffer, so the command has to be there when that comes back.
        let cut_short = tasks.is_aborted(command.slot());
        if let Some(command) = fetches.issued(tasks, command) {
            self.discard(tasks, command);
        }
        // The reads of a transfer that was cut short may all have completed already.
        if cut_short {
            self.reap(tasks, fetches);
        }
        None
    }

    /// Issues a command's RDMA writes and its response, or gives it back if the send queue is full.
    #[inline(always)]
    fn respond(
        &mut self,
        tasks: &mut TaskSet,
        fetches: &mut Fetches,
        mut command: Command,
    ) -> Option<Command> {
        let aborted = tasks.is_aborted(command.slot());
        let data_in = command.data_in();
        let len = data_in.len();
        if len != 0 && (data_in.has_buffer() || self.plan.is_some()) && !aborted {
            match self.transfer(RdmaOp::Write, data_in) {
                Ok(true) => {}
                Ok(false) => return Some(command),
                Err(error) => tasks.close(Cause::Local(error)),
            }
        }
        self.end_transfer();
        if aborted || !tasks.is_open() {
            self.discard(tasks, command);
            self.reap(tasks, fetches);
            return None;
        }
        if !self.may_send() {
            return Some(command);
        }

        let Some((slot, response)) = command.take_response() else {
            tasks.bug(c"a response to no request");
            self.discard(tasks, command);
            return None;
        };
        tasks.count_command(&command, (&slot, &response), len, self.was_full);
        let credits = tasks.answer(slot, &response);
        // The receive buffer has to be posted before its credit is returned.
        if let Some((iu, queue)) = command.take_iu().zip(self.queue.as_mut()) {
            queue.repost(iu);
        }
        if let Some(good) = response.encode_good(credits) {
            let solicited = response.is_solicited();
            tasks.recycle(command);
            self.send_bytes(tasks, &good, solicited);
        } else {
            let message = response.encode(&self.params.login, credits, command.sense_data());
            tasks.recycle(command);
            self.send(tasks, &message);
        }
        None
    }

    /// Issues as much of a transfer as there is room for. Returns whether that was the last of it.
    #[inline(always)]
    fn transfer(&mut self, op: RdmaOp, data: &mut Data) -> Result<bool> {
        let queue = self.queue.as_mut().ok_or(EINVAL)?;
        if !queue.tracker().has_room(op) {
            return Ok(false);
        }
        if let Some(buffer) = data.take_buffer() {
            let (_, len) = data.remote();
            queue.begin(op, buffer, len)?;
            self.plan = Some(Plan::new(len));
        }
        let plan = self.plan.as_mut().ok_or(EINVAL)?;
        while !plan.is_done() && queue.tracker().has_room(op) {
            let most = queue.reach().ok_or(EINVAL)?.min(self.params.max_rdma_len);
            let remote = plan.next(data.remote().0, most).ok_or(EINVAL)?;
            queue.transfer(remote.address, remote.key, remote.len)?;
        }
        Ok(plan.is_done())
    }

    /// Ends the first job's transfer, and returns whether the send queue holds its buffer.
    fn end_transfer(&mut self) -> bool {
        match (self.plan.take(), &mut self.queue) {
            (Some(_), Some(queue)) => queue.end(),
            _ => return false,
        }
        true
    }

    /// Sends SRP_AER_REQ with the sense data of a poll.
    #[inline(never)]
    fn report_event(&mut self, tasks: &mut TaskSet, poll: Command) {
        let tag = self.target_requests.issue(TargetRequest::AsyncEvent);
        let (login, credits) = (&self.params.login, tasks.table.repay());
        let message = Message::async_event(login, credits, tag, poll.lun(), poll.sense_data());
        tasks.recycle(poll);
        self.send(tasks, &message);
    }

    /// Returns the credits of aborted commands with SRP_CRED_REQ, if the channel may use that.
    #[inline(never)]
    fn return_credit(&mut self, tasks: &mut TaskSet) {
        if !self.params.use_cred_req {
            // An initiator without credit could never send again, not even a logout.
            if tasks.table.request_limit() == 0 {
                tasks.close(Cause::OutOfCredit);
            }
        } else if self.target_requests.is_idle() && self.may_send() {
            let tag = self.target_requests.issue(TargetRequest::Credit);
            let message = Message::credit_request(&self.params.login, tasks.table.repay(), tag);
            self.send(tasks, &message);
        }
    }

    fn may_send(&self) -> bool {
        self.queue
            .as_ref()
            .is_some_and(|queue| queue.tracker().has_room(RdmaOp::Write))
    }

    fn send(&mut self, tasks: &mut TaskSet, message: &Message) {
        self.send_bytes(tasks, message.bytes(), message.is_solicited());
    }

    #[inline(always)]
    fn send_bytes(&mut self, tasks: &mut TaskSet, message: &[u8], solicited: bool) {
        match &mut self.queue {
            Some(queue) => tasks.require(queue.send(message, solicited)),
            None => tasks.bug(c"a message without a send queue"),
        }
    }

    /// Collects the buffers that the send queue has finished with.
    pub(super) fn reap(&mut self, tasks: &mut TaskSet, fetches: &mut Fetches) {
        while let Some(buffer) = self.queue.as_mut().and_then(|q| q.reap(RdmaOp::Write)) {
            tasks.pool.put(buffer);
        }
        while let Some(buffer) = self.queue.as_mut().and_then(|q| q.reap(RdmaOp::Read)) {
            if let Some(aborted) = fetches.completed(tasks, buffer) {
                self.discard(tasks, aborted);
            }
        }
    }
}
