// SPDX-License-Identifier: GPL-2.0

//! Step 1, receive: what the RDMA device and the connection manager tell a channel.
//!
//! Nothing here sleeps or allocates. The engine queues a command for the worker, or starts its RDMA
//! read at once if it is a plain write.

use super::{
    platform::Linux,
    Channel, //
};
use crate::{
    driver::Cause,
    engine::Engine,
    proto::request::{
        self,
        Request, //
    },
    rdma::{
        ConnectionEvent,
        ConnectionHandler,
        QueueFailure,
        QueueHandler,
        Received, //
    },
    trace, //
};
use kernel::sync::{
    Arc,
    ArcBorrow, //
};

/// Passes the events of a queue pair and a connection to their channel.
pub(super) struct Handler(pub(super) Arc<Channel>);

impl QueueHandler for Handler {
    fn received(&self, iu: Received) {
        let channel = self.0.as_arc_borrow();
        let Some(command) = request::Command::parse_plain(iu.bytes(), &channel.params.login) else {
            return channel.receive_any(iu);
        };
        trace_command(channel.id, &command, iu.bytes());
        channel.update(
            #[inline(always)]
            |engine| {
                engine.receive_command(&command, iu);
                channel.post_early_fetch(engine);
            },
        );
    }

    fn progressed(&self) {
        let channel = self.0.as_arc_borrow();
        trace::send_done(channel.id);
        channel.update(Engine::reap);
    }

    fn failed(&self, failure: QueueFailure) {
        let channel = self.0.as_arc_borrow();
        let cause = match failure {
            QueueFailure::Flushed => Cause::Halted,
            QueueFailure::Error(words) => Cause::Transport(words),
        };
        channel.update(|engine| engine.connection_lost(cause));
    }
}

impl Channel {
    #[inline(never)]
    fn receive_any(self: ArcBorrow<'_, Self>, iu: Received) {
        let request = Request::parse(iu.bytes(), &self.params.login);
        if let Ok(Request::Command(command)) = &request {
            trace_command(self.id, command, iu.bytes());
        }
        self.update(|engine| {
            engine.receive(&request, iu);
            if engine.has_tmfs() && engine.state().is_open() {
                self.start_management();
            }
            self.post_early_fetch(engine);
        });
    }

    #[inline(always)]
    fn post_early_fetch(self: ArcBorrow<'_, Self>, engine: &mut Engine<Linux>) {
        if engine.has_jobs() && engine.state().is_open() {
            self.post_after_interrupt(engine);
        }
    }
}

#[inline(always)]
fn trace_command(channel: u64, command: &request::Command, iu: &[u8]) {
    let opcode = command.cdb.of(iu).first().copied().unwrap_or(0);
    let (out_len, in_len) = (command.data_out.len(), command.data_in.len());
    let (tag, lun) = (command.origin.tag, command.lun.0);
    trace::command(channel, tag, lun, opcode, out_len, in_len);
}

impl ConnectionHandler for Handler {
    fn event(&self, event: ConnectionEvent) {
        let channel = self.0.as_arc_borrow();
        let cause = match event {
            ConnectionEvent::Established => return channel.update(Engine::established),
            ConnectionEvent::Disconnected => Cause::Disconnected,
            ConnectionEvent::Rejected => Cause::Rejected,
            ConnectionEvent::Unreachable => Cause::Unreachable,
            ConnectionEvent::DeviceRemoved => Cause::DeviceRemoved,
        };
        channel.update(|engine| engine.connection_lost(cause));
    }
}
