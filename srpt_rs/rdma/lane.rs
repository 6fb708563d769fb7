// SPDX-License-Identifier: GPL-2.0

//! The record of work requests that complete in the order in which they were issued.
//!
//! Only some requests are signalled, and the completion of one retires all that came before it.

use super::{
    buffer::Buffer,
    chain::Chain, //
};
use crate::sys::ring::Ring;
use kernel::prelude::*;

/// Positions count the requests issued, from one.
pub(super) struct Lane {
    pub(super) issued: u64,
    /// The position of the last signalled request.
    pub(super) signalled: u64,
    pub(super) retired: u64,
    /// The positions of the signalled requests that have yet to complete.
    marks: Ring<u64>,
    completions: u64,
    /// The buffers in use, each with the position of the last request that uses it.
    buffers: Ring<(u64, Buffer)>,
    /// Where the last request is in the chain, until that is posted.
    staged: Option<usize>,
    unsignalled_bytes: u32,
    /// A request is signalled when this many requests or bytes have gone without.
    signal_after: (u64, u32),
}

impl Lane {
    pub(super) fn new(depth: usize, signal_after: (u64, u32)) -> Result<Self> {
        Ok(Self {
            issued: 0,
            signalled: 0,
            retired: 0,
            marks: Ring::new(depth)?,
            completions: 0,
            buffers: Ring::new(depth)?,
            staged: None,
            unsignalled_bytes: 0,
            signal_after,
        })
    }

    pub(super) fn outstanding(&self) -> u64 {
        self.issued.wrapping_sub(self.retired)
    }

    /// Takes a buffer for the requests that follow, until [`Self::close_buffer`].
    pub(super) fn open_buffer(&mut self, buffer: Buffer) -> Result {
        self.buffers.push_back((u64::MAX, buffer))
    }

    pub(super) fn current_buffer(&mut self) -> Option<&Buffer> {
        let (last_use, buffer) = self.buffers.back_mut()?;
        (*last_use == u64::MAX).then_some(buffer)
    }

    pub(super) fn close_buffer(&mut self) {
        if let Some((last_use, _)) = self.buffers.back_mut() {
            *last_use = self.issued.min(*last_use);
        }
    }

    /// Records `count` requests for `bytes`, of which the last is at `position` in `chain`.
    pub(super) fn issue(
        &mut self,
        chain: &mut Chain,
        position: usize,
        count: u64,
        bytes: u32,
    ) -> Result {
        self.issued = self.issued.wrapping_add(count);
        self.staged = Some(position);
        self.unsignalled_bytes = self.unsignalled_bytes.saturating_add(bytes);
        let (requests, bytes) = self.signal_after;
        if self.issued.wrapping_sub(self.signalled) >= requests || self.unsignalled_bytes >= bytes {
            self.signal_last(chain)?;
        }
        Ok(())
    }

    /// Signals the last request if it is still in `chain`. Returns whether it is signalled now.
    pub(super) fn signal_last(&mut self, chain: &mut Chain) -> Result<bool> {
        if let Some(position) = self.staged.take() {
            self.marks.push_back(self.issued)?;
            chain.signal(position)?;
            self.signalled = self.issued;
            self.unsignalled_bytes = 0;
        }
        Ok(self.signalled == self.issued)
    }

    pub(super) fn chain_posted(&mut self) {
        self.staged = None;
    }

    /// Catches up with the count of `completions`, and returns the next buffer that is done with.
    pub(super) fn reap(&mut self, completions: u64) -> Option<Buffer> {
        while self.completions != completions {
            self.retired = self.marks.pop_front()?;
            self.completions = self.completions.wrapping_add(1);
        }
        self.buffers
            .front()
            .filter(|(last_use, _)| *last_use <= self.retired)?;
        let (_, mut buffer) = self.buffers.pop_front()?;
        buffer.take_from_device();
        Some(buffer)
    }
}
