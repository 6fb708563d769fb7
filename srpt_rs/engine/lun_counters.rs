// SPDX-License-Identifier: GPL-2.0

//! What a channel counts for each LUN that it has used.

use super::counters::count;
use crate::{
    lio::DeviceId,
    proto::Lun,
    sys::prelude::*, //
};

/// The parts of the time from a command's arrival to its response, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Times {
    pub(crate) total: u64,
    /// The target core and the backend had it.
    pub(crate) backend: u64,
    /// It waited for its RDMA reads, or for room in the send queue.
    pub(crate) network: u64,
}

impl Times {
    #[inline(always)]
    pub(super) fn add(&mut self, other: &Self) {
        count(&mut self.total, other.total);
        count(&mut self.backend, other.backend);
        count(&mut self.network, other.network);
    }

    /// The rest, in which it waited for the worker, memory, a thread, or its turn.
    pub(crate) fn waiting(&self) -> u64 {
        self.total
            .wrapping_sub(self.backend)
            .wrapping_sub(self.network)
    }
}

/// The answered commands of one LUN, since it has led to `device`.
#[derive(Clone, Copy, Default)]
pub(crate) struct LunCounters {
    pub(crate) lun: Lun,
    pub(crate) device: DeviceId,
    pub(crate) commands: u64,
    pub(crate) read_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) errors: u64,
    /// The errors that are the backstore's fault.
    pub(crate) failures: u64,
    pub(crate) times: Times,
    /// When the latest of those was, and when a read or a write last succeeded. Zero means never.
    pub(crate) failed_at: u64,
    pub(crate) worked_at: u64,
}

impl LunCounters {
    fn add(&mut self, other: &Self) {
        count(&mut self.commands, other.commands);
        count(&mut self.read_bytes, other.read_bytes);
        count(&mut self.written_bytes, other.written_bytes);
        count(&mut self.errors, other.errors);
        count(&mut self.failures, other.failures);
        self.times.add(&other.times);
        self.failed_at = self.failed_at.max(other.failed_at);
        self.worked_at = self.worked_at.max(other.worked_at);
    }
}

/// Counters in the order of their LUNs. Only a LUN that exists gets any.
#[derive(Default)]
pub(crate) struct LunTable(KVec<LunCounters>);

impl LunTable {
    pub(crate) fn with_room(luns: usize) -> Result<Self> {
        Ok(Self(KVec::with_capacity(luns, GFP_KERNEL)?))
    }

    pub(crate) fn all(&self) -> &[LunCounters] {
        &self.0
    }

    #[inline(always)]
    fn find(&self, Lun(lun): Lun) -> Result<usize, usize> {
        self.0.binary_search_by_key(&lun, |counters| counters.lun.0)
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, lun: Lun) -> Option<&mut LunCounters> {
        let place = self.find(lun).ok()?;
        self.0.get_mut(place)
    }

    pub(crate) fn has(&self, lun: Lun, device: DeviceId) -> bool {
        let counters = self.find(lun).ok().and_then(|place| self.0.get(place));
        counters.is_some_and(|counters| counters.device == device)
    }

    /// Makes an empty table a copy of `other`, as far as there is room. Does not allocate.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        for counters in other.all() {
            let _ = self.0.push_within_capacity(*counters);
        }
    }

    pub(crate) fn copy_with_room(&self, more: usize) -> Result<Self> {
        let mut copy = Self::with_room(self.0.len().saturating_add(more))?;
        copy.copy_from(self);
        Ok(copy)
    }

    /// Has `lun` counted, and from zero if it led to another device. Fails if there is no room.
    pub(crate) fn start(&mut self, lun: Lun, device: DeviceId) -> Result {
        let new = LunCounters {
            lun,
            device,
            ..Default::default()
        };
        match self.find(lun) {
            Err(place) => self.0.insert_within_capacity(place, new)?,
            Ok(place) => {
                if let Some(old) = self.0.get_mut(place).filter(|old| old.device != device) {
                    *old = new;
                }
            }
        }
        Ok(())
    }

    /// Adds what `other` has counted for the LUNs and devices that this one has.
    pub(crate) fn add(&mut self, other: &Self) {
        for more in other.all() {
            if let Some(own) = self.get_mut(more.lun) {
                if own.device == more.device {
                    own.add(more);
                }
            }
        }
    }
}
