// SPDX-License-Identifier: GPL-2.0

//! The limits on the memory that initiators can pin.

use crate::{
    base::Budget,
    proto::MAX_TRANSFER,
    sys::prelude::*, //
};

/// A bidirectional command of the greatest length has to fit.
const MIN_DATA: usize = 2 * MAX_TRANSFER as usize + (1 << 20);
/// The kernel has 64 MiB of bounce buffers by default, for all devices together.
const BOUNCED_DATA: usize = 24 << 20;
const ACL_BOUNCED_DATA: usize = 16 << 20;

/// Channels and data have separate budgets, so that a flood of one leaves room for the other.
pub(crate) struct Budgets {
    pub(crate) channels: Arc<Budget>,
    /// The only channel of a nexus draws on this if `channels` is used up, so that a new host gets one.
    pub(crate) first_channels: Arc<Budget>,
    pub(crate) data: Arc<Budget>,
    /// This takes the place of `data` on a device whose DMA goes through bounce buffers.
    pub(crate) bounced_data: Arc<Budget>,
}

impl Budgets {
    /// The budgets of the whole machine, in bytes.
    pub(crate) fn for_machine(channels: usize, data: usize) -> Result<Self> {
        Ok(Self {
            channels: Budget::new(channels, None)?,
            first_channels: Budget::new(channels / 4, None)?,
            data: Budget::new(data.max(MIN_DATA), None)?,
            bounced_data: Budget::with_overdraft(BOUNCED_DATA, None)?,
        })
    }

    /// The budget for the data buffers of a device whose DMA `bounces`, or does not.
    pub(super) fn for_data(&self, bounces: bool) -> &Arc<Budget> {
        if bounces {
            &self.bounced_data
        } else {
            &self.data
        }
    }

    /// One ACL's share of the machine's budgets.
    pub(crate) fn for_acl(&self) -> Result<Self> {
        let channels = (self.channels.limit() / 4).saturating_mul(3);
        let data = (self.data.limit() / 2).max(MIN_DATA);
        Ok(Self {
            channels: Budget::new(channels, Some(&self.channels))?,
            first_channels: Budget::new(
                self.first_channels.limit() / 4,
                Some(&self.first_channels),
            )?,
            data: Budget::new(data, Some(&self.data))?,
            bounced_data: Budget::with_overdraft(ACL_BOUNCED_DATA, Some(&self.bounced_data))?,
        })
    }
}
