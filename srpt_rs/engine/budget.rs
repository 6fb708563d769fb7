// SPDX-License-Identifier: GPL-2.0

//! Limits on the memory that initiators can pin.

use crate::{
    base::{
        Counter,
        Runtime, //
    },
    proto::MAX_TRANSFER, //
};

/// A bidirectional command of the greatest length has to fit.
const MIN_DATA: usize = 2 * MAX_TRANSFER as usize + (1 << 20);
const MAX_ACL_DATA: usize = 256 << 20;
/// The kernel has 64 MiB of bounce buffers by default, for all devices together.
const BOUNCED_DATA: usize = 24 << 20;
const ACL_BOUNCED_DATA: usize = 16 << 20;

/// A budget has too little left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OverBudget;

pub(crate) type SharedBudget<R> = <R as Runtime>::Shared<Budget<R>>;

/// An amount of memory. What is taken from it is taken from its parent too.
pub(crate) struct Budget<R: Runtime> {
    used: R::Counter,
    limit: usize,
    /// Whether the last amount to be taken may exceed the limit.
    overdraws: bool,
    parent: Option<SharedBudget<R>>,
}

impl<R: Runtime> Budget<R> {
    pub(crate) fn new(
        limit: usize,
        parent: Option<&SharedBudget<R>>,
    ) -> Result<SharedBudget<R>, R::Error> {
        Self::make(limit, false, parent)
    }

    /// Makes a budget that grants any amount for as long as it has something left, so that it can
    /// be smaller than the longest command.
    pub(crate) fn with_overdraft(
        limit: usize,
        parent: Option<&SharedBudget<R>>,
    ) -> Result<SharedBudget<R>, R::Error> {
        Self::make(limit, true, parent)
    }

    fn make(
        limit: usize,
        overdraws: bool,
        parent: Option<&SharedBudget<R>>,
    ) -> Result<SharedBudget<R>, R::Error> {
        R::share(Self {
            used: Counter::zero(),
            limit,
            overdraws,
            parent: parent.cloned(),
        })
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn used(&self) -> usize {
        self.used.get()
    }

    fn take(&self, bytes: usize) -> Result<(), OverBudget> {
        let counted = if self.overdraws { bytes.min(1) } else { bytes };
        let used = self.used.fetch_add(bytes).saturating_add(counted);
        let result = match &self.parent {
            _ if used > self.limit => Err(OverBudget),
            Some(parent) => parent.take(bytes),
            None => Ok(()),
        };
        if result.is_err() {
            self.used.fetch_add(bytes.wrapping_neg());
        }
        result
    }

    fn give(&self, bytes: usize) {
        self.used.fetch_add(bytes.wrapping_neg());
        if let Some(parent) = &self.parent {
            parent.give(bytes);
        }
    }

    /// Whether over half is used, so that memory should not be kept for later.
    pub(crate) fn is_tight(&self) -> bool {
        self.used() > self.limit / 2 || self.parent.as_ref().is_some_and(|parent| parent.is_tight())
    }
}

/// Channels and data have separate budgets, so that a flood of one leaves room for the other.
pub(crate) struct Budgets<R: Runtime> {
    pub(crate) channels: SharedBudget<R>,
    pub(crate) data: SharedBudget<R>,
    /// This takes the place of `data` on a device whose DMA goes through bounce buffers.
    pub(crate) bounced_data: SharedBudget<R>,
}

impl<R: Runtime> Clone for Budgets<R> {
    fn clone(&self) -> Self {
        Self {
            channels: self.channels.clone(),
            data: self.data.clone(),
            bounced_data: self.bounced_data.clone(),
        }
    }
}

impl<R: Runtime> Budgets<R> {
    /// The budgets of a machine that has `memory` bytes.
    pub(crate) fn for_machine(memory: usize) -> Result<Self, R::Error> {
        let quarter = memory / 4;
        Ok(Self {
            channels: Budget::<R>::new(quarter, None)?,
            data: Budget::<R>::new(quarter.max(MIN_DATA), None)?,
            bounced_data: Budget::<R>::with_overdraft(BOUNCED_DATA, None)?,
        })
    }

    /// One ACL's share of the machine's budgets.
    pub(crate) fn for_acl(&self) -> Result<Self, R::Error> {
        let channels = (self.channels.limit / 4).saturating_mul(3);
        let data = (self.data.limit / 2).clamp(MIN_DATA, MAX_ACL_DATA);
        Ok(Self {
            channels: Budget::<R>::new(channels, Some(&self.channels))?,
            data: Budget::<R>::new(data, Some(&self.data))?,
            bounced_data: Budget::<R>::with_overdraft(ACL_BOUNCED_DATA, Some(&self.bounced_data))?,
        })
    }
}

/// Memory that has been taken from a budget, and goes back when this is dropped.
pub(crate) struct Charge<R: Runtime> {
    budget: SharedBudget<R>,
    bytes: usize,
}

impl<R: Runtime> Charge<R> {
    pub(crate) fn nothing(budget: &SharedBudget<R>) -> Self {
        Self {
            budget: budget.clone(),
            bytes: 0,
        }
    }

    pub(crate) fn new(budget: &SharedBudget<R>, bytes: usize) -> Result<Self, OverBudget> {
        let mut charge = Self::nothing(budget);
        charge.grow(bytes).map(|()| charge)
    }

    pub(crate) fn grow(&mut self, bytes: usize) -> Result<(), OverBudget> {
        self.budget.take(bytes)?;
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(())
    }

    pub(crate) fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.budget.give(bytes);
        self.bytes = self.bytes.saturating_sub(bytes);
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn budget(&self) -> &Budget<R> {
        &self.budget
    }
}

impl<R: Runtime> Drop for Charge<R> {
    fn drop(&mut self) {
        self.budget.give(self.bytes);
    }
}
