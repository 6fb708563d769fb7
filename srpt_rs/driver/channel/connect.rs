// SPDX-License-Identifier: GPL-2.0

//! The start of a channel: its queues are made, and the login is accepted.

use super::{
    receive::Handler,
    task::Task,
    Channel, //
};
use crate::{
    driver::{
        adapter::Receives,
        Cause, //
    },
    engine::{
        budget::Charge,
        sizing::QueueLimits, //
    },
    lio::Session,
    rdma::{
        ConnectRequest,
        Connection,
        QueuePair,
        ReceiveLayout,
        ReceivePool,
        SendQueue, //
    },
    sys::runtime::Kernel, //
};
use kernel::{
    prelude::*,
    sync::Arc, //
};

/// An estimate of the memory in a channel's queues and commands, which varies with the device.
const OVERHEAD: usize = 1 << 20;

/// The parts of a channel that have to be dropped where sleeping is allowed.
pub(super) struct Resources {
    connection: Option<Connection>,
    receives: Arc<Receives>,
    _overhead: Charge<Kernel>,
}

impl Channel {
    /// Makes the channel's queues and accepts the login. After an error the channel is closed.
    pub(in crate::driver) fn connect(
        self: &Arc<Self>,
        request: &mut ConnectRequest<'_>,
        acceptance: &[u8],
        session: Arc<Session<Task>>,
        shared_receives: Option<Arc<Receives>>,
    ) -> Result {
        self.locked.lock().session = Some(session);
        // Teardown can be set off as soon as there is a queue pair. It starts by taking this lock,
        // and so waits until the channel is whole.
        let mut resources = self.resources.lock();
        let connect = || {
            let resources = resources.insert(Resources {
                connection: None,
                _overhead: Charge::new(&self.nexus.budgets.channels, OVERHEAD)?,
                receives: shared_receives
                    .map_or_else(|| self.on_node(|c| c.make_receives()), Ok)?,
            });
            let receives = resources.receives.clone();
            let handler = Arc::new(Handler(self.clone()), GFP_KERNEL)?;
            let queue_handler = handler.clone();
            let queue = self.on_node(move |c| c.make_send_queue(&receives, queue_handler))?;
            let accepted = request.accept(&queue, acceptance, handler);
            let accepted = accepted.map(|connection| resources.connection = Some(connection));
            // If accepting failed, this leaves the queue to teardown, which can afford to drain it.
            self.as_arc_borrow().update(|engine| {
                if let Err(error) = accepted {
                    engine.close(Cause::Local(error));
                }
                engine.attach_queue(queue);
            });
            accepted
        };
        connect().inspect_err(|&error| self.close(Cause::Local(error)))
    }

    fn on_node<T: Send + Unpin + 'static>(
        self: &Arc<Self>,
        make: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        (self.driver.queues.logins).make_on(self.node, move || make(&this))
    }

    fn make_receives(&self) -> Result<Arc<Receives>> {
        let login = &self.params.login;
        let count = QueueLimits::receives_for(self.params.credits);
        let layout = ReceiveLayout::new(count, login.request_len, login.immediate.offset());
        let receives = Receives {
            _charge: Charge::new(&self.nexus.budgets.channels, layout.footprint())?,
            pool: ReceivePool::new(&self.adapter.device, layout)?,
        };
        Ok(Arc::new(receives, GFP_KERNEL)?)
    }

    fn make_send_queue(
        &self,
        receives: &Receives,
        handler: Arc<Handler>,
    ) -> Result<KBox<SendQueue>> {
        let depth = self.adapter.send_depth(&self.nexus.acl.group);
        let qp = QueuePair::new(self.port, depth, receives.pool.clone(), handler)?;
        Ok(KBox::new(SendQueue::new(qp)?, GFP_KERNEL)?)
    }

    /// The shared receive queue, if the channel uses one.
    pub(in crate::driver) fn shared_receives(&self) -> Option<Arc<Receives>> {
        let resources = self.resources.lock();
        Some(&resources.as_ref()?.receives)
            .filter(|receives| receives.pool.is_shared())
            .cloned()
    }

    /// Tells the connection manager that the connection works, in case its last message was lost.
    pub(super) fn note_traffic(&self) {
        let resources = self.resources.lock();
        if let Some(connection) = resources.as_ref().and_then(|r| r.connection.as_ref()) {
            connection.note_traffic();
        }
    }

    /// Gives the connection to teardown, once [`Self::connect`] has returned.
    pub(super) fn take_connection(&self) -> Option<Connection> {
        (*self.resources.lock()).as_mut()?.connection.take()
    }
}
