// SPDX-License-Identifier: GPL-2.0

//! The persistent reservations that the core keeps for a backstore.

use super::{
    acl::AclName,
    internals::Device,
    types::GroupId, //
};
use crate::bindings;
use kernel::prelude::*;

/// With these types of reservation, every registrant is a holder.
const WRITE_EXCLUSIVE_ALL_REGISTRANTS: u8 = 7;
const EXCLUSIVE_ACCESS_ALL_REGISTRANTS: u8 = 8;

/// An ACL, of any fabric, that has registered a reservation key.
pub(crate) struct Registrant {
    pub(crate) key: u64,
    /// The SCOPE and TYPE of the reservation that it holds.
    pub(crate) reservation: Option<u8>,
    /// The relative target port, unless it has registered with all of them.
    pub(crate) target_port: Option<u16>,
    pub(crate) protocol: u8,
    pub(crate) acl: AclName,
    /// The port group of the ACL, which may have gone since.
    pub(crate) group: GroupId,
    pub(super) isid: Option<[u8; bindings::PR_REG_ISID_LEN as usize]>,
}

impl Registrant {
    /// The TYPE within [`Self::reservation`].
    pub(super) const TYPE_MASK: u8 = 0x0f;

    /// The initiator's session identifier in hexadecimal digits, if its fabric has such a thing.
    pub(crate) fn isid(&self) -> &[u8] {
        self.isid
            .as_ref()
            .and_then(|isid| isid.split(|&byte| byte == 0).next())
            .unwrap_or_default()
    }
}

/// A copy of a backstore's registrations.
pub(crate) struct Reservations {
    pub(crate) generation: u32,
    pub(crate) registrants: KVVec<Registrant>,
}

impl Reservations {
    /// Returns `None` if the device keeps its own, or if it is reserved with RESERVE. May sleep.
    pub(super) fn of(device: Device) -> Result<Option<Self>> {
        let mut registrants = KVVec::new();
        while let Some((generation, count)) = device.copy_registrations(&mut registrants) {
            if registrants.len() == count {
                share_reservation(&mut registrants);
                return Ok(Some(Self {
                    generation,
                    registrants,
                }));
            }
            registrants = KVVec::with_capacity(count.saturating_mul(2), GFP_KERNEL | __GFP_NOWARN)?;
        }
        Ok(None)
    }
}

/// The core marks only one registrant as the holder of a reservation that all of them hold.
fn share_reservation(registrants: &mut [Registrant]) {
    let held = registrants.iter().find_map(|other| other.reservation);
    if let Some(WRITE_EXCLUSIVE_ALL_REGISTRANTS | EXCLUSIVE_ACCESS_ALL_REGISTRANTS) =
        held.map(|held| held & Registrant::TYPE_MASK)
    {
        for registrant in registrants {
            registrant.reservation = held;
        }
    }
}
