// SPDX-License-Identifier: GPL-2.0

//! The I_T nexus: what the channels between one initiator port and one port group share.

use super::{
    budget::Budgets,
    group::Group, //
};
use crate::{
    lio::AclName,
    proto::name::PortId, //
};
use kernel::sync::{
    atomic::{
        Atomic,
        Relaxed, //
    },
    Arc, //
};

/// The ACL is part of a nexus's identity, so that a host which one address admits cannot take
/// over the channels of another by claiming its port identifier.
pub(super) struct Nexus {
    pub(super) id: u64,
    pub(super) group: Arc<Group>,
    pub(super) acl: AclName,
    pub(super) initiator: PortId,
    /// Shared with the other nexuses of the ACL.
    pub(super) budgets: Budgets,
    /// How many of its channels are closed but may still have commands in the backend.
    pub(super) closing: Atomic<i32>,
}

impl Nexus {
    pub(super) fn is_in(&self, group: &Group) -> bool {
        core::ptr::eq(&*self.group, group)
    }

    pub(super) fn is_under(&self, group: &Group, acl: &AclName) -> bool {
        self.is_in(group) && self.acl == *acl
    }

    pub(super) fn has_closing_channels(&self) -> bool {
        self.closing.load(Relaxed) != 0
    }
}
