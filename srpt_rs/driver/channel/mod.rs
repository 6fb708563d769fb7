// SPDX-License-Identifier: GPL-2.0

//! An RDMA channel: an [`Engine`] behind a lock, and the contexts that drive it.
//!
//! Every change goes through [`Channel::update`], which then posts what can be sent and wakes
//! whoever has work. A command passes through these files in order:
//!
//! | File         | Context  | Job                                                      |
//! |--------------|----------|----------------------------------------------------------|
//! | `receive.rs` | softirq  | The IU arrives, and so do the send queue's completions   |
//! | `worker.rs`  | worker   | The worker takes the command through the next three      |
//! | `parse.rs`   | worker   | The target core parses the CDB, which settles the length |
//! | `fetch.rs`   | worker   | The command gets its tables, buffers and data-out        |
//! | `execute.rs` | worker   | The command goes to the target core                      |
//! | `respond.rs` | any      | The command comes back, and its response is queued       |
//!
//! `connect.rs` and `teardown.rs` see to the channel's start and end. `management.rs` and
//! `preemption.rs` abort commands, by way of `aborts.rs`. All of those run in process context.

mod aborts;
mod connect;
mod data_buffer;
mod detour;
mod execute;
mod fetch;
mod management;
mod parse;
mod platform;
mod preemption;
mod receive;
mod report;
mod respond;
mod task;
mod teardown;
mod worker;

pub(super) use self::task::Task;
use self::{
    connect::Resources,
    platform::Linux,
    task::Command, //
};
use super::{
    adapter::Adapter,
    group::Setting,
    nexus::Nexus,
    peer::PeerAddress,
    Cause,
    Driver, //
};
use crate::{
    base::ring::Ring,
    engine::{
        budget::SharedBudget,
        params::ChannelParams,
        Engine, //
    },
    lio::Session,
    proto::login::LoginParams,
    sys::{
        lock::{
            new_irq_lock,
            IrqGuard,
            IrqLock, //
        },
        namespace::NamespaceId,
        numa::Node,
        runtime::Kernel, //
    }, //
};
use core::mem;
use kernel::{
    prelude::*,
    sync::{
        new_condvar,
        new_mutex,
        Arc,
        ArcBorrow,
        CondVar,
        CondVarTimeoutResult,
        Mutex, //
    },
    task::MAX_SCHEDULE_TIMEOUT,
    time::Jiffies,
    workqueue::{
        impl_has_work,
        new_work,
        Work, //
    }, //
};

// These tell the channel's work items apart.
const WORKER: u64 = 0;
const DEFERRED_POST: u64 = 1;
const MANAGEMENT: u64 = 2;
const TEARDOWN: u64 = 3;
const SYNC: u64 = 4;

/// The two ends of a channel.
pub(super) struct Endpoints {
    pub(super) adapter: Arc<Adapter>,
    pub(super) port: u32,
    pub(super) peer: PeerAddress,
    pub(super) namespace: Option<NamespaceId>,
    pub(super) nexus: Arc<Nexus>,
}

/// What the channel's spinlock guards.
struct Locked {
    engine: Engine<Linux>,
    /// Commands that are back from the target core, and whose data-in has yet to be synced.
    unsynced: Ring<Kernel, Command>,
    /// The worker takes this for as long as it runs, and teardown takes it for good.
    session: Option<Arc<Session<Task>>>,
    /// The number of PREEMPT AND ABORT commands that have a thread, or wait for one.
    preemptions: usize,
    /// Whether a task sleeps on the channel's condition variable.
    has_waiters: bool,
}

/// The last reference may be dropped in any context, because teardown removes all that would sleep.
#[pin_data]
pub(super) struct Channel {
    pub(super) id: u64,
    pub(super) adapter: Arc<Adapter>,
    pub(super) port: u32,
    pub(super) peer: PeerAddress,
    pub(super) namespace: Option<NamespaceId>,
    pub(super) nexus: Arc<Nexus>,
    driver: Arc<Driver>,
    /// The adapter's node, on which the worker is queued.
    node: Node,
    params: ChannelParams,
    /// What its data buffers count against.
    budget: SharedBudget<Kernel>,
    #[pin]
    locked: IrqLock<Locked>,
    /// This is signalled after each change to the engine for which a task is waiting.
    #[pin]
    changed: CondVar,
    #[pin]
    resources: Mutex<Option<Resources>>,
    #[pin]
    worker: Work<Self, WORKER>,
    #[pin]
    deferred_post: Work<Self, DEFERRED_POST>,
    #[pin]
    sync: Work<Self, SYNC>,
    #[pin]
    management: Work<Self, MANAGEMENT>,
    #[pin]
    teardown: Work<Self, TEARDOWN>,
}

impl_has_work! {
    impl HasWork<Self, WORKER> for Channel { self.worker }
    impl HasWork<Self, DEFERRED_POST> for Channel { self.deferred_post }
    impl HasWork<Self, SYNC> for Channel { self.sync }
    impl HasWork<Self, MANAGEMENT> for Channel { self.management }
    impl HasWork<Self, TEARDOWN> for Channel { self.teardown }
}

impl Channel {
    pub(super) fn new(
        driver: Arc<Driver>,
        id: u64,
        ends: Endpoints,
        login: LoginParams,
    ) -> Result<Arc<Self>> {
        let (group, dma) = (&ends.nexus.acl.group, ends.adapter.device.dma());
        let budget = if dma.bounces() {
            &ends.nexus.budgets.bounced_data
        } else {
            &ends.nexus.budgets.data
        };
        let params = ChannelParams {
            login,
            credits: ends.adapter.credits,
            max_rdma_len: group.max_rdma_len(),
            needs_sync: dma.needs_sync(),
            keepalive: group.get(Setting::Keepalive),
            use_cred_req: group.get(Setting::UseCredReq) != 0,
            use_aer: group.get(Setting::UseAer) != 0,
        };
        let locked = Locked {
            engine: Engine::new(id, params, budget)?,
            unsynced: Ring::new(if dma.needs_sync() {
                params.credits.into()
            } else {
                0
            })?,
            session: None,
            preemptions: 0,
            has_waiters: false,
        };
        let budget = budget.clone();
        let init = pin_init!(Self {
            id,
            node: ends.adapter.device.node(),
            adapter: ends.adapter,
            port: ends.port,
            peer: ends.peer,
            namespace: ends.namespace,
            nexus: ends.nexus,
            driver,
            params,
            budget,
            locked <- new_irq_lock!(locked, c"Channel::locked"),
            changed <- new_condvar!(),
            resources <- new_mutex!(None),
            worker <- new_work!("Channel::worker"),
            deferred_post <- new_work!("Channel::deferred_post"),
            sync <- new_work!("Channel::sync"),
            management <- new_work!("Channel::management"),
            teardown <- new_work!("Channel::teardown"),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(super) fn is_open(&self) -> bool {
        self.locked.lock().engine.state().is_open()
    }

    /// Starts the channel's teardown, unless it has started. Only the first cause counts.
    pub(super) fn close(self: &Arc<Self>, cause: Cause) {
        self.as_arc_borrow().update(|engine| engine.close(cause));
    }

    /// The tag under which the target core knows the request with this serial number.
    ///
    /// An initiator's tag would not do, since it can be in use again by the time of an abort.
    fn core_tag(&self, serial: u32) -> u64 {
        self.id.wrapping_shl(u32::BITS) | u64::from(serial)
    }

    /// Does what is due once a second.
    pub(super) fn upkeep(self: &Arc<Self>) {
        let unconfirmed = self.as_arc_borrow().update(|engine| {
            engine.tick();
            engine.has_traffic_while_connecting()
        });
        if unconfirmed {
            self.note_traffic();
        }
    }

    /// Changes the engine, and sets off whatever follows from that.
    #[inline(always)]
    fn update<R>(self: ArcBorrow<'_, Self>, change: impl FnOnce(&mut Engine<Linux>) -> R) -> R {
        let mut locked = self.locked.lock();
        let result = change(&mut locked.engine);
        if !locked.engine.is_settled() || locked.has_waiters {
            self.settle(&mut locked);
        }
        result
    }

    /// Posts what can be sent, and wakes whoever has work.
    fn settle(self: ArcBorrow<'_, Self>, locked: &mut Locked) {
        let (wake, queues) = (locked.engine.settle(), &self.driver.queues);
        // Queueing fails only if the work is queued already, and then it will see this change too.
        if wake.worker {
            let _ = (queues.commands).enqueue_near::<_, WORKER>(self.node, Arc::from(self));
        }
        if wake.post {
            let _ = (queues.deferred_posts).enqueue::<_, DEFERRED_POST>(Arc::from(self));
        }
        if wake.teardown {
            self.nexus.channel_closed();
            let _ = queues.teardown.enqueue::<_, TEARDOWN>(Arc::from(self));
        }
        if mem::take(&mut locked.has_waiters) {
            self.changed.notify_all();
        }
    }

    /// Sleeps until `done` holds, or for `timeout` at most, and returns with the lock held.
    fn wait_for(
        &self,
        mut timeout: Jiffies,
        done: impl Fn(&Engine<Linux>) -> bool,
    ) -> IrqGuard<'_, Locked> {
        let mut locked = self.locked.lock();
        while !done(&locked.engine) {
            locked.has_waiters = true;
            // Only workers wait here, and they get no signals. An interruptible sleep keeps a
            // slow backend from being reported as a hung task.
            match self
                .changed
                .wait_interruptible_timeout(&mut locked, timeout)
            {
                CondVarTimeoutResult::Woken { jiffies } => timeout = jiffies,
                _ => break,
            }
        }
        locked
    }

    /// Sleeps until `done` holds, and returns with the lock held.
    fn wait_until(&self, done: impl Fn(&Engine<Linux>) -> bool) -> IrqGuard<'_, Locked> {
        loop {
            let locked = self.wait_for(MAX_SCHEDULE_TIMEOUT as Jiffies, &done);
            if done(&locked.engine) {
                return locked;
            }
        }
    }

    /// Frees all idle buffers.
    fn empty_pool(&self) {
        self.locked.lock().engine.pool().empty();
        self.free_each(|engine| engine.pool().shed());
    }

    /// Takes things from the engine one at a time, and drops each with the lock released.
    fn free_each<T>(&self, take: impl Fn(&mut Engine<Linux>) -> Option<T>) {
        loop {
            let taken = take(&mut self.locked.lock().engine);
            if taken.is_none() {
                break;
            }
        }
    }
}
