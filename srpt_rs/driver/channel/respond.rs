// SPDX-License-Identifier: GPL-2.0

//! Step 5, respond: a command comes back from the target core, and its response is queued.
//!
//! This runs in the backend's context, which may be a hard interrupt. The engine's outbox posts the
//! RDMA writes and the response as one chain.

use super::{
    platform::Linux,
    task::{
        Command,
        Special,
        Task, //
    },
    Channel,
    DEFERRED_POST,
    SYNC, //
};
use crate::{
    engine::Engine,
    lio::Outcome,
    proto::{
        block_limits,
        response::{
            Residual,
            ResponseStatus, //
        },
        scsi::{
            self,
            AdditionalSense, //
        }, //
    },
    sys, //
};
use kernel::{
    sync::{
        Arc,
        ArcBorrow, //
    },
    workqueue::WorkItem, //
};

/// Takes a command back from the target core.
pub(super) fn complete(mut command: Command) {
    if let Some(waiter) = command.hand_back.take() {
        return waiter.give(command);
    }
    let channel = command.channel.clone();
    let (outcome, left) = (command.outcome(), command.data_out_left());
    command.data_out.len = command.data_out.len.saturating_sub(left);
    let has_response = make_response(&mut command, outcome, channel.params.max_rdma_len);
    if command.slot.is_none() {
        keep_attention(&channel, &command);
    }
    if command
        .immediate
        .as_ref()
        .is_some_and(|(iu, _)| !iu.can_wait())
    {
        command.immediate = None;
    }

    let channel = channel.as_arc_borrow();
    if channel.params.needs_sync && has_response && command.data_in.len != 0 {
        return channel.respond_after_sync(command);
    }
    channel.update(
        #[inline(always)]
        |engine| {
            match command.slot {
                Some(_) if has_response => engine.respond(command),
                Some(_) => engine.discard(command),
                None => engine.attention_poll_done(Some(command)),
            }
            channel.post_after_interrupt(engine);
        },
    );
}

/// Keeps the unit attention that a poll has collected pending, unless the initiator has shown that
/// it cares for such reports. ib_srp acknowledges them and does nothing.
fn keep_attention(channel: &Channel, poll: &Command) {
    let attention = AdditionalSense::of_unit_attention(poll.sense_data());
    if let (Some(attention), false) = (attention, channel.params.login.solicit_event) {
        channel.nexus.attentions.add(poll.lun, attention);
    }
}

/// Makes the response from the core's outcome, and returns whether there is one.
fn make_response(task: &mut Task, outcome: Outcome, max_rdma_len: u32) -> bool {
    let (status, mut produced) = match outcome {
        Outcome::Aborted => return false,
        Outcome::Status(status) => (status, 0),
        // For a bidirectional command the core states the length of the data-out, which is also
        // the most that TCMU copies back.
        Outcome::Data(status, len) => (status, len.min(task.data_in.len)),
    };
    if let (Some(Special::Answered(len)), scsi::GOOD) = (task.special, status) {
        produced = len;
    }
    if let (Some(special), 1..) = (task.special, produced) {
        match (special, task.data_in.first_page()) {
            (Special::ModeSense(sense), Some(page)) => {
                produced = sense.edit(page, produced as usize, max_rdma_len) as u32
            }
            (Special::WriteProtect(bit, sense), Some(page)) => {
                bit.set(page);
                if let Some(sense) = sense {
                    produced = sense.edit(page, produced as usize, max_rdma_len) as u32
                }
            }
            (Special::BlockLimits, Some(page)) => block_limits::edit(page),
            _ => {}
        }
    }
    task.response.status = ResponseStatus::Status(status);
    task.response.data_out = Residual::new(task.data_out.offered, task.data_out.len);
    task.response.data_in = Residual::new(task.data_in.offered, produced);
    task.data_in.len = produced.min(task.data_in.offered);
    true
}

impl Channel {
    /// Leaves a command to process context, because syncing takes too long for an interrupt.
    ///
    /// That is not the worker's job, since the worker may be asleep in a backend.
    fn respond_after_sync(self: ArcBorrow<'_, Self>, command: Command) {
        let queued = self.locked.lock().unsynced.push_back(command);
        match queued {
            Ok(()) => {
                _ = (self.driver.queues.commands)
                    .enqueue_near::<_, SYNC>(self.node, Arc::from(self))
            }
            // The send queue syncs what has not been synced.
            Err(command) => self.update(|engine| engine.respond(command)),
        }
    }

    /// Leaves posting to a bottom half, if this is an interrupt that may bring more to post.
    #[inline(always)]
    pub(super) fn post_after_interrupt(self: ArcBorrow<'_, Self>, engine: &mut Engine<Linux>) {
        if !sys::in_task() && engine.should_defer_post() {
            engine.defer_post(true);
            let queue = &self.driver.queues.deferred_posts;
            let _ = queue.enqueue::<_, DEFERRED_POST>(Arc::from(self));
        }
    }
}

impl WorkItem<SYNC> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let next = || this.locked.lock().unsynced.pop_front();
        while let Some(mut command) = next() {
            command.data_in.give_to_device();
            (this.as_arc_borrow()).update(|engine| engine.respond(command));
        }
    }
}

impl WorkItem<DEFERRED_POST> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        (this.as_arc_borrow()).update(|engine| engine.defer_post(false));
    }
}
