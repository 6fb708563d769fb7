// SPDX-License-Identifier: GPL-2.0

//! ACLs, and what the core keeps in each on behalf of its fabric.

use super::{
    fabric::Fabric,
    group::Group,
    internals, //
};
use crate::{
    bindings,
    compat::prelude::*, //
};
use kernel::str::Formatter;

/// The core does not let a queue depth be zero.
pub(super) const NO_LIMIT: u32 = u32::MAX;

/// The name of an ACL, exactly as the administrator gave it or as it was generated.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AclName([u8; bindings::TRANSPORT_IQN_LEN as usize]);

impl AclName {
    /// # Safety
    ///
    /// `acl` is live.
    pub(super) unsafe fn of(acl: *const bindings::se_node_acl) -> Self {
        // SAFETY: By the requirements. The name is a C string in a zeroed array, and is constant.
        Self(unsafe { (*acl).initiatorname })
    }

    /// The name for an ACL that the core is to generate. One that is too long is cut short.
    pub(crate) fn new(name: core::fmt::Arguments<'_>) -> Self {
        let mut bytes = [0; bindings::TRANSPORT_IQN_LEN as usize];
        // The last byte stays, to end the string.
        let [room @ .., _] = &mut bytes;
        let _ = core::fmt::write(&mut Formatter::new(room), name);
        Self(bytes)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        before_nul(&self.0)
    }

    /// The name as a C string.
    pub(super) fn as_ptr(&self) -> *const c_char {
        self.0.as_ptr()
    }
}

fn before_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// What an administrator calls the host of an ACL. It may be empty.
pub(crate) struct AclTag([u8; Self::MAX_LEN + 1]);

impl AclTag {
    pub(crate) const MAX_LEN: usize = bindings::MAX_ACL_TAG_SIZE as usize - 1;

    pub(crate) fn new(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; Self::MAX_LEN + 1];
        core::iter::zip(&mut bytes, text).for_each(|(to, from)| *to = *from);
        (text.len() <= Self::MAX_LEN).then_some(Self(bytes))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        before_nul(&self.0)
    }
}

/// An ACL, as a walk of its group finds it.
pub(crate) struct ListedAcl {
    pub(crate) name: AclName,
    pub(crate) generated: bool,
    /// As for [`Acl::queue_depth`].
    pub(crate) queue_depth: u32,
}

/// Makes the core's queue depth one in which zero means no limit.
pub(super) fn limit_of(queue_depth: u32) -> u32 {
    match queue_depth {
        NO_LIMIT => 0,
        depth => depth,
    }
}

/// An ACL whose file in configfs is being used.
///
/// # Invariants
///
/// `raw` is an ACL of `group`. It is live, and the group is registered, for `'a`.
pub(crate) struct Acl<'a, F: Fabric> {
    raw: *mut bindings::se_node_acl,
    pub(crate) group: &'a Group<F>,
}

impl<F: Fabric> Acl<'_, F> {
    /// # Safety
    ///
    /// `raw` is an ACL of the fabric's, whose directory stays for as long as the result is used.
    pub(super) unsafe fn from_raw(raw: *mut bindings::se_node_acl) -> Self {
        // SAFETY: By the requirements the ACL is live, and its directory keeps that of its group.
        let group = unsafe { Group::from_raw((*raw).se_tpg) };
        Self { raw, group }
    }

    pub(crate) fn name(&self) -> AclName {
        // SAFETY: By the invariant.
        unsafe { AclName::of(self.raw) }
    }

    fn settings<R>(&self, access: impl FnOnce(&mut [u8; AclTag::MAX_LEN + 1], &mut u32) -> R) -> R {
        // SAFETY: By the invariant.
        unsafe { internals::with_acl_settings(self.raw, access) }
    }

    pub(crate) fn tag(&self) -> AclTag {
        self.settings(|tag, _| AclTag(*tag))
    }

    /// `core_tpg_set_initiator_node_tag()` takes no lock, and drops any tag that begins with `NULL`.
    pub(crate) fn set_tag(&self, AclTag(new): &AclTag) {
        self.settings(|tag, _| *tag = *new);
    }

    /// The limit on the ACL's commands, which its fabric has to enforce. Zero means none.
    pub(crate) fn queue_depth(&self) -> u32 {
        self.settings(|_, depth| limit_of(*depth))
    }

    /// `core_tpg_set_initiator_node_queue_depth()` would close the ACL's sessions.
    pub(crate) fn set_queue_depth(&self, new: u32) {
        self.settings(|_, depth| *depth = if new == 0 { NO_LIMIT } else { new });
    }
}
