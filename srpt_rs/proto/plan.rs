// SPDX-License-Identifier: GPL-2.0

//! Cuts a transfer into RDMA operations.
//!
//! The target's side of a transfer is one flat buffer, and the initiator's is a list of segments.
//! Each operation lies within one segment (5.4.1), and they go in the order of the data (7.2).

use super::Segment;

/// How far a transfer has been planned.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Plan {
    len: u32,
    done: u32,
    segment: usize,
    within: u32,
}

impl Plan {
    /// Plans the first `len` bytes of a buffer.
    pub(crate) fn new(len: u32) -> Self {
        Self {
            len,
            ..Self::default()
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done == self.len
    }

    /// The remote range of the next operation, which has from one to `most` bytes.
    ///
    /// Returns `None` when the plan is done, or if `segments` or `most` leave no way forward.
    #[inline(always)]
    pub(crate) fn next(&mut self, segments: &[Segment], most: u32) -> Option<Segment> {
        let mut segment = segments.get(self.segment)?;
        while self.within == segment.len {
            self.segment = self.segment.checked_add(1)?;
            self.within = 0;
            segment = segments.get(self.segment)?;
        }
        let len = self
            .len
            .checked_sub(self.done)?
            .min(segment.len.checked_sub(self.within)?)
            .min(most);
        let address = segment.address.checked_add(self.within.into())?;
        self.within = self.within.checked_add(len)?;
        self.done = self.done.checked_add(len)?;
        (len != 0).then_some(Segment {
            address,
            key: segment.key,
            len,
        })
    }
}
