// SPDX-License-Identifier: GPL-2.0

//! Sessions: the core's record of an I_T nexus.

use super::{
    command::{
        Invariant,
        Task, //
    },
    types::*, //
};
use crate::bindings;
use kernel::{
    container_of,
    ffi::c_ulong,
    sync::{
        rcu,
        Arc, //
    }, //
};

const REGISTERED: c_ulong = 1 << bindings::DEF_PR_REG_ACTIVE;

/// A session's group, whatever its fabric.
pub(super) trait Owner: Send + Sync {
    /// # Safety
    ///
    /// The caller gives up `session`, which is counted in this group and has no command.
    unsafe fn remove_session(&self, session: *mut bindings::se_session);
}

/// A session. Dropping it waits for all of its commands.
///
/// # Invariants
///
/// `self` owns `raw`, a registered session that is counted in `group` and pins its ACL. The task
/// of that group's fabric is `T`.
pub(crate) struct Session<T: Task> {
    raw: *mut bindings::se_session,
    group: Arc<dyn Owner>,
    task: Invariant<T>,
}

// SAFETY: Any thread may remove a session.
unsafe impl<T: Task> Send for Session<T> {}
// SAFETY: The core takes commands for one session from many threads at once.
unsafe impl<T: Task> Sync for Session<T> {}

impl<T: Task> Session<T> {
    /// # Safety
    ///
    /// The arguments satisfy the invariant.
    pub(super) unsafe fn new(raw: *mut bindings::se_session, group: Arc<dyn Owner>) -> Self {
        let task = Default::default();
        Self { raw, group, task }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::se_session {
        self.raw
    }

    pub(crate) fn id(&self) -> SessionId {
        SessionId(self.raw.addr())
    }

    pub(crate) fn group_id(&self) -> GroupId {
        // SAFETY: By the invariant the session is registered, and only its removal changes this.
        GroupId(unsafe { (*self.raw).se_tpg }.addr())
    }

    /// Calls `visit`, as an RCU reader, with each of the ACL's entries and its device.
    fn for_each_entry(
        &self,
        mut visit: impl FnMut(*mut bindings::se_dev_entry, *mut bindings::se_device),
    ) {
        /// # Safety
        ///
        /// `pointer` is protected by RCU, and the caller is a reader.
        unsafe fn follow<T>(pointer: *mut *mut T) -> *mut T {
            // SAFETY: By the requirements.
            unsafe { bindings::rcu_dereference(pointer.cast()) }.cast()
        }

        let _reader = rcu::read_lock();
        // SAFETY: By the invariant the ACL is live. Its entries, their LUNs and their devices
        // are all freed only after a grace period.
        unsafe {
            let mut link = follow(&raw mut (*(*self.raw).se_node_acl).lun_entry_hlist.first);
            while !link.is_null() {
                let entry = container_of!(link, bindings::se_dev_entry, link);
                link = follow(&raw mut (*link).next);
                let device = follow(&raw mut (*(*entry).se_lun).lun_se_dev);
                if !device.is_null() {
                    visit(entry, device);
                }
            }
        }
    }

    /// The unit with the least LUN among those that `wanted`, which must not sleep, accepts.
    pub(crate) fn find_unit(&self, wanted: impl Fn(&LogicalUnit) -> bool) -> Option<LogicalUnit> {
        let mut found = None::<LogicalUnit>;
        self.for_each_entry(|entry, device| {
            // SAFETY: Both are live during this call. The values that can change are mere hints.
            let unit = unsafe {
                let attributes = &raw const (*device).dev_attrib;
                let interlock = (&raw const (*attributes).emulate_ua_intlck_ctrl).read_volatile();
                let flags = u32::from((&raw const (*device).transport_flags).read_volatile());
                LogicalUnit {
                    lun: (*entry).mapped_lun,
                    device: DeviceId(device.addr()),
                    pass_through: flags & bindings::TRANSPORT_FLAG_PASSTHROUGH != 0,
                    reports_aborts: (&raw const (*attributes).emulate_tas).read_volatile(),
                    registered: (&raw const (*entry).deve_flags).read_volatile() & REGISTERED != 0,
                    attention: !bindings::list_empty_careful(&raw const (*entry).ua_list)
                        && interlock == bindings::TARGET_UA_INTLCK_CTRL_CLEAR,
                }
            };
            if found.is_none_or(|least| unit.lun < least.lun) && wanted(&unit) {
                found = Some(unit);
            }
        });
        found
    }

    /// The units that lead to `device`, each of which is looked up as it is needed.
    pub(crate) fn units_of(&self, device: DeviceId) -> impl Iterator<Item = LogicalUnit> + '_ {
        let mut last = None;
        core::iter::from_fn(move || {
            let unit = self.find_unit(|unit| unit.device == device && Some(unit.lun) > last)?;
            last = Some(unit.lun);
            Some(unit)
        })
    }

    /// Ends the reservations that the session has made with RESERVE (6) or (10).
    ///
    /// WORKAROUND(nexus-loss): The core does this only when it removes a session, which has to wait
    /// for the backend.
    pub(crate) fn release_reservations(&self) {
        // SAFETY: The device is live during this call, and the lock guards both fields. A session
        // without an ISID sets no other flag.
        self.for_each_entry(|_, device| unsafe {
            let lock = &raw mut (*device).dev_reservation_lock;
            let flags = bindings::spin_lock_irqsave(lock);
            if (*device).reservation_holder == self.raw {
                (*device).reservation_holder = core::ptr::null_mut();
                (*device).dev_reservation_flags &= !bindings::DRF_SPC2_RESERVATIONS;
            }
            bindings::spin_unlock_irqrestore(lock, flags);
        });
    }
}

impl<T: Task> Drop for Session<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant the session is ours. After the wait no command refers to it.
        unsafe {
            bindings::target_stop_session(self.raw);
            bindings::target_wait_for_sess_cmds(self.raw);
            self.group.remove_session(self.raw);
        }
    }
}
