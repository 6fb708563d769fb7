// SPDX-License-Identifier: GPL-2.0

//! A channel's data buffers. The pool grows with the load and shrinks when that ends.
//!
//! It is used under a spinlock, so it only keeps count: the channel's worker allocates and
//! frees. A buffer starts as zeroes and never leaves its channel, so it cannot carry the kernel's
//! data or another initiator's.

use crate::{
    base::{
        Budget,
        Charge, //
    },
    rdma::{
        Buffer,
        BufferStack, //
    },
    sys::prelude::*, //
};

/// There is a class for the buffers of up to 1, 2, 4 and so on pages, as far as the longest transfer.
const CLASSES: usize = 14;
/// A buffer that is longer than this is made to measure, and not as long as its class allows.
const MAX_ROUNDED_LEN: usize = 512 * PAGE_SIZE;

/// The idle buffers of one class.
#[derive(Default)]
struct Class {
    idle: BufferStack,
    count: usize,
    /// The least that `count` has been since the last [`Pool::trim`]. So many were not needed.
    unneeded: usize,
}

/// The answer to a request for a buffer. The `u64` is the [`Pool::generation`] at that moment.
pub(crate) enum Grant {
    Idle(Buffer),
    /// The budget allows a new one of this length. If that fails, call [`Pool::cancel`].
    Allocate(usize, u64),
    OverBudget(u64),
}

pub(crate) struct Pool {
    classes: [Class; CLASSES],
    /// Buffers that wait to be freed.
    surplus: BufferStack,
    charge: Charge,
    generation: u64,
    /// Whether the channel has closed, so that no buffer will be wanted again.
    is_closed: bool,
}

impl Pool {
    pub(crate) fn new(budget: &Arc<Budget>) -> Self {
        Self {
            classes: Default::default(),
            surplus: Default::default(),
            charge: Charge::nothing(budget),
            generation: 0,
            is_closed: false,
        }
    }

    #[inline(always)]
    fn class(&mut self, len: usize) -> Option<(&mut Class, usize)> {
        let len = len.max(PAGE_SIZE).checked_next_power_of_two()?;
        let class = self
            .classes
            .get_mut(len.checked_div(PAGE_SIZE)?.trailing_zeros() as usize)?;
        Some((class, len))
    }

    /// Gets a buffer of at least `len` bytes.
    #[inline(always)]
    pub(crate) fn get(&mut self, len: u32) -> Grant {
        self.get_idle(len)
            .map_or_else(|| self.get_new(len), Grant::Idle)
    }

    #[cold]
    fn get_new(&mut self, len: u32) -> Grant {
        let len = match self.class(len as usize) {
            Some((_, len @ ..=MAX_ROUNDED_LEN)) => len,
            _ => (len as usize).div_ceil(PAGE_SIZE).saturating_mul(PAGE_SIZE),
        };
        if self.charge.grow(len).is_err() {
            return Grant::OverBudget(self.generation);
        }
        Grant::Allocate(len, self.generation)
    }

    /// Gets a buffer of at least `len` bytes, if one is idle. One that is too short is given up.
    #[inline(always)]
    pub(crate) fn get_idle(&mut self, len: u32) -> Option<Buffer> {
        let (class, _) = self.class(len as usize)?;
        let buffer = class.idle.pop()?;
        class.count = class.count.saturating_sub(1);
        class.unneeded = class.unneeded.min(class.count);
        if buffer.len() < len as usize {
            self.surplus.push(buffer);
            return None;
        }
        Some(buffer)
    }

    /// Takes back what was granted a moment ago. No more memory is free than before that, so the
    /// commands that wait for some do not try again.
    pub(crate) fn cancel(&mut self, grant: Grant) {
        match grant {
            Grant::Idle(buffer) => self.keep_or_free(buffer),
            Grant::Allocate(len, _) => self.charge.shrink(len),
            Grant::OverBudget(_) => {}
        }
    }

    pub(crate) fn put(&mut self, buffer: Buffer) {
        self.advance_generation();
        self.keep_or_free(buffer);
    }

    fn keep_or_free(&mut self, buffer: Buffer) {
        let keep =
            !self.is_closed && !buffer.is_lent_to_a_socket() && !self.charge.budget().is_tight();
        match self.class(buffer.len()) {
            Some((class, _)) if keep => {
                class.idle.push(buffer);
                class.count = class.count.saturating_add(1);
            }
            _ => self.surplus.push(buffer),
        }
    }

    /// Has the commands that were turned down try again.
    pub(crate) fn advance_generation(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }

    /// A number that changes whenever a buffer comes back.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    pub(crate) fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// Gives up as many buffers of each size as have been idle all the time since the last call.
    pub(crate) fn trim(&mut self) {
        for class in &mut self.classes {
            for _ in 0..class.unneeded {
                if let Some(buffer) = class.idle.pop() {
                    self.surplus.push(buffer);
                }
            }
            class.count = class.count.saturating_sub(class.unneeded);
            class.unneeded = class.count;
        }
    }

    /// Gives up all idle buffers.
    pub(crate) fn empty(&mut self) {
        for class in &mut self.classes {
            class.unneeded = class.count;
        }
        self.trim();
    }

    /// Gives up all idle buffers if memory is short, since commands of other channels may wait for it.
    pub(super) fn give_way(&mut self) {
        if self.charge.budget().is_tight() {
            self.empty();
        }
    }

    /// Gives up all buffers as they become idle. A stuck command can keep the channel for long.
    pub(super) fn close(&mut self) {
        self.is_closed = true;
        self.empty();
    }

    pub(crate) fn has_surplus(&self) -> bool {
        !self.surplus.is_empty()
    }

    /// A buffer for the caller to drop where it may sleep.
    pub(crate) fn pop_surplus(&mut self) -> Option<Buffer> {
        let buffer = self.surplus.pop()?;
        self.charge.shrink(buffer.len());
        Some(buffer)
    }

    /// Moves everything to a new pool. Dropping that frees its buffers and ends its charge, even
    /// for the buffers that were freed with the send queue.
    pub(crate) fn take(&mut self) -> Self {
        let empty = Self::new(self.charge.budget());
        core::mem::replace(self, empty)
    }
}
