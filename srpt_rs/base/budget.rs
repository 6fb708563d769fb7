// SPDX-License-Identifier: GPL-2.0

//! Limits on what initiators can take, such as memory or channels.

use crate::sys::prelude::*;

/// An amount. What is taken from it is taken from its parent too.
pub(crate) struct Budget {
    used: Atomic<usize>,
    limit: usize,
    /// Whether the last amount to be taken may exceed the limit.
    overdraws: bool,
    parent: Option<Arc<Budget>>,
}

impl Budget {
    pub(crate) fn new(limit: usize, parent: Option<&Arc<Budget>>) -> Result<Arc<Budget>> {
        Self::make(limit, false, parent)
    }

    /// Makes a budget that grants any amount for as long as it has something left, so that it can
    /// be smaller than the longest command.
    pub(crate) fn with_overdraft(
        limit: usize,
        parent: Option<&Arc<Budget>>,
    ) -> Result<Arc<Budget>> {
        Self::make(limit, true, parent)
    }

    fn make(limit: usize, overdraws: bool, parent: Option<&Arc<Budget>>) -> Result<Arc<Budget>> {
        let budget = Self {
            used: Atomic::new(0),
            limit,
            overdraws,
            parent: parent.cloned(),
        };
        Ok(Arc::new(budget, GFP_KERNEL)?)
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn take(&self, bytes: usize) -> Result {
        let counted = if self.overdraws { bytes.min(1) } else { bytes };
        let used = self.used.fetch_add(bytes, Relaxed).saturating_add(counted);
        let result = match &self.parent {
            _ if used > self.limit => Err(ENOMEM),
            Some(parent) => parent.take(bytes),
            None => Ok(()),
        };
        if result.is_err() {
            self.used.fetch_add(bytes.wrapping_neg(), Relaxed);
        }
        result
    }

    fn give(&self, bytes: usize) {
        self.used.fetch_add(bytes.wrapping_neg(), Relaxed);
        if let Some(parent) = &self.parent {
            parent.give(bytes);
        }
    }

    /// How much more could be taken without an overdraft.
    pub(crate) fn left(&self) -> usize {
        let above = self
            .parent
            .as_ref()
            .map_or(usize::MAX, |parent| parent.left());
        self.limit.saturating_sub(self.used()).min(above)
    }

    /// How much more could be taken before [`Self::is_tight`] holds.
    pub(crate) fn left_until_tight(&self) -> usize {
        let above = self
            .parent
            .as_ref()
            .map_or(usize::MAX, |parent| parent.left_until_tight());
        (self.limit / 2).saturating_sub(self.used()).min(above)
    }

    pub(crate) fn overdraws(&self) -> bool {
        self.overdraws
    }

    /// Whether over half is used, so that memory should not be kept for later.
    pub(crate) fn is_tight(&self) -> bool {
        self.used() > self.limit / 2 || self.parent.as_ref().is_some_and(|parent| parent.is_tight())
    }
}

/// What has been taken from a budget, and goes back when this is dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Charge {
    pub(crate) fn nothing(budget: &Arc<Budget>) -> Self {
        Self {
            budget: budget.clone(),
            bytes: 0,
        }
    }

    pub(crate) fn new(budget: &Arc<Budget>, bytes: usize) -> Result<Self> {
        let mut charge = Self::nothing(budget);
        charge.grow(bytes).map(|()| charge)
    }

    pub(crate) fn grow(&mut self, bytes: usize) -> Result {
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

    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.give(self.bytes);
    }
}
