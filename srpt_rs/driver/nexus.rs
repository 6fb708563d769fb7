// SPDX-License-Identifier: GPL-2.0

//! The I_T nexus: what the channels between one initiator port and one port group share.

use super::group::Group;
use crate::{
    engine::budget::Budgets,
    lio::AclName,
    proto::name::PortId,
    sys::runtime::Kernel, //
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
    /// These are shared with the other nexuses of the ACL.
    pub(super) budgets: Budgets<Kernel>,
    /// How many of its channels are closed but may still have commands in the backend.
    closing: Atomic<i32>,
}

impl Nexus {
    pub(super) fn new(
        id: u64,
        group: Arc<Group>,
        acl: AclName,
        initiator: PortId,
        budgets: Budgets<Kernel>,
    ) -> Self {
        Self {
            id,
            group,
            acl,
            initiator,
            budgets,
            closing: Atomic::new(0),
        }
    }

    pub(super) fn is_in(&self, group: &Group) -> bool {
        core::ptr::eq(&*self.group, group)
    }

    pub(super) fn is_under(&self, group: &Group, acl: &AclName) -> bool {
        self.is_in(group) && self.acl == *acl
    }

    /// One of the channels has closed, and may have left commands in the backend.
    pub(super) fn channel_closed(&self) {
        self.closing.add(1, Relaxed);
    }

    /// The last command of such a channel has ended.
    pub(super) fn channel_finished(&self) {
        self.closing.add(-1, Relaxed);
    }

    pub(super) fn has_closing_channels(&self) -> bool {
        self.closing.load(Relaxed) != 0
    }
}
