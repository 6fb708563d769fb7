// SPDX-License-Identifier: GPL-2.0

//! Step 5, respond: a command comes back from the target core, and its response is queued.
//!
//! This runs in the backend's context, which may be a hard interrupt. The transmit queue posts the
//! RDMA writes and the response as one chain.

use super::Channel;
use crate::{
    engine::Command,
    proto::{
        AdditionalSense,
        ResponseStatus, //
    },
    scsi,
    sys::prelude::*, //
};

impl Command {
    /// Takes the command back from the target core.
    pub(crate) fn respond(mut self) {
        self.set_claims(None);
        if let Some(waiter) = self.replace_waiter(None) {
            waiter.with(|place| *place = Some(self));
            return waiter.notify_all();
        }
        let channel = self.channel().clone();
        if self.is_poll() {
            channel.end_poll(self);
        } else if !self.conclude(scsi::after_completion) {
            channel.update(|engine| engine.aborted_by_core(self));
        } else if channel.params.needs_sync && self.data_in().len() != 0 {
            channel.respond_after_sync(self);
        } else {
            channel.update(|engine| engine.respond(self));
        }
    }

    /// Has the command wait until its backstore wakes it. It can be aborted meanwhile.
    #[cold]
    pub(crate) fn hold(mut self) -> Option<Self> {
        self.set_claims(None);
        self.channel().clone().update(|engine| engine.hold(self));
        None
    }

    /// Answers the command without running it. The result says that no command is left to go on.
    #[cold]
    pub(crate) fn fail(mut self, status: ResponseStatus) -> Option<Self> {
        self.refuse(status, 0);
        self.channel().clone().update(|engine| engine.respond(self));
        None
    }
}

impl Channel {
    /// Keeps the unit attention that a poll has collected pending, unless the initiator has shown
    /// that it cares for such reports. ib_srp acknowledges them and does nothing.
    #[cold]
    fn end_poll(&self, poll: Command) {
        let attention = AdditionalSense::of_unit_attention(poll.sense_data());
        if let (Some(attention), false) = (attention, self.params.login.solicit_event) {
            self.nexus.attentions.add(poll.lun(), attention);
        }
        self.update(|engine| engine.attention_poll_done(Some(poll)));
    }

    /// Leaves a command to process context, because syncing takes too long for an interrupt.
    ///
    /// That is not the worker's job, since the worker may be asleep in a backend.
    fn respond_after_sync(&self, command: Command) {
        let queued = self.locked.with(|locked| {
            if let Some(works) = &locked.works {
                works.sync.queue_on(&self.target.queues.commands, self.node);
            }
            locked.unsynced.push_back(command)
        });
        if let Err(command) = queued {
            // The send queue syncs what has not been synced.
            self.update(|engine| engine.respond(command));
        }
    }
}

pub(super) fn sync(channel: &Arc<Channel>) {
    while let Some(mut command) = channel.locked.with(|locked| locked.unsynced.pop_front()) {
        command.data_in().give_to_device();
        channel.update(|engine| engine.respond(command));
    }
}
