// SPDX-License-Identifier: GPL-2.0

//! Step 1, receive: what the RDMA device and the connection manager tell a channel.
//!
//! Nothing here sleeps or allocates. The engine queues a command for the worker, or starts its RDMA
//! read at once if it is a plain write.

use super::Channel;
use crate::{
    engine::{
        Cause,
        Engine, //
    },
    proto::Request,
    rdma::{
        ConnectionEvent,
        ConnectionHandler,
        QueueFailure,
        QueueHandler,
        Received, //
    },
    trace, //
};

impl QueueHandler for Channel {
    fn received(&self, iu: Received) {
        let request = Request::parse(iu.bytes(), &self.params.login);
        if let Ok(Request::Command(command)) = &request {
            let opcode = command.cdb.of(iu.bytes()).first().copied().unwrap_or(0);
            let (out_len, in_len) = (command.data_out.len(), command.data_in.len());
            let (tag, lun) = (command.origin.tag, command.lun.0);
            trace::command(self.id, tag, lun, opcode, out_len, in_len);
        }
        self.update(|engine| engine.receive(&request, iu));
    }

    fn progressed(&self) {
        trace::send_done(self.id);
        self.update(Engine::reap);
    }

    fn failed(&self, failure: QueueFailure) {
        let cause = match failure {
            QueueFailure::Flushed => Cause::Halted,
            QueueFailure::Error(words) => Cause::Transport(words),
        };
        self.update(|engine| engine.connection_lost(cause));
    }
}

impl ConnectionHandler for Channel {
    fn event(&self, event: ConnectionEvent) {
        let cause = match event {
            ConnectionEvent::Established => return self.update(Engine::established),
            ConnectionEvent::Disconnected => Cause::Disconnected,
            ConnectionEvent::Rejected => Cause::Rejected,
            ConnectionEvent::Unreachable => Cause::Unreachable,
            ConnectionEvent::DeviceRemoved => Cause::DeviceRemoved,
        };
        self.update(|engine| engine.connection_lost(cause));
    }
}
