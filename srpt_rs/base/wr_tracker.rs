// SPDX-License-Identifier: GPL-2.0

//! The record of work requests that complete in the order in which they were issued.
//!
//! Only some requests are signalled, and the completion of one retires all that came before it.
//! A request's number is the count of requests issued up to and including it.

use super::Ring;
use crate::sys::prelude::*;

/// Stands for the last request of a buffer for which more may be issued.
const STILL_OPEN: u64 = u64::MAX;

/// Tracks outstanding work requests, and holds the buffers, of type `B`, that they use.
///
/// `ENOSPC` means that more was issued than the send queue holds.
pub(super) struct WrTracker<B> {
    issued: u64,
    /// The number of the last signalled request.
    signalled: u64,
    retired: u64,
    /// The numbers of the signalled requests that have yet to complete.
    awaited: Ring<u64>,
    completions: u64,
    /// The buffers in use, each with the number of the last request that uses it.
    buffers: Ring<(u64, B)>,
    /// Where the last request is in the chain, until it is signalled or the chain is posted.
    unposted: Option<usize>,
    unsignalled_bytes: u32,
    requests_per_signal: u64,
    bytes_per_signal: u32,
}

impl<B> WrTracker<B> {
    pub(super) fn new(
        depth: usize,
        requests_per_signal: u64,
        bytes_per_signal: u32,
    ) -> Result<Self> {
        Ok(Self {
            issued: 0,
            signalled: 0,
            retired: 0,
            awaited: Ring::new(depth)?,
            completions: 0,
            buffers: Ring::new(depth)?,
            unposted: None,
            unsignalled_bytes: 0,
            requests_per_signal,
            bytes_per_signal,
        })
    }

    pub(super) fn issued(&self) -> u64 {
        self.issued
    }

    pub(super) fn retired(&self) -> u64 {
        self.retired
    }

    pub(super) fn outstanding(&self) -> u64 {
        self.issued.wrapping_sub(self.retired)
    }

    /// Whether there are requests that no completion will retire unless more are issued.
    pub(super) fn has_unsignalled(&self) -> bool {
        self.signalled != self.issued
    }

    pub(super) fn awaits_completion(&self) -> bool {
        self.retired != self.signalled
    }

    /// Takes a buffer for the requests that follow, until [`Self::close_buffer`].
    pub(super) fn open_buffer(&mut self, buffer: B) -> Result {
        (self.buffers.push_back((STILL_OPEN, buffer))).map_err(|_| ENOSPC)
    }

    pub(super) fn current_buffer(&self) -> Option<&B> {
        let (last_use, buffer) = self.buffers.back()?;
        (*last_use == STILL_OPEN).then_some(buffer)
    }

    pub(super) fn close_buffer(&mut self) {
        if let Some((last_use, _)) = self.buffers.back_mut() {
            *last_use = self.issued.min(*last_use);
        }
    }

    pub(super) fn give_up_buffer(&mut self) -> Option<B> {
        self.buffers.pop_front().map(|(_, buffer)| buffer)
    }

    /// Records `count` requests for `bytes`, of which the last is at `position` in the chain.
    ///
    /// Returns whether it is time for a signalled request.
    pub(super) fn issue(&mut self, position: usize, count: u64, bytes: u32) -> bool {
        self.issued = self.issued.wrapping_add(count);
        self.unposted = Some(position);
        self.unsignalled_bytes = self.unsignalled_bytes.saturating_add(bytes);
        self.issued.wrapping_sub(self.signalled) >= self.requests_per_signal
            || self.unsignalled_bytes >= self.bytes_per_signal
    }

    /// Records the last request as signalled if it still can be, and returns its position.
    pub(super) fn signal_last(&mut self) -> Result<Option<usize>> {
        let position = self.unposted.take();
        if position.is_some() {
            self.awaited.push_back(self.issued).map_err(|_| ENOSPC)?;
            self.signalled = self.issued;
            self.unsignalled_bytes = 0;
        }
        Ok(position)
    }

    pub(super) fn chain_posted(&mut self) {
        self.unposted = None;
    }

    /// Catches up with the count of `completions`, and returns the next buffer that is done with.
    pub(super) fn reap(&mut self, completions: u64) -> Option<B> {
        while self.completions != completions {
            self.retired = self.awaited.pop_front()?;
            self.completions = self.completions.wrapping_add(1);
        }
        let (last_use, _) = self.buffers.front()?;
        if *last_use > self.retired {
            return None;
        }
        self.buffers.pop_front().map(|(_, buffer)| buffer)
    }
}
