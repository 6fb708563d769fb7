// SPDX-License-Identifier: GPL-2.0

//! Sessions: the core's record of an I_T nexus.

use super::{
    fabric::Fabric,
    group::Group, //
};
use crate::bindings;
use kernel::{
    container_of,
    sync::{
        rcu,
        Arc, //
    }, //
};

/// Tells a session from the others that exist at the same time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SessionId(usize);

impl SessionId {
    pub(super) fn of(session: *mut bindings::se_session) -> Self {
        Self(session.addr())
    }
}

/// A logical unit, as a session sees it.
#[derive(Clone, Copy)]
pub(crate) struct LogicalUnit {
    pub(crate) lun: u64,
    /// This is the same for all LUNs, in any session, that lead to the same backstore.
    pub(crate) device: usize,
    /// Whether a unit attention is pending that the next command would report and clear.
    pub(crate) attention: bool,
}

/// A session. Dropping it waits for all of its commands.
///
/// # Invariants
///
/// `self` owns `raw`, a registered session that is counted in `group` and pins its ACL.
pub(crate) struct Session<F: Fabric> {
    raw: *mut bindings::se_session,
    group: Arc<Group<F>>,
}

// SAFETY: Any thread may remove a session.
unsafe impl<F: Fabric> Send for Session<F> {}
// SAFETY: The core takes commands for one session from many threads at once.
unsafe impl<F: Fabric> Sync for Session<F> {}

impl<F: Fabric> Session<F> {
    /// # Safety
    ///
    /// The arguments satisfy the invariant.
    pub(super) unsafe fn new(raw: *mut bindings::se_session, group: Arc<Group<F>>) -> Self {
        Self { raw, group }
    }

    pub(super) fn as_raw(&self) -> *mut bindings::se_session {
        self.raw
    }

    pub(crate) fn id(&self) -> SessionId {
        SessionId::of(self.raw)
    }

    /// The unit with the least LUN among those that `wanted`, which must not sleep, accepts.
    pub(crate) fn find_unit(&self, wanted: impl Fn(&LogicalUnit) -> bool) -> Option<LogicalUnit> {
        /// # Safety
        ///
        /// `pointer` is protected by RCU, and the caller is a reader.
        unsafe fn follow<T>(pointer: *mut *mut T) -> *mut T {
            // SAFETY: By the requirements.
            unsafe { bindings::rcu_dereference(pointer.cast()) }.cast()
        }

        let mut found = None::<LogicalUnit>;
        let _reader = rcu::read_lock();
        // SAFETY: By the invariant the ACL is live. Its entries, their LUNs and their devices
        // are all freed only after a grace period. The last two values are mere hints.
        unsafe {
            let mut link = follow(&raw mut (*(*self.raw).se_node_acl).lun_entry_hlist.first);
            while !link.is_null() {
                let entry = container_of!(link, bindings::se_dev_entry, link);
                link = follow(&raw mut (*link).next);
                let device = follow(&raw mut (*(*entry).se_lun).lun_se_dev);
                if device.is_null() {
                    continue;
                }
                let interlock = &raw const (*device).dev_attrib.emulate_ua_intlck_ctrl;
                let unit = LogicalUnit {
                    lun: (*entry).mapped_lun,
                    device: device.addr(),
                    attention: !bindings::list_empty_careful(&raw const (*entry).ua_list)
                        && interlock.read_volatile() == bindings::TARGET_UA_INTLCK_CTRL_CLEAR,
                };
                if found.is_none_or(|least| unit.lun < least.lun) && wanted(&unit) {
                    found = Some(unit);
                }
            }
        }
        found
    }
}

impl<F: Fabric> Drop for Session<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant the session is ours. After the wait no command refers to it.
        unsafe {
            bindings::target_stop_session(self.raw);
            bindings::target_wait_for_sess_cmds(self.raw);
            bindings::target_remove_session(self.raw);
            self.group.forget_session();
        }
    }
}
