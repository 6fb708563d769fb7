// SPDX-License-Identifier: GPL-2.0

//! The persistent reservations that the core keeps for a backstore.

use super::{
    group::AclName,
    types::GroupId, //
};
use crate::bindings;
use core::mem::offset_of;
use kernel::{
    interop::list::CList,
    prelude::*,
    types::Opaque, //
};

/// With these types of reservation, every registrant is a holder.
const WRITE_EXCLUSIVE_ALL_REGISTRANTS: u8 = 7;
const EXCLUSIVE_ACCESS_ALL_REGISTRANTS: u8 = 8;
const TYPE_MASK: u8 = 0x0f;

type RegistrationList = CList<
    Opaque<bindings::t10_pr_registration>,
    { offset_of!(bindings::t10_pr_registration, pr_reg_list) },
>;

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
    isid: Option<[u8; bindings::PR_REG_ISID_LEN as usize]>,
}

impl Registrant {
    /// # Safety
    ///
    /// `raw` is on a device's list, and the caller holds both of that device's reservation locks.
    unsafe fn of(raw: *const bindings::t10_pr_registration) -> Self {
        // SAFETY: By the requirements. The core takes an ACL's registrations off the list before it
        // frees the ACL, and frees a group after its ACLs.
        unsafe {
            let acl = (*raw).pr_reg_nacl;
            let scope = (*raw).pr_res_scope as u8 & !TYPE_MASK;
            Self {
                key: (*raw).pr_res_key,
                reservation: ((*raw).pr_res_holder != 0)
                    .then_some(scope | ((*raw).pr_res_type as u8 & TYPE_MASK)),
                target_port: ((*raw).pr_reg_all_tg_pt == 0).then_some((*raw).tg_pt_sep_rtpi),
                protocol: (*(*acl).se_tpg).proto_id as u8,
                acl: AclName::of(acl),
                isid: (*raw).isid_present_at_reg.then_some((*raw).pr_reg_isid),
                group: GroupId((*acl).se_tpg.addr()),
            }
        }
    }

    /// The initiator's session identifier in hexadecimal digits, if its fabric has such a thing.
    pub(crate) fn isid(&self) -> &[u8] {
        (self.isid.as_ref())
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
    ///
    /// # Safety
    ///
    /// `device` is live.
    pub(super) unsafe fn of(device: *mut bindings::se_device) -> Result<Option<Self>> {
        let mut registrants = KVVec::new();
        loop {
            // SAFETY: By the requirements. These locks, which the core takes in this order, guard
            // the list and who holds the reservation. The list links through `pr_reg_list`.
            let (count, generation, is_elsewhere) = unsafe {
                let state = &raw mut (*device).t10_pr;
                bindings::spin_lock(&raw mut (*device).dev_reservation_lock);
                bindings::spin_lock(&raw mut (*state).registration_lock);
                let list = RegistrationList::from_raw((&raw mut (*state).registration_list).cast());
                let count = list.iter().count();
                for raw in list.iter() {
                    let _ = registrants.push_within_capacity(Registrant::of(raw.get()));
                }
                let generation = (&raw const (*state).pr_generation).read_volatile();
                let flags = u32::from((&raw const (*device).transport_flags).read_volatile());
                let is_elsewhere = flags & bindings::TRANSPORT_FLAG_PASSTHROUGH_PGR != 0
                    || (*device).dev_reservation_flags & bindings::DRF_SPC2_RESERVATIONS != 0;
                bindings::spin_unlock(&raw mut (*state).registration_lock);
                bindings::spin_unlock(&raw mut (*device).dev_reservation_lock);
                (count, generation, is_elsewhere)
            };
            if is_elsewhere {
                return Ok(None);
            }
            if registrants.len() == count {
                share_reservation(&mut registrants);
                return Ok(Some(Self {
                    generation,
                    registrants,
                }));
            }
            registrants = KVVec::with_capacity(count.saturating_mul(2), GFP_KERNEL | __GFP_NOWARN)?;
        }
    }
}

/// The core marks only one registrant as the holder of a reservation that all of them hold.
fn share_reservation(registrants: &mut [Registrant]) {
    let held = registrants.iter().find_map(|other| other.reservation);
    if let Some(WRITE_EXCLUSIVE_ALL_REGISTRANTS | EXCLUSIVE_ACCESS_ALL_REGISTRANTS) =
        held.map(|held| held & TYPE_MASK)
    {
        (registrants.iter_mut()).for_each(|registrant| registrant.reservation = held);
    }
}
