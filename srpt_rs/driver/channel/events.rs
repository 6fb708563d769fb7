// SPDX-License-Identifier: GPL-2.0

//! What the RDMA device and the target core tell a channel. Nothing here sleeps or allocates.

use super::{
    cause::Cause,
    outbox::Job,
    state::{
        Arrival,
        Function,
        State, //
    },
    Channel,
    DOORBELL,
    MANAGEMENT, //
};
use crate::{
    driver::task::Command,
    proto::{
        request::{
            Attribute,
            Request,
            Violation, //
        },
        scsi, //
    },
    rdma::{
        ConnectionEvent,
        ConnectionHandler,
        QueueFailure,
        QueueHandler,
        Received, //
    },
    sys,
    trace, //
};
use kernel::{
    sync::{
        Arc,
        ArcBorrow, //
    },
    workqueue::WorkItem, //
};

impl QueueHandler for Channel {
    fn received(self: ArcBorrow<'_, Self>, iu: Received) {
        let request = Request::parse(iu.bytes(), &self.rules.terms);
        if let Ok(Request::Command(command)) = &request {
            let opcode = command.cdb.of(iu.bytes()).first().copied().unwrap_or(0);
            let (out_len, in_len) = (command.data_out.len(), command.data_in.len());
            trace::command(
                self.id,
                command.origin.tag,
                command.lun.0,
                opcode,
                out_len,
                in_len,
            );
        }
        self.update(|state| {
            if state.closed.is_some() {
                return;
            }
            if let Err(violation) = request.and_then(|request| state.receive(request, iu)) {
                state.close(Cause::Violation(violation));
            } else if !state.functions.is_empty() {
                let _ = self
                    .driver
                    .queues
                    .management
                    .enqueue::<_, MANAGEMENT>(Arc::from(self));
            } else if !state.outbox.is_empty() {
                self.post_after_interrupt(state);
            }
        });
    }

    fn progressed(self: ArcBorrow<'_, Self>) {
        trace::send_done(self.id);
        self.update(State::reap);
    }

    fn failed(self: ArcBorrow<'_, Self>, failure: QueueFailure) {
        self.update(|state| {
            state.lose_connection(match failure {
                QueueFailure::Flushed => Cause::Halted,
                QueueFailure::Error(words) => Cause::Transport(words),
            })
        });
    }
}

impl ConnectionHandler for Channel {
    fn event(self: ArcBorrow<'_, Self>, event: ConnectionEvent) {
        self.update(|state| {
            state.lose_connection(match event {
                ConnectionEvent::Established => return state.watch.established = true,
                ConnectionEvent::Disconnected => Cause::Disconnected,
                ConnectionEvent::Rejected => Cause::Rejected,
                ConnectionEvent::Unreachable => Cause::Unreachable,
                ConnectionEvent::DeviceRemoved => Cause::DeviceRemoved,
            })
        });
    }
}

impl State {
    fn lose_connection(&mut self, cause: Cause) {
        self.watch.connection_lost = true;
        self.close(cause);
        if self.lacks_cause() {
            self.closed = Some(cause);
        }
    }

    /// Whether the channel has closed for a reason that may yet be reported.
    pub(super) fn lacks_cause(&self) -> bool {
        matches!(self.closed, Some(Cause::Halted))
    }

    fn receive(&mut self, request: Request, iu: Received) -> Result<(), Violation> {
        let queued = match request {
            Request::Command(command) => {
                let ticket = self.ledger.admit(Some(&command))?;
                let arrival = Arrival {
                    ticket,
                    command,
                    iu,
                };
                self.counters.commands = self.counters.commands.wrapping_add(1);
                match (self.prefetch(arrival), command.attribute) {
                    (None, _) => Ok(()),
                    (Some(arrival), Attribute::HeadOfQueue) => self.arrivals.push_front(arrival),
                    (Some(arrival), _) => self.arrivals.push_back(arrival),
                }
            }
            Request::Management(request) => self.functions.push_back(Function {
                sequence: self.ledger.sequence(),
                ticket: self.ledger.admit(None)?,
                request,
            }),
            Request::Logout => {
                self.close(Cause::LoggedOut);
                Ok(())
            }
            Request::Answer(kind, tag) => {
                self.inquiry
                    .take_if(|open| *open == (kind, tag))
                    .ok_or(Violation::UnexpectedAnswer)?;
                Ok(())
            }
        };
        self.require(queued);
        Ok(())
    }
}

impl Channel {
    /// Takes a command back from the target core, in whatever context its backend finished it.
    pub(in crate::driver) fn complete(mut command: Command) {
        let this = command.channel.clone();
        let outcome = command.outcome();
        let answered = command.conclude(outcome, this.rules.burst);
        // Posting the receive buffer takes a lock of its own, so do it before taking ours.
        command.immediate = None;

        this.as_arc_borrow().update(|state| {
            match command.ticket {
                Some(_) if answered => state.enqueue(Job::Respond(command)),
                None if scsi::is_unit_attention(command.sense()) => {
                    state.enqueue(Job::Event(command))
                }
                _ => state.discard(command),
            }
            this.as_arc_borrow().post_after_interrupt(state);
        });
    }

    /// On a busy channel an interrupt tends to bring several jobs, and one post can serve them all.
    fn post_after_interrupt(self: ArcBorrow<'_, Self>, state: &mut State) {
        let others_running = state.ledger.started() as usize > state.outbox.len();
        if others_running && !state.doorbell_due && !sys::in_task() {
            state.doorbell_due = true;
            let queue = &self.driver.queues.doorbell;
            let _ = queue.enqueue::<_, DOORBELL>(Arc::from(self));
        }
    }
}

impl WorkItem<DOORBELL> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        this.as_arc_borrow()
            .update(|state| state.doorbell_due = false);
    }
}
