// SPDX-License-Identifier: GPL-2.0

//! The driver: joins [`proto`](crate::proto) to [`rdma`] and [`lio`](crate::lio).

#![forbid(unsafe_code)]

mod adapter;
mod budget;
mod channel;
mod configfs;
mod fabric;
mod group;
mod login;
mod nexus;
mod pool;
mod registry;
mod status;
mod task;

use self::{
    budget::Budgets,
    group::Group,
    registry::Registry, //
};
use crate::{
    parameters,
    rdma::{
        self,
        Listener, //
    },
    sys::{
        log::{
            log,
            RateLimit, //
        },
        workqueue::{
            Kind,
            OwnedQueue, //
        }, //
    }, //
};
use kernel::{
    debugfs,
    prelude::*,
    sync::{
        atomic::Relaxed,
        new_condvar,
        new_mutex,
        Arc,
        CondVar,
        Mutex, //
    },
    workqueue::{
        impl_has_work,
        new_work,
        Work, //
    }, //
};

/// All that the module knows.
#[pin_data]
pub(crate) struct Driver {
    #[pin]
    registry: Mutex<Registry>,
    /// In the order in which they were made. Not in the registry, which a login holds for long,
    /// since discovery must not hold up a port's other management datagrams.
    #[pin]
    groups: Mutex<KVec<Arc<Group>>>,
    /// Signalled when a channel leaves the registry.
    #[pin]
    channel_left: CondVar,
    /// Not in the registry, since dropping one waits for logins, which lock that.
    #[pin]
    listeners: Mutex<KVec<Listener>>,
    #[pin]
    upkeep: Work<Self>,
    budgets: Budgets,
    queues: Queues,
    #[pin]
    refusal_log: RateLimit,
    #[pin]
    channel_log: RateLimit,
}

impl_has_work! {
    impl HasWork<Self> for Driver { self.upkeep }
}

/// Work on a later queue may wait for work on an earlier one, but for task management, which
/// teardown waits for only once it is running.
struct Queues {
    doorbell: OwnedQueue,
    commands: OwnedQueue,
    management: OwnedQueue,
    teardown: OwnedQueue,
}

impl Driver {
    /// Listens through the RDMA CM on `port`, or not at all if that is zero.
    fn listen(self: &Arc<Self>, port: u16) -> Result {
        let mut listeners = self.listeners.lock();
        if !listeners.is_empty() && u32::from(port) == parameters::RDMA_CM_PORT.get() {
            return Ok(());
        }
        let mut new = KVec::new();
        for ipv6 in [false, true].into_iter().filter(|_| port != 0) {
            match Listener::on_port(port, ipv6, self.clone()) {
                Ok(listener) => new.push(listener, GFP_KERNEL)?,
                Err(error) if ipv6 && crate::sys::is_unknown_family(error) => {}
                Err(error) => {
                    log!(pr_err, "cannot listen on RDMA CM port {port}: {error:?}");
                    return Err(error);
                }
            }
        }
        *listeners = new;
        parameters::RDMA_CM_PORT
            .atomic()
            .store(port.into(), Relaxed);
        Ok(())
    }
}

/// The running driver, less its registration with the target core.
pub(crate) struct Service {
    status: Option<Pin<KBox<debugfs::Scope<Arc<Driver>>>>>,
    client: Option<rdma::Registration<Driver>>,
    driver: Arc<Driver>,
}

impl Service {
    pub(crate) fn start() -> Result<Self> {
        let init = try_pin_init!(Driver {
            registry <- new_mutex!(Registry::new()),
            groups <- new_mutex!(KVec::new()),
            channel_left <- new_condvar!(),
            listeners <- new_mutex!(KVec::new()),
            upkeep <- new_work!("Driver::upkeep"),
            budgets: Budgets::for_machine()?,
            queues: Queues {
                doorbell: OwnedQueue::new(c"srpt_doorbell", Kind::BottomHalf)?,
                commands: OwnedQueue::new(c"srpt_commands", Kind::Io)?,
                management: OwnedQueue::new(c"srpt_management", Kind::Slow)?,
                teardown: OwnedQueue::new(c"srpt_teardown", Kind::Slow)?,
            },
            refusal_log <- RateLimit::new(10),
            channel_log <- RateLimit::new(100),
        });
        let mut this = Self {
            status: None,
            client: None,
            driver: Arc::pin_init(init, GFP_KERNEL)?,
        };
        this.status = Some(status::publish(this.driver())?);
        this.client = Some(rdma::Registration::new(this.driver())?);
        this.driver.listen(parameters::RDMA_CM_PORT.get() as u16)?;
        Ok(this)
    }

    pub(crate) fn driver(&self) -> Arc<Driver> {
        self.driver.clone()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.driver.listeners.lock().clear();
        self.client = None;
        self.status = None;
        // No channel is left, but work may still hold references. The last one has to be ours,
        // since it destroys the queues.
        let queues = &self.driver.queues;
        for queue in [
            &queues.teardown,
            &queues.management,
            &queues.commands,
            &queues.doorbell,
        ] {
            queue.drain();
        }
    }
}
