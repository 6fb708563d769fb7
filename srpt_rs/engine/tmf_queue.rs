// SPDX-License-Identifier: GPL-2.0

//! The task management functions (TMFs) of a channel, which run one at a time on each LUN.

use super::Slot;
use crate::{
    base::Ring,
    proto::{
        Lun,
        SrpTskMgmt, //
    },
    sys::prelude::*, //
};

/// Each running TMF takes a thread. With this many for each channel, one ACL cannot take all that a
/// workqueue has.
pub(crate) const MAX_RUNNING: usize = 3;

/// A TMF that has been received and not answered.
pub(crate) struct PendingTmf {
    pub(super) slot: Slot,
    pub(crate) request: SrpTskMgmt,
    /// It applies to those of the channel's commands that came before this.
    pub(crate) sequence: u64,
}

pub(super) struct TmfQueue {
    pub(super) waiting: Ring<PendingTmf>,
    /// Whether one has arrived or ended since the last wake-up, so that another may start.
    pub(super) changed: bool,
    running: [Option<Lun>; MAX_RUNNING],
}

impl TmfQueue {
    pub(super) fn new(credits: usize) -> Result<Self> {
        Ok(Self {
            waiting: Ring::new(credits)?,
            changed: false,
            running: [None; MAX_RUNNING],
        })
    }

    /// Starts the oldest TMF on whose LUN no other is running.
    pub(super) fn start(&mut self) -> Option<PendingTmf> {
        let is_free = |tmf: &PendingTmf| !self.running.contains(&Some(tmf.request.lun));
        let place = self.waiting.iter().position(is_free)?;
        let thread = self.running.iter_mut().find(|lun| lun.is_none())?;
        let tmf = self.waiting.remove(place)?;
        *thread = Some(tmf.request.lun);
        Some(tmf)
    }

    pub(super) fn finish(&mut self, tmf: &PendingTmf) {
        for lun in &mut self.running {
            lun.take_if(|lun| *lun == tmf.request.lun);
        }
        self.changed = !self.waiting.is_empty();
    }
}
