// SPDX-License-Identifier: GPL-2.0

//! The shares of an ACL's data budget that keep a stalled backstore from taking all of it.
//!
//! The first half of a budget goes to whoever asks. From then on, each backstore gets an eighth of
//! the budget at most, so that there is some left for the others. No account is kept until then.

use crate::{
    engine::budget::{
        Budget,
        Charge,
        SharedBudget, //
    },
    lio::DeviceId,
    sys::runtime::Kernel, //
};
use kernel::{
    prelude::*,
    sync::{
        new_mutex,
        Arc,
        Mutex, //
    }, //
};

const SHARES: usize = 8;

#[pin_data]
pub(super) struct Rations {
    /// Nothing else is locked while this is.
    #[pin]
    shares: Mutex<KVec<(DeviceId, SharedBudget<Kernel>)>>,
}

impl Rations {
    pub(super) fn new() -> Result<Arc<Self>> {
        let init = pin_init!(Self { shares <- new_mutex!(KVec::new(), "Rations::shares") });
        Arc::pin_init(init, GFP_KERNEL)
    }

    /// Counts `bytes`, which have just been taken from `budget`, against the share of `device`.
    pub(super) fn take(
        &self,
        budget: &Budget<Kernel>,
        device: DeviceId,
        bytes: usize,
    ) -> Result<Option<Charge<Kernel>>> {
        if !budget.is_tight() {
            return Ok(None);
        }
        let mut shares = self.shares.lock();
        shares.retain(|(_, share)| share.used() != 0);
        if let Some((_, share)) = shares.iter().find(|(other, _)| *other == device) {
            return Ok(Some(Charge::new(share, bytes)?));
        }
        let share = Budget::<Kernel>::with_overdraft(budget.limit() / SHARES, None)?;
        let charge = Charge::new(&share, bytes)?;
        shares.push((device, share), GFP_KERNEL)?;
        Ok(Some(charge))
    }
}
