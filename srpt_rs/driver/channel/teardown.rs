// SPDX-License-Identifier: GPL-2.0

//! The end of a channel, which is the same whatever the cause.

use super::{
    Channel,
    TEARDOWN, //
};
use crate::{
    engine::Engine,
    rdma::Connection,
    sys::log::log,
    trace, //
};
use kernel::{
    sync::{
        Arc,
        ArcBorrow, //
    },
    time::msecs_to_jiffies,
    workqueue::WorkItem, //
};

// A teardown waits for one of these at most, because a lost connection takes no logout.
const CAUSE_TIMEOUT_MS: u32 = 1000;
const LOGOUT_TIMEOUT_MS: u32 = 1000;
/// A logout that is lost is sent again after the connection's timeout, which the initiator chooses.
const MAX_RETRY_WAIT_MS: i64 = 5000;

impl WorkItem<TEARDOWN> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let connection = this.take_connection();
        report_cause(&this);
        disconnect(this.as_arc_borrow(), connection);
        wait_for_backend(&this);
        free_resources(&this);
        this.driver.forget(&this);
    }
}

fn report_cause(channel: &Channel) {
    // A device may cancel work before it delivers the event that explains why.
    let timeout = msecs_to_jiffies(CAUSE_TIMEOUT_MS);
    let locked = channel.wait_for(timeout, |engine| !engine.lacks_cause());
    let cause = locked.engine.state().cause();
    drop(locked);
    if let Some(cause) = cause {
        let (id, peer) = (channel.id, channel.peer);
        trace::logout(id, cause);
        if channel.driver.channel_log.allows() {
            log!(pr_info, "channel {id} from {peer} closed: {cause}");
        }
    }
}

/// Lets SRP_T_LOGOUT reach the initiator, disconnects, and destroys the queue pair.
fn disconnect(channel: ArcBorrow<'_, Channel>, connection: Option<Connection>) {
    let retry = connection.as_ref().map(|c| c.ack_timeout().as_millis());
    let retry = retry.unwrap_or(0).clamp(0, MAX_RETRY_WAIT_MS) as u32;
    let timeout = msecs_to_jiffies(LOGOUT_TIMEOUT_MS.saturating_add(retry));
    let mut locked = channel.wait_for(timeout, |engine| !engine.is_logging_out());
    let queue = locked.engine.start_draining();
    drop(locked);
    if let Some(unanswered) = connection.and_then(Connection::disconnect) {
        channel.driver.disconnections.add(unanswered);
    }
    // After this the device does no more DMA, and no handler runs.
    drop(queue);
    channel.update(Engine::drained);
}

/// Waits for the last request to end. Only the backend can still hold one up.
fn wait_for_backend(channel: &Channel) {
    channel.wait_until(Engine::is_idle).engine.finish();
    channel.nexus.channel_finished();
}

fn free_resources(channel: &Channel) {
    channel.empty_pool();
    // Each spare command refers to the channel, and would keep it for ever.
    channel.free_each(Engine::take_spare);
    let mut locked = channel.locked.lock();
    locked.engine.pool().write_off();
    let session = locked.session.take();
    drop(locked);
    drop(session);
    let resources = channel.resources.lock().take();
    drop(resources);
}
