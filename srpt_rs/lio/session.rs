// SPDX-License-Identifier: GPL-2.0

//! Sessions: the core's record of an I_T nexus.

use super::{
    command::{
        Invariant,
        Task, //
    },
    internals::{
        self,
        Device, //
    },
    types::*, //
};
use crate::bindings;
use kernel::sync::Arc;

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

    /// `visit` must not sleep, nor keep the device.
    fn for_each_unit(&self, visit: impl FnMut(LogicalUnit, Device)) {
        // SAFETY: By the invariant the session is live and pins its ACL. No caller keeps a device.
        unsafe { internals::for_each_unit((*self.raw).se_node_acl, visit) }
    }

    /// The unit with the least LUN among those that `wanted`, which must not sleep, accepts.
    pub(crate) fn find_unit(&self, wanted: impl Fn(&LogicalUnit) -> bool) -> Option<LogicalUnit> {
        let mut found = None::<LogicalUnit>;
        self.for_each_unit(|unit, _| {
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

    /// Calls `visit`, which must not sleep, with each unit that EXTENDED COPY knows by this NAA name.
    pub(crate) fn for_each_unit_named(&self, name: u128, mut visit: impl FnMut(LogicalUnit)) {
        self.for_each_unit(|unit, device| {
            if device.copy_name() == Some(name) {
                visit(unit);
            }
        });
    }

    /// Ends the reservations that the session has made with RESERVE (6) or (10).
    pub(crate) fn release_reservations(&self) {
        self.for_each_unit(|_, device| device.release_reservation(self.id()));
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
