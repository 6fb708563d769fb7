// SPDX-License-Identifier: GPL-2.0

//! The end of a channel, which is the same whatever the cause.

use super::{
    Channel,
    Link, //
};
use crate::{
    engine::{
        Cause,
        Engine, //
    },
    sys::prelude::*,
    trace, //
};

// A teardown waits for one of these at most, because a lost connection takes no logout.
const CAUSE_TIMEOUT_MS: u32 = 1000;
const LOGOUT_TIMEOUT_MS: u32 = 1000;
/// A logout that is lost is sent again after the connection's timeout, which the initiator chooses.
const MAX_RETRY_WAIT_MS: u32 = 5000;

pub(super) fn run(channel: &Arc<Channel>) {
    // The connection manager's locks come before this one, so it is not held while the link is used.
    let mut link = channel.link.lock().take();
    report_cause(channel);
    disconnect(channel, link.as_mut());
    wait_for_backend(channel);
    channel.target.backstores.put_all(channel);
    let held = channel
        .locked
        .with(|locked| (locked.session.take(), locked.works.take()));
    drop((held, link));
    channel.nexus.acl.remove_channel(channel);
}

fn report_cause(channel: &Channel) {
    // A device may cancel work before it delivers the event that explains why.
    let is_explained = |engine: &mut Engine| engine.state().cause() != Some(Cause::Halted);
    channel.wait_until(Some(CAUSE_TIMEOUT_MS), is_explained);
    if let Some(cause) = channel.inspect(|engine| engine.state().cause()) {
        let (id, peer) = (channel.id, channel.ends.peer);
        trace::logout(id, cause);
        if channel.target.log.allows() {
            log!(pr_info, "channel {id} from {peer} closed: {cause}");
        }
    }
}

/// Lets SRP_T_LOGOUT reach the initiator, disconnects, and destroys the queue pair.
fn disconnect(channel: &Channel, link: Option<&mut KBox<dyn Link>>) {
    let retry = link.as_ref().map_or(0, |link| link.ack_timeout_ms());
    let timeout = LOGOUT_TIMEOUT_MS.saturating_add(retry.min(MAX_RETRY_WAIT_MS));
    channel.wait_until(Some(timeout), |engine| !engine.is_logging_out());
    let queue = channel.update(Engine::start_draining);
    if let Some(link) = link {
        link.disconnect();
    }
    // After this the device does no more DMA, and no handler runs.
    drop(queue);
    channel.update(Engine::drained);
    channel.nexus.channels.notify_all();
}

/// Waits for the last request to end, and frees the memory. Only the backend can still hold one up.
fn wait_for_backend(channel: &Channel) {
    let mut memory = None;
    channel.wait_until(None, |engine| {
        memory = engine.try_finish();
        memory.is_some()
    });
}
