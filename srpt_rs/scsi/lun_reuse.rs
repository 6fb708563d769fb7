// SPDX-License-Identifier: GPL-2.0

//! Tells a nexus that one of its LUNs now leads to another backstore, before any command runs there.
//!
//! WORKAROUND(lun-reuse): `core_enable_device_list_for_node()` gives a unit attention to every LUN
//! but the one that has changed.

use super::{
    unit_attention,
    Emulation,
    NOTHING, //
};
use crate::{
    engine::{
        Task,
        NO_MEMORY, //
    },
    lio::DeviceId,
    proto::{
        AdditionalSense,
        Lun,
        ResponseStatus, //
    },
    sys::prelude::*, //
};

const RECENT: usize = 64;
const UNUSED: u64 = u64::MAX;

pub(super) const EMULATION: Emulation = Emulation {
    after_parsing: check,
    ..NOTHING
};

#[inline(always)]
fn check(task: &Task) -> Result<(), ResponseStatus> {
    let known = &task.channel().nexus.known_units;
    match task.transfer() {
        Some(transfer) if !known.is_recent(task.lun(), transfer.device) => known.compare(
            task.lun(),
            transfer.device,
            unit_attention::ends(task.cdb()),
        ),
        _ => Ok(()),
    }
}

/// The backstore that a nexus last found under each LUN that it has used.
pub(crate) struct KnownUnits {
    /// This is sorted by LUN.
    all: Mutex<KVec<(u64, DeviceId)>>,
    /// Copies of some entries, which spare commands the lock that all channels of the nexus share.
    recent: [Atomic<u64>; RECENT],
}

impl KnownUnits {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            all: new_lock!(KVec::new(), c"KnownUnits::all")?,
            recent: core::array::from_fn(|_| Atomic::new(UNUSED)),
        })
    }

    /// The place of an entry's copy, and its value.
    fn copy(&self, Lun(lun): Lun, DeviceId(device): DeviceId) -> Option<(&Atomic<u64>, u64)> {
        let lun = u16::try_from(lun).ok()?;
        Some((
            self.recent.get(usize::from(lun) % RECENT)?,
            (u64::from(lun) << 32) | u64::from(device),
        ))
    }

    #[inline(always)]
    fn is_recent(&self, lun: Lun, device: DeviceId) -> bool {
        self.copy(lun, device)
            .is_some_and(|(place, value)| place.load(Relaxed) == value)
    }

    /// Records `device`. A change is left for a later command unless this one `can_report` it.
    #[cold]
    fn compare(&self, lun: Lun, device: DeviceId, can_report: bool) -> Result<(), ResponseStatus> {
        let mut all = self.all.lock();
        let mut has_changed = false;
        match all.binary_search_by_key(&lun.0, |entry| entry.0) {
            Ok(place) => {
                if let Some((_, known)) = all.get_mut(place).filter(|entry| entry.1 != device) {
                    if !can_report {
                        return Ok(());
                    }
                    (*known, has_changed) = (device, true);
                }
            }
            Err(place) => {
                all.reserve(1, GFP_KERNEL).map_err(|_| NO_MEMORY)?;
                all.insert_within_capacity(place, (lun.0, device))
                    .map_err(|_| NO_MEMORY)?;
            }
        }
        if let Some((place, value)) = self.copy(lun, device) {
            place.store(value, Relaxed);
        }
        if has_changed {
            return Err(AdditionalSense::INQUIRY_DATA_CHANGED.into());
        }
        Ok(())
    }
}
