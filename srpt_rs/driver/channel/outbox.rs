// SPDX-License-Identifier: GPL-2.0

//! All that a channel sends, in one line for the send queue.
//!
//! A job that does not fit goes as far as it can, and continues when completions make room. So a
//! queue of any length serves transfers of any length, and nothing is dropped.

use super::{
    cause::Cause,
    state::State,
    Rules, //
};
use crate::{
    driver::task::{
        Command,
        Half, //
    },
    proto::{
        descriptor::Segment,
        ledger::Ticket,
        plan::{
            Limits,
            Plan, //
        },
        response::{
            Inquiry,
            LogoutReason,
            Message,
            Response, //
        }, //
    },
    rdma::{
        Buffer,
        Direction,
        SendQueue, //
    },
    trace, //
};
use kernel::prelude::*;

/// Holding back more jobs than this would delay the first for too little gain.
const MAX_HELD_JOBS: usize = 16;

pub(super) enum Job {
    /// Read a command's indirect table or its data-out.
    Fetch(Command),
    /// Write a command's data-in, and send its response.
    Respond(Command),
    /// Send a response that has no command behind it.
    Reply(Ticket, Response),
    /// Report the unit attention that a made-up command collected.
    Event(Command),
    Logout(LogoutReason),
}

impl State {
    fn send_queue(&mut self) -> Result<&mut SendQueue> {
        self.queue.as_deref_mut().ok_or(EPIPE)
    }

    fn may_send(&self) -> bool {
        (self.queue.as_ref()).is_some_and(|queue| queue.has_room(Direction::Write))
    }

    fn send(&mut self, message: &Message) -> Result {
        self.send_queue()?
            .send(message.bytes(), message.is_solicited())
    }

    /// Sends what can be sent.
    #[inline]
    pub(super) fn pump(&mut self, rules: &Rules) {
        let held = (self.corked || self.doorbell_due) && self.outbox.len() < MAX_HELD_JOBS;
        let due = !self.outbox.is_empty() || self.owes_credit() || !self.starved.is_empty();
        if due && (!held || self.closed.is_some()) {
            self.drain(rules);
            // That may have dropped the last aborted command.
            if self.owes_credit() {
                self.drain(rules);
            }
        }
    }

    /// Whether there are credits of aborted commands that no response is coming to carry.
    fn owes_credit(&self) -> bool {
        self.ledger.owed() != 0 && self.ledger.outstanding() == 0 && self.closed.is_none()
    }

    fn drain(&mut self, rules: &Rules) {
        let mut full = false;
        if self.outbox.is_empty() && self.owes_credit() {
            self.return_credit(rules);
        }
        while let Some(job) = self.outbox.pop_front() {
            if let Some(job) = self.run(job, rules) {
                let pushed = self.outbox.push_front(job);
                self.require(pushed);
                full = true;
                break;
            }
        }
        if full && !self.queue_full {
            self.counters.queue_waits = self.counters.queue_waits.wrapping_add(1);
        }
        self.queue_full = full;

        // Room and buffers come back only with a completion, so whoever waits for them needs one.
        let waiting = full || !self.starved.is_empty() || self.closed.is_some();
        if let Some(queue) = &mut self.queue {
            let posted = if waiting {
                queue.confirm().map(|_| ())
            } else {
                queue.post()
            };
            self.require(posted);
        }
    }

    /// Carries out a job, or gives it back if the send queue is full.
    fn run(&mut self, job: Job, rules: &Rules) -> Option<Job> {
        match job {
            Job::Fetch(command) => self.fetch(command, rules).map(Job::Fetch),
            Job::Respond(command) => self.respond(command, rules).map(Job::Respond),
            Job::Reply(ticket, _) if self.closed.is_some() || self.ledger.is_aborted(&ticket) => {
                self.discard_ticket(ticket);
                None
            }
            Job::Event(command) if self.closed.is_some() => {
                self.discard(command);
                None
            }
            Job::Logout(_) if self.queue.is_none() => None,
            job if !self.may_send() => Some(job),
            Job::Reply(ticket, response) => {
                let message = self.answer(ticket, &response, &[], rules);
                self.send_or_close(&message)
            }
            Job::Event(command) => {
                let (credits, tag) = (self.ledger.repay(), self.inquire(Inquiry::Event));
                let message =
                    Message::event(&rules.terms, credits, tag, command.lun, command.sense());
                self.discard(command);
                self.send_or_close(&message)
            }
            Job::Logout(reason) => self.send_or_close(&Message::logout(&rules.terms, reason)),
        }
    }

    fn send_or_close(&mut self, message: &Message) -> Option<Job> {
        let sent = self.send(message);
        self.require(sent);
        None
    }

    fn fetch(&mut self, mut command: Command, rules: &Rules) -> Option<Command> {
        if !self.is_aborted(&command) {
            let Half {
                table,
                segments,
                len,
                buffer,
                ..
            } = command.fetching();
            let (segments, len) = match table {
                Some(table) => (core::slice::from_ref(&*table), table.len),
                None => (segments.as_slice(), *len),
            };
            match self.transfer(Direction::Read, buffer, segments, len, rules) {
                Ok(true) => {}
                Ok(false) => return Some(command),
                Err(error) => self.close(Cause::Local(error)),
            }
        }
        // Once the queue has the buffer, the command has to be there when that comes back. If
        // it was cut short, that may be at once.
        if self.end_transfer() {
            let cut_short = self.is_aborted(&command);
            let pushed = self.reading.push_back(command);
            self.require(pushed);
            if cut_short {
                self.reap();
            }
        } else {
            self.discard(command);
        }
        None
    }

    fn respond(&mut self, mut command: Command, rules: &Rules) -> Option<Command> {
        let len = command.data_in.len;
        let pending = len != 0 && (command.data_in.buffer.is_some() || self.plan.is_some());
        if pending && !self.is_aborted(&command) {
            let Half {
                segments, buffer, ..
            } = &mut command.data_in;
            match self.transfer(Direction::Write, buffer, segments, len, rules) {
                Ok(true) => {}
                Ok(false) => return Some(command),
                Err(error) => self.close(Cause::Local(error)),
            }
        }
        self.end_transfer();
        if self.is_aborted(&command) {
            self.discard(command);
            self.reap();
            return None;
        }
        if !self.may_send() {
            return Some(command);
        }

        self.counters.read = self.counters.read.wrapping_add(len.into());
        self.counters.written = self
            .counters
            .written
            .wrapping_add(command.data_out.len.into());
        if let Some(ticket) = command.ticket.take() {
            let message = self.answer(ticket, &command.response, command.sense(), rules);
            self.recycle(command);
            self.send_or_close(&message);
        }
        None
    }

    /// Issues as much of a transfer as there is room for. Returns whether that was the last of it.
    fn transfer(
        &mut self,
        direction: Direction,
        buffer: &mut Option<Buffer>,
        segments: &[Segment],
        len: u32,
        rules: &Rules,
    ) -> Result<bool> {
        let queue = self.queue.as_deref_mut().ok_or(EPIPE)?;
        if !queue.has_room(direction) {
            return Ok(false);
        }
        if let Some(buffer) = buffer.take() {
            queue.begin(direction, buffer)?;
            self.plan = Some(Plan::new(len));
        }
        let (plan, reach) = self.plan.as_mut().zip(queue.reach()).ok_or(EINVAL)?;
        let limits = Limits {
            bytes: reach.bytes.min(rules.burst),
            runs: reach.runs,
            run_len: reach.run_len,
        };
        while !plan.is_done() && queue.has_room(direction) {
            let piece = plan.next(segments, limits).ok_or(EINVAL)?;
            queue.transfer(piece.address, piece.key, piece.len)?;
        }
        Ok(plan.is_done())
    }

    /// Returns whether the first job had handed a buffer to the queue.
    fn end_transfer(&mut self) -> bool {
        match (self.plan.take(), &mut self.queue) {
            (Some(_), Some(queue)) => queue.end(),
            _ => return false,
        }
        true
    }

    /// Ends a request, and makes the response that returns its credit.
    fn answer(
        &mut self,
        ticket: Ticket,
        response: &Response,
        sense: &[u8],
        rules: &Rules,
    ) -> Message {
        self.ledger.retire(ticket);
        if !response.is_success() {
            self.counters.errors = self.counters.errors.wrapping_add(1);
        }
        trace::completion(
            self.id,
            response.origin.tag,
            response.verdict.status(),
            false,
        );
        response.encode(&rules.terms, self.ledger.repay(), sense)
    }

    fn inquire(&mut self, kind: Inquiry) -> u64 {
        self.last_inquiry_tag = self.last_inquiry_tag.wrapping_add(1);
        self.inquiry = Some((kind, self.last_inquiry_tag));
        self.last_inquiry_tag
    }

    fn return_credit(&mut self, rules: &Rules) {
        if !rules.use_cred_req {
            // The initiator could never send again, not even a logout.
            if self.ledger.granted() == 0 {
                self.close(Cause::OutOfCredit);
            }
        } else if self.inquiry.is_none() && !self.probing && self.may_send() {
            let (credits, tag) = (self.ledger.repay(), self.inquire(Inquiry::Credit));
            self.send_or_close(&Message::credit(&rules.terms, credits, tag));
        }
    }

    /// Collects what the send queue has finished with.
    pub(super) fn reap(&mut self) {
        while let Some(buffer) = self.queue.as_mut().and_then(|q| q.reap(Direction::Write)) {
            self.pool.take_back(buffer);
        }
        while let Some(buffer) = self.queue.as_mut().and_then(|q| q.reap(Direction::Read)) {
            let Some(mut command) = self.reading.pop_front() else {
                return self.pool.take_back(buffer);
            };
            command.fetching().buffer = Some(buffer);
            if let Some(command) = self.unless_aborted(command) {
                let pushed = self.fetched.push_back(command);
                self.require(pushed);
            }
        }
    }
}
