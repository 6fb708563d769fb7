// SPDX-License-Identifier: GPL-2.0

//! An RDMA channel.
//!
//! All that changes is in one [`State`] behind one lock, and every change goes through
//! [`Channel::update`], which then posts what can be sent and wakes whoever has work. No caller
//! has to know what its change makes possible.
//!
//! | File            | Context           | Job                                         |
//! |-----------------|-------------------|---------------------------------------------|
//! | `events.rs`     | softirq, or any   | messages and completions arrive             |
//! | `worker.rs`     | process           | commands go to the target core              |
//! | `outbox.rs`     | any               | data and responses go to the send queue     |
//! | `management.rs` | process           | task management                             |
//! | `upkeep.rs`     | process           | timeouts, and giving memory back            |
//! | `life.rs`       | process           | the one way up and the one way down         |

mod cause;
mod events;
mod life;
mod management;
mod outbox;
mod prefetch;
mod report;
mod state;
mod upkeep;
mod worker;

pub(super) use self::cause::Cause;
use self::{
    life::Link,
    state::State, //
};
use super::{
    adapter::Adapter,
    group::Setting,
    login::Source,
    nexus::Nexus,
    Driver, //
};
use crate::{
    proto::login::Terms,
    sys::lock::{
        new_irq_lock,
        IrqGuard,
        IrqLock, //
    }, //
};
use core::{
    mem,
    ops::Deref, //
};
use kernel::{
    prelude::*,
    sync::{
        atomic::Relaxed,
        new_condvar,
        new_mutex,
        Arc,
        ArcBorrow,
        CondVar,
        CondVarTimeoutResult,
        Mutex, //
    },
    time::Jiffies,
    workqueue::{
        impl_has_work,
        new_work,
        Work, //
    }, //
};

const WORKER: u64 = 0;
const DOORBELL: u64 = 1;
const MANAGEMENT: u64 = 2;
const TEARDOWN: u64 = 3;

/// The two ends of a channel.
pub(super) struct Site {
    pub(super) driver: Arc<Driver>,
    pub(super) adapter: Arc<Adapter>,
    pub(super) port: u32,
    pub(super) peer: Source,
    pub(super) nexus: Arc<Nexus>,
}

/// What is fixed at login.
struct Rules {
    terms: Terms,
    /// The most bytes in one RDMA operation.
    burst: u32,
    use_cred_req: bool,
    use_aer: bool,
}

/// The last reference may be dropped in any context: teardown removes all that would sleep.
#[pin_data]
pub(super) struct Channel {
    pub(super) id: u64,
    site: Site,
    rules: Rules,
    #[pin]
    state: IrqLock<State>,
    /// Signalled after each change to `state` for which a task is waiting.
    #[pin]
    changed: CondVar,
    #[pin]
    link: Mutex<Option<Link>>,
    #[pin]
    worker: Work<Self, WORKER>,
    #[pin]
    doorbell: Work<Self, DOORBELL>,
    #[pin]
    management: Work<Self, MANAGEMENT>,
    #[pin]
    teardown: Work<Self, TEARDOWN>,
}

impl_has_work! {
    impl HasWork<Self, WORKER> for Channel { self.worker }
    impl HasWork<Self, DOORBELL> for Channel { self.doorbell }
    impl HasWork<Self, MANAGEMENT> for Channel { self.management }
    impl HasWork<Self, TEARDOWN> for Channel { self.teardown }
}

impl Deref for Channel {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Channel {
    pub(super) fn new(id: u64, site: Site, terms: Terms) -> Result<Arc<Self>> {
        let group = &site.nexus.group;
        let rules = Rules {
            terms,
            burst: group.get(Setting::MaxRdmaLen),
            use_cred_req: group.get(Setting::UseCredReq) != 0,
            use_aer: group.get(Setting::UseAer) != 0,
        };
        let state = State::new(id, &site.nexus.budgets.data)?;
        let init = pin_init!(Self {
            id,
            site,
            rules,
            state <- new_irq_lock!(state, c"Channel::state"),
            changed <- new_condvar!(),
            link <- new_mutex!(None),
            worker <- new_work!("Channel::worker"),
            doorbell <- new_work!("Channel::doorbell"),
            management <- new_work!("Channel::management"),
            teardown <- new_work!("Channel::teardown"),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(super) fn is_open(&self) -> bool {
        self.state.lock().closed.is_none()
    }

    /// Starts the channel's teardown, unless it has started. Only the first cause counts.
    pub(super) fn close(self: &Arc<Self>, cause: Cause) {
        self.as_arc_borrow().update(|state| state.close(cause));
    }

    /// Changes the state, and sets off whatever follows from that.
    #[inline]
    fn update<R>(self: ArcBorrow<'_, Self>, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.follow_up(&mut state);
        result
    }

    fn follow_up(self: ArcBorrow<'_, Self>, state: &mut State) {
        state.pump(&self.rules);
        let queues = &self.driver.queues;
        // Work that is queued already will see this change too, so failing to queue it is fine.
        if !state.worker_busy && state.has_work() {
            state.worker_busy = true;
            let _ = queues.commands.enqueue::<_, WORKER>(Arc::from(self));
        }
        if state.closed.is_some() && !mem::replace(&mut state.teardown_queued, true) {
            self.nexus.closing.add(1, Relaxed);
            let _ = queues.teardown.enqueue::<_, TEARDOWN>(Arc::from(self));
        }
        if mem::take(&mut state.watched) {
            self.changed.notify_all();
        }
    }

    /// Sleeps until `done` holds, or for `timeout` at most.
    fn wait_for(&self, mut timeout: Jiffies, done: impl Fn(&State) -> bool) -> IrqGuard<'_, State> {
        let mut state = self.state.lock();
        while !done(&state) {
            state.watched = true;
            // Only workers wait here, and they get no signals. An interruptible sleep keeps a
            // slow backend from being reported as a hung task.
            match self.changed.wait_interruptible_timeout(&mut state, timeout) {
                CondVarTimeoutResult::Woken { jiffies } => timeout = jiffies,
                _ => break,
            }
        }
        state
    }

    fn wait_until(&self, done: impl Fn(&State) -> bool) {
        while !done(&self.wait_for(kernel::task::MAX_SCHEDULE_TIMEOUT as Jiffies, &done)) {}
    }
}
