// SPDX-License-Identifier: GPL-2.0

//! A backstore, as the owner of what concerns it across all hosts.
//!
//! It exists for as long as any channel that has sent it a request does.

use super::Channel;
use crate::{
    base::{
        Budget,
        Charge,
        Keyed,
        List, //
    },
    lio::DeviceId,
    proto::Lun,
    sys::prelude::*, //
};

/// Once memory is short, a backstore gets one of this many parts of an ACL's budget at most.
const SHARES: usize = 8;

pub(crate) struct Backstore {
    device: DeviceId,
    channels: List<Channel>,
    /// Whether there is a [`ResetGuard`].
    resetting: SpinLock<bool>,
    /// Each ACL's budget of which it holds a share, and that share.
    shares: Mutex<KVec<(Arc<Budget>, Arc<Budget>)>>,
}

impl Keyed for Backstore {
    type Key = DeviceId;

    fn key(&self) -> &DeviceId {
        &self.device
    }
}

/// The right to reset a backstore, until this is dropped.
pub(crate) struct ResetGuard<'a>(&'a Backstore);

impl Drop for ResetGuard<'_> {
    fn drop(&mut self) {
        self.0.resetting.with(|resetting| *resetting = false);
        self.0.resetting.notify_all();
    }
}

impl Backstore {
    fn new(device: DeviceId) -> Result<Arc<Self>> {
        let backstore = Self {
            device,
            channels: List::new()?,
            resetting: new_lock!(false, c"Backstore::resetting")?,
            shares: new_lock!(KVec::new(), c"Backstore::shares")?,
        };
        Ok(Arc::new(backstore, GFP_KERNEL)?)
    }

    pub(crate) fn device(&self) -> DeviceId {
        self.device
    }

    /// Waits until no other LOGICAL UNIT RESET or PREEMPT AND ABORT is working on the backstore.
    ///
    /// WORKAROUND(reset-deadlock): `core_tmr_lun_reset()` holds a mutex while it waits for the
    /// commands that it aborts, and a PREEMPT AND ABORT among those waits for the same mutex.
    pub(crate) fn lock_for_reset(&self) -> ResetGuard<'_> {
        self.resetting
            .wait_until(None, |resetting| !core::mem::replace(resetting, true));
        ResetGuard(self)
    }

    /// Whether a closed channel of the same nexus as `channel` still has a write to `lun` running.
    pub(crate) fn has_old_write(&self, channel: &Channel, lun: Lun) -> bool {
        channel.nexus.has_closing_channels()
            && self.channels.any(|other| {
                Arc::ptr_eq(&other.nexus, &channel.nexus)
                    && other.inspect(|engine| {
                        !engine.state().is_open() && engine.requests().is_writing(lun)
                    })
            })
    }

    /// Counts `bytes`, which have just been taken from an ACL's `budget`, against this one's share.
    ///
    /// The shares keep a stalled backstore from taking all of the budget. Its first half goes to
    /// whoever asks, and is not counted.
    pub(super) fn charge(&self, budget: &Arc<Budget>, bytes: usize) -> Result<Option<Charge>> {
        if !budget.is_tight() {
            return Ok(None);
        }
        let mut shares = self.shares.lock();
        shares.retain(|(_, share)| share.used() != 0);
        if let Some((_, share)) = shares.iter().find(|(whole, _)| Arc::ptr_eq(whole, budget)) {
            return Charge::new(share, bytes).map(Some);
        }
        let share = Budget::with_overdraft(budget.limit() / SHARES, None)?;
        let charge = Charge::new(&share, bytes)?;
        shares.push((budget.clone(), share), GFP_KERNEL)?;
        Ok(Some(charge))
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
            .map_or_else(|| Backstore::new(device), Ok)?;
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
        }
    }
}
