// SPDX-License-Identifier: GPL-2.0

//! A channel's data buffers. The pool grows with the load and shrinks when that ends.
//!
//! It is used under a spinlock, so it only keeps the accounts: the channel's worker allocates and
//! frees. A buffer starts as zeroes and never leaves its channel, so it cannot carry the kernel's
//! data or another initiator's.

use super::budget::{
    Budget,
    Charge, //
};
use crate::rdma::{
    Buffer,
    BufferStack, //
};
use core::mem;
use kernel::{
    page::PAGE_SIZE,
    sync::Arc, //
};

/// Buffers of 1, 2, 4 and so on up to 512 pages are kept. Larger ones are made to measure.
const CLASSES: usize = 10;

#[derive(Default)]
struct Class {
    idle: BufferStack,
    /// Whether it has been asked for since the last [`Pool::trim`].
    wanted: bool,
}

/// The answer to a request for a buffer.
pub(super) enum Loan {
    Kept(Buffer),
    /// The budget allows a new one of this length. If that fails, call [`Pool::cancel`].
    Allocate(usize),
    OverBudget,
}

pub(super) struct Pool {
    classes: [Class; CLASSES],
    /// Buffers that wait to be freed.
    surplus: BufferStack,
    charge: Charge,
    lent: usize,
    returns: u64,
}

impl Pool {
    pub(super) fn new(budget: &Arc<Budget>) -> Self {
        Self {
            classes: Default::default(),
            surplus: BufferStack::default(),
            charge: Charge::nothing(budget),
            lent: 0,
            returns: 0,
        }
    }

    fn class(&mut self, len: usize) -> Option<(&mut Class, usize)> {
        let len = len.max(PAGE_SIZE).checked_next_power_of_two()?;
        let class = self
            .classes
            .get_mut((len / PAGE_SIZE).trailing_zeros() as usize)?;
        Some((class, len))
    }

    /// Lends a buffer of at least `len` bytes.
    pub(super) fn lend(&mut self, len: u32) -> Loan {
        if let Some(buffer) = self.lend_kept(len) {
            return Loan::Kept(buffer);
        }
        let len = match self.class(len as usize) {
            Some((class, len)) => {
                class.wanted = true;
                len
            }
            None => (len as usize).div_ceil(PAGE_SIZE).saturating_mul(PAGE_SIZE),
        };
        if self.charge.grow(len).is_err() {
            return Loan::OverBudget;
        }
        self.lent = self.lent.saturating_add(1);
        Loan::Allocate(len)
    }

    /// Lends a buffer of at least `len` bytes, if one is idle.
    pub(super) fn lend_kept(&mut self, len: u32) -> Option<Buffer> {
        let (class, _) = self.class(len as usize)?;
        let buffer = class.idle.pop()?;
        class.wanted = true;
        self.lent = self.lent.saturating_add(1);
        Some(buffer)
    }

    pub(super) fn cancel(&mut self, len: usize) {
        self.lent = self.lent.saturating_sub(1);
        self.charge.shrink(len);
    }

    pub(super) fn take_back(&mut self, buffer: Buffer) {
        self.lent = self.lent.saturating_sub(1);
        self.returns = self.returns.wrapping_add(1);
        let keep = buffer.is_reusable() && !self.charge.budget().is_tight();
        match self.class(buffer.len()) {
            Some((class, _)) if keep => class.idle.push(buffer),
            _ => self.surplus.push(buffer),
        }
    }

    /// How many buffers are in use.
    pub(super) fn lent(&self) -> usize {
        self.lent
    }

    /// How many buffers have come back so far.
    pub(super) fn returns(&self) -> u64 {
        self.returns
    }

    pub(super) fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// Gives up the idle buffers of sizes that have not been asked for since the last call.
    pub(super) fn trim(&mut self) {
        for class in &mut self.classes {
            if !mem::take(&mut class.wanted) {
                while let Some(buffer) = class.idle.pop() {
                    self.surplus.push(buffer);
                }
            }
        }
    }

    /// Gives up all idle buffers.
    pub(super) fn empty(&mut self) {
        self.classes
            .iter_mut()
            .for_each(|class| class.wanted = false);
        self.trim();
    }

    pub(super) fn has_surplus(&self) -> bool {
        !self.surplus.is_empty()
    }

    /// A buffer for the caller to drop where it may sleep.
    pub(super) fn shed(&mut self) -> Option<Buffer> {
        let buffer = self.surplus.pop()?;
        self.charge.shrink(buffer.len());
        Some(buffer)
    }

    /// Settles the accounts of buffers that were freed with the send queue.
    pub(super) fn write_off(&mut self) {
        self.charge.shrink(usize::MAX);
    }
}
