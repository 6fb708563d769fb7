// SPDX-License-Identifier: GPL-2.0

//! The unit attentions that the driver owes a nexus. The target core lets no fabric add to its own.

use crate::{
    proto::scsi::{
        AdditionalSense,
        Lun, //
    },
    sys::lock::{
        new_irq_lock,
        IrqLock, //
    }, //
};
use kernel::{
    prelude::*,
    sync::atomic::{
        AtomicFlag,
        Relaxed, //
    }, //
};

/// They can arise in an interrupt, so the room for them is set aside.
const ROOM: usize = 64;

#[pin_data]
pub(super) struct Attentions {
    /// The oldest comes first. Nothing else is locked while this is.
    #[pin]
    pending: IrqLock<KVec<(Lun, AdditionalSense)>>,
    /// This spares commands the lock, which all channels of the nexus share.
    any: AtomicFlag,
}

impl Attentions {
    pub(super) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            pending <- new_irq_lock!(KVec::with_capacity(ROOM, GFP_KERNEL)?, c"Attentions::pending"),
            any: AtomicFlag::new(false),
        })
    }

    /// Whether one more can be kept with ease.
    pub(super) fn has_room(&self) -> bool {
        self.pending.lock().len() < ROOM / 2
    }

    /// Has the next command for `lun` end with `sense`, unless there is no room. Does not sleep.
    pub(super) fn add(&self, lun: Lun, sense: AdditionalSense) {
        let mut pending = self.pending.lock();
        if !pending.contains(&(lun, sense)) {
            let _ = pending.push_within_capacity((lun, sense));
        }
        self.any.store(true, Relaxed);
    }

    #[inline]
    pub(super) fn take(&self, lun: Lun) -> Option<AdditionalSense> {
        if !self.any.load(Relaxed) {
            return None;
        }
        let mut pending = self.pending.lock();
        let place = pending.iter().position(|(other, _)| *other == lun)?;
        let (_, sense) = pending.remove(place).ok()?;
        self.any.store(!pending.is_empty(), Relaxed);
        Some(sense)
    }
}
