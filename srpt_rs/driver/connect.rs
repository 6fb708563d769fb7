// SPDX-License-Identifier: GPL-2.0

//! The queues and the connection of a channel. Other logins go on while they are made.

use super::{
    adapter::{
        Adapter,
        Receives, //
    },
    group::Group,
    Driver, //
};
use crate::{
    base::Charge,
    engine::QueueLimits,
    rdma::{
        ConnectRequest,
        Connection,
        QueuePair,
        ReceiveLayout,
        ReceivePool,
        Remains,
        SendQueue, //
    },
    sys::log::log,
    target::{
        Channel,
        Link, //
    }, //
};
use kernel::{
    prelude::*,
    sync::Arc, //
};

/// An estimate of the memory in a channel's queues and commands, which varies with the device.
const OVERHEAD: usize = 1 << 20;

struct RdmaLink {
    connection: Option<Connection>,
    receives: Option<Arc<Receives>>,
    overhead: Option<Charge>,
    adapter: Arc<Adapter>,
    driver: Arc<Driver>,
}

/// Makes the channel's queues and accepts its login. After an error the channel is closed.
pub(super) fn connect(
    driver: &Arc<Driver>,
    adapter: &Arc<Adapter>,
    group: &Group,
    channel: &Arc<Channel>,
    request: &mut ConnectRequest<'_>,
    acceptance: &[u8],
) -> Result {
    let link = RdmaLink {
        connection: None,
        receives: None,
        overhead: None,
        adapter: adapter.clone(),
        driver: driver.clone(),
    };
    let mut link =
        KBox::new(link, GFP_KERNEL).inspect_err(|_| channel.start(None, None, Err(ENOMEM)))?;
    let mut made = None;
    let accepted = link.make_queues(group, channel).and_then(|queue| {
        link.connection = Some(request.accept(made.insert(queue), acceptance, channel.clone())?);
        Ok(())
    });
    channel.start(Some(link), made, accepted);
    accepted
}

impl RdmaLink {
    fn make_queues(&mut self, group: &Group, channel: &Arc<Channel>) -> Result<KBox<SendQueue>> {
        let port = channel.ends.port;
        if group.settings.use_srq() != 0 {
            self.receives = self.adapter.get_srq(port).unwrap_or_else(|error| {
                if self.driver.target.log.allows() {
                    log!(
                        pr_warn,
                        "{}: use_srq has no effect: {error:?}",
                        *self.adapter
                    );
                }
                None
            });
        }
        self.overhead = Some(channel.charge(OVERHEAD)?);
        let receives = match &self.receives {
            Some(shared) => shared,
            None => self.receives.insert(own_receives(channel)?),
        };
        let depth = self.adapter.send_depth(group);
        let qp = QueuePair::new(port, depth, receives.pool.clone(), channel.clone())?;
        Ok(KBox::new(SendQueue::new(qp)?, GFP_KERNEL)?)
    }
}

fn own_receives(channel: &Channel) -> Result<Arc<Receives>> {
    let login = &channel.params.login;
    let count = QueueLimits::receives_for(channel.params.credits);
    let layout = ReceiveLayout::new(count, login.request_len, login.immediate.offset());
    let receives = Receives {
        _charge: channel.charge(layout.footprint())?,
        pool: ReceivePool::new(&channel.ends.device, layout)?,
    };
    Ok(Arc::new(receives, GFP_KERNEL)?)
}

impl Link for RdmaLink {
    fn shares_receives(&self) -> bool {
        self.receives
            .iter()
            .any(|receives| receives.pool.is_shared())
    }

    fn note_traffic(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.note_traffic();
        }
    }

    fn ack_timeout_ms(&self) -> u32 {
        let ms = self
            .connection
            .as_ref()
            .map_or(0, |connection| connection.ack_timeout().as_millis());
        ms.try_into().unwrap_or(u32::MAX)
    }

    fn disconnect(&mut self) {
        match self.connection.take().and_then(Connection::disconnect) {
            Some(Remains::Request(request)) => self.driver.disconnections.lock().add(request),
            // The link goes last, when no request of the nexus waits for this channel any more.
            Some(Remains::Reply(connection)) => self.connection = Some(connection),
            None => (),
        }
    }
}

impl Drop for RdmaLink {
    fn drop(&mut self) {
        if let (Some(receives), true) = (&self.receives, self.shares_receives()) {
            self.adapter.put_srq(receives);
        }
    }
}
