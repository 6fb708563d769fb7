// SPDX-License-Identifier: GPL-2.0

//! A channel's connection, and its teardown, which is the same whatever the cause.

use super::{
    cause::Cause,
    state::State,
    Channel,
    TEARDOWN, //
};
use crate::{
    driver::{
        adapter::Receives,
        budget::Charge,
        group::Setting,
        Driver, //
    },
    lio::Session,
    proto::CREDITS,
    rdma::{
        Connection,
        QueuePair,
        ReceivePool,
        Request,
        SendQueue, //
    },
    sys::log::log,
    trace, //
};
use core::mem;
use kernel::{
    prelude::*,
    sync::{
        atomic::Relaxed,
        Arc, //
    },
    time::msecs_to_jiffies,
    workqueue::WorkItem, //
};

/// A write and a response for each credit, and as many again for long transfers. More entries
/// would only wait in the device in place of the outbox.
const USEFUL_SEND_DEPTH: u32 = 4 * CREDITS as u32 - 1;

/// Beyond the credits: the answer to a request of the target's, and one to notice overspending.
const RECEIVES: usize = CREDITS + 2;

/// A channel's queues and commands, as far as that can be known; drivers differ.
const OVERHEAD: usize = 1 << 20;

/// A teardown waits for one of these at most: a lost connection takes no logout.
const CAUSE_TIMEOUT_MS: u32 = 1000;
const LOGOUT_TIMEOUT_MS: u32 = 1000;

/// The parts of a channel that have to be dropped where sleeping is allowed.
pub(super) struct Link {
    connection: Option<Connection>,
    receives: Arc<Receives>,
    _overhead: Charge,
}

impl Channel {
    /// Makes the channel's queues and accepts the login. After an error the channel is closed.
    pub(in crate::driver) fn connect(
        self: &Arc<Self>,
        request: &mut Request<'_>,
        acceptance: &[u8],
        session: Arc<Session<Driver>>,
        shared_receives: Option<Arc<Receives>>,
    ) -> Result {
        self.state.lock().session = Some(session);
        // Teardown can be set off from the moment there is a queue pair, and starts by locking this.
        let mut link = self.link.lock();
        let connect = || {
            let budget = &self.nexus.budgets.channels;
            let link = link.insert(Link {
                connection: None,
                _overhead: Charge::new(budget, OVERHEAD)?,
                receives: shared_receives.map_or_else(|| self.own_receives(), Ok)?,
            });
            let depth = self
                .nexus
                .group
                .get(Setting::SendQueueLen)
                .min(USEFUL_SEND_DEPTH);
            let qp = QueuePair::new(self.port, depth, link.receives.pool.clone(), self.clone())?;
            let queue = KBox::new(SendQueue::new(qp)?, GFP_KERNEL)?;
            let accepted = request.accept(&queue, acceptance, self.clone());
            let accepted = accepted.map(|connection| link.connection = Some(connection));
            // Commands may have arrived already, and this lets them start in their order. If
            // accepting failed, it leaves the queue to teardown, which can afford to drain it.
            self.as_arc_borrow().update(|state| {
                state.require(accepted);
                state.queue = Some(queue);
            });
            accepted
        };
        connect().inspect_err(|&error| self.close(Cause::Local(error)))
    }

    fn own_receives(&self) -> Result<Arc<Receives>> {
        let terms = &self.rules.terms;
        let (len, data_offset) = (terms.request_len, terms.immediate.offset().unwrap_or(0));
        let bytes = ReceivePool::footprint(RECEIVES, len, data_offset);
        let receives = Receives {
            _charge: Charge::new(&self.nexus.budgets.channels, bytes)?,
            pool: ReceivePool::new(&self.adapter.device, RECEIVES, len, data_offset)?,
        };
        Ok(Arc::new(receives, GFP_KERNEL)?)
    }

    pub(in crate::driver) fn shared_receives(&self) -> Option<Arc<Receives>> {
        let link = self.link.lock();
        Some(&link.as_ref()?.receives)
            .filter(|receives| receives.pool.is_shared())
            .cloned()
    }

    pub(super) fn note_traffic(&self) {
        if let Some(connection) = self
            .link
            .lock()
            .as_ref()
            .and_then(|l| l.connection.as_ref())
        {
            connection.note_traffic();
        }
    }
}

impl State {
    /// Whether SRP_T_LOGOUT, if there is one, has reached the initiator or never will.
    fn has_said_goodbye(&self) -> bool {
        self.watch.connection_lost
            || self.closed.and_then(Cause::logout_reason).is_none()
            || self
                .queue
                .as_ref()
                .is_none_or(|q| self.outbox.is_empty() && q.progress().is_none())
    }
}

impl WorkItem<TEARDOWN> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let channel = this.as_arc_borrow();
        let connection = (*this.link.lock())
            .as_mut()
            .and_then(|link| link.connection.take());
        // A device may cancel work before the event that explains it.
        let timeout = msecs_to_jiffies(CAUSE_TIMEOUT_MS);
        let cause = this.wait_for(timeout, |state| !state.lacks_cause()).closed;
        if let Some(cause) = cause {
            trace::logout(this.id, cause);
            if this.driver.channel_log.allows() {
                log!(
                    pr_info,
                    "channel {} from {} closed: {cause}",
                    this.id,
                    this.peer
                );
            }
        }

        let timeout = msecs_to_jiffies(LOGOUT_TIMEOUT_MS);
        let queue = this.wait_for(timeout, State::has_said_goodbye).queue.take();
        drop(connection);
        // After this the device does no more DMA, and no handler runs.
        drop(queue);
        channel.update(|state| {
            state.watch.queue_destroyed = true;
            while let Some(command) = state.reading.pop_front() {
                state.discard(command);
            }
        });

        // Only the backend can still hold the channel up.
        this.wait_until(|state| {
            state.ledger.outstanding() == 0 && !state.probing && !state.worker_busy
        });
        this.nexus.closing.add(-1, Relaxed);
        this.empty_pool();
        // Each spare command refers to the channel.
        drop(channel.update(|state| {
            state.pool.write_off();
            (mem::take(&mut state.spare), state.session.take())
        }));
        let link = this.link.lock().take();
        drop(link);
        this.driver.forget(&this);
    }
}
