// SPDX-License-Identifier: GPL-2.0

//! Limits on the memory that initiators can pin.

use crate::{
    proto::MAX_TRANSFER,
    sys::pages::total_memory, //
};
use kernel::{
    prelude::*,
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        Arc, //
    }, //
};

/// A bidirectional command of the greatest length has to fit.
const MIN_DATA: usize = 2 * MAX_TRANSFER as usize + (1 << 20);
const MAX_ACL_DATA: usize = 256 << 20;

/// An amount of memory, of which what is used also counts against `parent`.
pub(super) struct Budget {
    used: Atomic<usize>,
    limit: usize,
    parent: Option<Arc<Budget>>,
}

impl Budget {
    fn new(limit: usize, parent: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let budget = Self {
            used: Atomic::new(0),
            limit,
            parent: parent.cloned(),
        };
        Ok(Arc::new(budget, GFP_KERNEL)?)
    }

    fn take(&self, bytes: usize) -> Result {
        let used = self.used.fetch_add(bytes, Relaxed).saturating_add(bytes);
        let result = match &self.parent {
            _ if used > self.limit => Err(ENOMEM),
            Some(parent) => parent.take(bytes),
            None => Ok(()),
        };
        result.inspect_err(|_| self.used.add(bytes.wrapping_neg(), Relaxed))
    }

    fn give(&self, bytes: usize) {
        self.used.add(bytes.wrapping_neg(), Relaxed);
        if let Some(parent) = &self.parent {
            parent.give(bytes);
        }
    }

    /// Whether over half is used, so that memory should not be kept for later.
    pub(super) fn is_tight(&self) -> bool {
        self.used.load(Relaxed) > self.limit / 2
            || self.parent.as_ref().is_some_and(|parent| parent.is_tight())
    }
}

/// Channels and data have separate budgets, so that a flood of one leaves room for the other.
#[derive(Clone)]
pub(super) struct Budgets {
    pub(super) channels: Arc<Budget>,
    pub(super) data: Arc<Budget>,
}

impl Budgets {
    pub(super) fn for_machine() -> Result<Self> {
        let quarter = total_memory() / 4;
        Ok(Self {
            channels: Budget::new(quarter, None)?,
            data: Budget::new(quarter.max(MIN_DATA), None)?,
        })
    }

    /// One ACL's share of the machine's.
    pub(super) fn for_acl(&self) -> Result<Self> {
        let data = (self.data.limit / 2).clamp(MIN_DATA, MAX_ACL_DATA);
        Ok(Self {
            channels: Budget::new(
                (self.channels.limit / 4).saturating_mul(3),
                Some(&self.channels),
            )?,
            data: Budget::new(data, Some(&self.data))?,
        })
    }
}

/// Memory that has been taken from a budget, and goes back when this is dropped.
pub(super) struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub(super) fn nothing(budget: &Arc<Budget>) -> Self {
        Self {
            budget: budget.clone(),
            bytes: 0,
        }
    }

    pub(super) fn new(budget: &Arc<Budget>, bytes: usize) -> Result<Self> {
        let mut charge = Self::nothing(budget);
        charge.grow(bytes).map(|()| charge)
    }

    pub(super) fn grow(&mut self, bytes: usize) -> Result {
        self.budget.take(bytes)?;
        self.bytes = self.bytes.saturating_add(bytes);
        Ok(())
    }

    pub(super) fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.budget.give(bytes);
        self.bytes = self.bytes.saturating_sub(bytes);
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn budget(&self) -> &Budget {
        &self.budget
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.give(self.bytes);
    }
}
