// SPDX-License-Identifier: GPL-2.0

//! What the rest of the kernel calls: the IB core, the target core, configfs and debugfs.
//!
//! The IB core calls `client.rs` for each device and `login.rs` for each connection request. The
//! target core calls `fabric.rs`, `configfs.rs`, `settings.rs` and `acl.rs`. Once a channel has been
//! made, its commands stay in [`target`](crate::target).

#![forbid(unsafe_code)]

mod acl;
mod adapter;
mod client;
mod configfs;
mod connect;
mod disconnections;
mod fabric;
mod group;
mod listeners;
mod login;
mod matching;
mod port;
mod refusals;
mod settings;
mod status;
mod watchdog;

use self::{
    adapter::Adapter,
    disconnections::Disconnections,
    group::Group,
    listeners::Listeners,
    refusals::Refusals, //
};
use crate::{
    base::{
        AddressList,
        List, //
    },
    parameters,
    rdma,
    sys::{
        log::{
            log,
            RateLimit, //
        },
        pages::total_memory, //
    },
    target::{
        Budgets,
        Target, //
    }, //
};
use kernel::{
    debugfs,
    prelude::*,
    sync::{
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
    target: Arc<Target>,
    adapters: List<Adapter>,
    /// The port groups, in the order in which they were made.
    groups: List<Group>,
    #[pin]
    listen_addresses: Mutex<AddressList>,
    #[pin]
    listeners: Mutex<Listeners>,
    #[pin]
    disconnections: Mutex<Disconnections>,
    #[pin]
    refusals: Mutex<Refusals>,
    refusal_log: RateLimit,
    #[pin]
    watchdog: Work<Self>,
    /// Whether the module is being unloaded, and what wakes the watchdog for that.
    #[pin]
    stopping: Mutex<bool>,
    #[pin]
    stop: CondVar,
}

impl_has_work! {
    impl HasWork<Self> for Driver { self.watchdog }
}

impl Driver {
    /// Takes logins only on the local addresses in `text`, or on all if there are none.
    fn set_listen_addresses(&self, text: &[u8]) -> Result {
        *self.listen_addresses.lock() = AddressList::parse(text).map_err(|why| {
            log!(pr_err, "listen_addresses: {why}");
            EINVAL
        })?;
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
        let limit = |mib: u32| match mib {
            0 => total_memory() / 4,
            _ => (mib as usize).saturating_mul(1 << 20),
        };
        let init = try_pin_init!(Driver {
            target: Target::new(Budgets::for_machine(limit(parameters::CHANNEL_MIB.get()), limit(parameters::DATA_MIB.get()))?)?,
            adapters: List::new()?,
            groups: List::new()?,
            listen_addresses <- new_mutex!(AddressList::default()),
            listeners <- new_mutex!(Listeners::default()),
            disconnections <- new_mutex!(Disconnections::default()),
            refusals <- new_mutex!(Refusals::default()),
            refusal_log: RateLimit::new(10)?,
            watchdog <- new_work!("Driver::watchdog"),
            stopping <- new_mutex!(false),
            stop <- new_condvar!(),
        });
        let mut this = Self {
            status: None,
            client: None,
            driver: Arc::pin_init(init, GFP_KERNEL)?,
        };
        let addresses = parameters::LISTEN_ADDRESSES.get();
        this.driver.set_listen_addresses(addresses)?;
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
        self.driver.stop_watchdog();
        // No channel is left, but work may still hold references. The last one has to be ours,
        // since it destroys the queues.
        self.driver.target.queues.drain();
    }
}
