// SPDX-License-Identifier: GPL-2.0

//! A backstore, as the owner of what concerns it across all hosts.
//!
//! It exists for as long as any channel that has sent it a request does.

use super::{
    Channel,
    Target, //
};
use crate::{
    base::{
        Budget,
        Charge,
        Keyed,
        List, //
    },
    engine::{
        Engine,
        Task, //
    },
    lio::DeviceId,
    sys::{
        numa::Node,
        prelude::*,
        workqueue::{
            new_work,
            Work, //
        }, //
    }, //
};

/// A backstore's share of a budget is at most one of this many parts of what that leaves free.
const SHARE_OF_FREE: usize = 3;
/// A command leaves this much free, or its own size if that is less, so that small ones always fit.
const RESERVE: usize = 1 << 20;

/// The operations of the target core that have to be kept apart on one backstore.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    /// LOGICAL UNIT RESET or PREEMPT AND ABORT.
    ///
    /// WORKAROUND(reset-deadlock): `core_tmr_lun_reset()` holds a mutex while it waits for the
    /// commands that it aborts, and a PREEMPT AND ABORT among those waits for the same mutex.
    ///
    /// WORKAROUND(copy-reset): That function would also abort the reads and writes of an EXTENDED
    /// COPY, which are on a stack that does not wait for it. They carry the reservation holder's
    /// key, so a preemption finds them too.
    Reset,
    /// PERSISTENT RESERVE OUT, of which there is one at a time.
    Reservation,
    /// EXTENDED COPY, which does not start during a reset.
    Copy,
}

#[derive(Default)]
struct State {
    resetting: bool,
    reserving: bool,
    copies: usize,
    /// This keeps the backstore alive, until its last channel has gone.
    wake: Option<Work<Backstore>>,
}

impl State {
    fn try_begin(&mut self, operation: Operation) -> bool {
        match operation {
            Operation::Reset => !core::mem::replace(&mut self.resetting, true),
            Operation::Reservation => !core::mem::replace(&mut self.reserving, true),
            Operation::Copy => {
                self.copies = self.copies.saturating_add((!self.resetting).into());
                !self.resetting
            }
        }
    }
}

pub(crate) struct Backstore {
    device: DeviceId,
    /// This counts the threads that sleep in its backend.
    pub(crate) threads: Arc<Budget>,
    channels: List<Channel>,
    target: Arc<Target>,
    state: SpinLock<State>,
    /// Each ACL's budget of which it holds a share, and that share.
    shares: Mutex<KVec<(Arc<Budget>, Arc<Budget>)>>,
}

impl Keyed for Backstore {
    type Key = DeviceId;

    fn key(&self) -> &DeviceId {
        &self.device
    }
}

/// The right to carry out an operation on a backstore, until this is dropped in any context.
pub(crate) struct Claim(Arc<Backstore>, Operation);

impl Claim {
    pub(crate) fn try_new(backstore: &Arc<Backstore>, operation: Operation) -> Option<Self> {
        let has_begun = backstore.state.with(|state| state.try_begin(operation));
        has_begun.then(|| Self(backstore.clone(), operation))
    }

    /// A reset first keeps new copies out, and then waits for those that are running.
    pub(crate) fn wait_for(backstore: &Arc<Backstore>, operation: Operation) -> Self {
        let state = &backstore.state;
        state.wait_until(None, |state| state.try_begin(operation));
        if matches!(operation, Operation::Reset) {
            state.wait_until(None, |state| state.copies == 0);
        }
        Self(backstore.clone(), operation)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Self(backstore, operation) = self;
        backstore.state.with(|state| match operation {
            Operation::Reset => state.resetting = false,
            Operation::Reservation => state.reserving = false,
            Operation::Copy => state.copies = state.copies.saturating_sub(1),
        });
        backstore.state.notify_all();
        // No command is held for a copy. One that has got only one of its two would wake itself.
        if !matches!(operation, Operation::Copy) {
            backstore.wake_held();
        }
    }
}

impl Backstore {
    fn new(target: &Arc<Target>, device: DeviceId) -> Result<Arc<Self>> {
        let backstore = Self {
            device,
            threads: Budget::new(usize::MAX, Some(&target.threads))?,
            channels: List::new()?,
            target: target.clone(),
            state: new_lock!(State::default(), c"Backstore::state")?,
            shares: new_lock!(KVec::new(), c"Backstore::shares")?,
        };
        let this = Arc::new(backstore, GFP_KERNEL)?;
        let wake = new_work!(&this, Self::retry_held, c"Backstore::wake")?;
        this.state.with(|state| state.wake = Some(wake));
        Ok(this)
    }

    pub(crate) fn device(&self) -> DeviceId {
        self.device
    }

    /// Has the commands that are held for the backstore try again. Any context may call this.
    pub(crate) fn wake_held(&self) {
        let queue = &self.target.queues.commands;
        self.state.with(|state| {
            state
                .wake
                .iter()
                .for_each(|wake| wake.queue_on(queue, Node::ANY))
        });
    }

    fn retry_held(this: &Arc<Self>) {
        for channel in this.channels.iter() {
            channel.update(Engine::retry_held);
        }
    }

    /// Whether a write that its initiator may have given up could still land on the blocks of `task`.
    #[inline]
    pub(crate) fn has_old_write(&self, task: &Task) -> bool {
        self.target.old_writes.used() != 0 && self.find_old_write(task)
    }

    #[cold]
    fn find_old_write(&self, task: &Task) -> bool {
        let (Some(extent), Some(slot)) = (task.extent(), task.slot()) else {
            return false;
        };
        let place = task
            .channel()
            .inspect(|engine| engine.requests().place_in_time(slot));
        self.channels.any(|channel| {
            channel.inspect(|engine| engine.requests().has_old_write(&extent, place))
        })
    }

    /// Counts `bytes`, which have just been taken from an ACL's `budget`, against this one's share.
    ///
    /// The first half of a budget goes to whoever asks, and is not counted. After that a share
    /// shrinks as the budget fills, so that any number of stalled backstores leave some of it free.
    /// A command that `is_alone` on its channel and LUN can go beyond the share, or else the
    /// backstore's other channels could starve it.
    pub(super) fn charge(
        &self,
        budget: &Arc<Budget>,
        bytes: usize,
        is_alone: impl FnOnce() -> bool,
    ) -> Result<Option<Charge>> {
        if !budget.is_tight() {
            return Ok(None);
        }
        let mut shares = self.shares.lock();
        shares.retain(|(_, share)| share.used() != 0);
        if !shares.iter().any(|(whole, _)| Arc::ptr_eq(whole, budget)) {
            shares.push((budget.clone(), Budget::new(usize::MAX, None)?), GFP_KERNEL)?;
        }
        let (_, share) = shares
            .iter()
            .find(|(whole, _)| Arc::ptr_eq(whole, budget))
            .ok_or(ENOMEM)?;
        let (used, left) = (share.used(), budget.left());
        let is_first = used == 0 && (left >= bytes.min(RESERVE) || budget.overdraws());
        let fits = |bytes: usize| bytes <= left / SHARE_OF_FREE;
        if !(is_first || fits(used.saturating_add(bytes)) || fits(bytes) && is_alone()) {
            return Err(ENOMEM);
        }
        Charge::new(share, bytes).map(Some)
    }
}

/// All backstores. A channel comes here once for each, and then finds it in a list of its own.
pub(crate) struct Backstores(Mutex<List<Backstore>>);

impl Backstores {
    pub(super) fn new() -> Result<Self> {
        new_lock!(List::new()?, c"Backstores").map(Self)
    }

    /// Finds or makes the backstore of `device`, which then lasts until [`Self::put_all`].
    pub(crate) fn get(&self, channel: &Arc<Channel>, device: DeviceId) -> Result<Arc<Backstore>> {
        if let Some(backstore) = channel.backstores.get(&device) {
            return Ok(backstore);
        }
        let all = self.0.lock();
        let backstore = all
            .get(&device)
            .map_or_else(|| Backstore::new(&channel.target, device), Ok)?;
        all.insert(&backstore)
            .and_then(|()| backstore.channels.insert(channel))
            .and_then(|()| channel.backstores.insert(&backstore))
            .inspect_err(|_| Self::put(&all, &backstore, channel))?;
        Ok(backstore)
    }

    /// Lets go of the backstores of a channel whose last request has ended.
    pub(super) fn put_all(&self, channel: &Channel) {
        for backstore in channel.backstores.iter() {
            Self::put(&self.0.lock(), &backstore, channel);
            channel.backstores.remove(&backstore);
        }
    }

    fn put(all: &List<Backstore>, backstore: &Backstore, channel: &Channel) {
        backstore.channels.remove(channel);
        if backstore.channels.is_empty() {
            all.remove(backstore);
            drop(backstore.state.with(|state| state.wake.take()));
        }
    }
}
