// SPDX-License-Identifier: GPL-2.0

//! Why a channel closed.

use crate::{
    proto::{
        LogoutReason,
        Violation, //
    },
    sys::prelude::*, //
};
use core::{
    ffi::CStr,
    fmt, //
};

/// Why a channel closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    Disconnected,
    LoggedOut,
    Relogin,
    Rejected,
    Unreachable,
    Violation(Violation),
    OutOfCredit,
    Stalled,
    /// The queue pair failed, and this is how the IB core describes the failure.
    Transport(&'static CStr),
    /// Work was cancelled, and neither the device nor the connection manager has said why.
    Halted,
    /// One of the driver's own calls failed.
    Local(Error),
    /// The driver came upon something that cannot happen, and has warned of it.
    Bug,
    GroupDisabled,
    AclRemoved,
    /// It was admitted under a generated ACL, and the group no longer makes any.
    AclNoLongerGenerated,
    NamespaceDeleted,
    Administrator,
    DeviceRemoved,
}

impl Cause {
    /// What to tell the initiator, if it is there to be told.
    pub(super) fn logout_reason(self) -> Option<LogoutReason> {
        match self {
            Self::Violation(violation) => Some(violation.reason()),
            Self::Relogin => Some(LogoutReason::Relogin),
            Self::OutOfCredit => Some(LogoutReason::Inactive),
            Self::GroupDisabled
            | Self::AclRemoved
            | Self::AclNoLongerGenerated
            | Self::NamespaceDeleted
            | Self::Administrator
            | Self::DeviceRemoved => Some(LogoutReason::Unspecified),
            _ => None,
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Disconnected => "the initiator disconnected",
            Self::LoggedOut => "the initiator logged out",
            Self::Relogin => "the initiator logged in anew",
            Self::Rejected => "the initiator rejected the login response",
            Self::Unreachable => "the initiator is unreachable",
            Self::Violation(violation) => return write!(f, "the initiator sent {violation}"),
            Self::OutOfCredit => "aborts left the initiator no credit, and use_cred_req is off",
            Self::Stalled => "the initiator stopped taking responses or serving RDMA",
            Self::Transport(words) => {
                return write!(f, "RDMA failed: {}", words.to_str().unwrap_or("?"))
            }
            Self::Halted => "RDMA failed: the device stopped the connection and gave no reason",
            Self::Local(error) => {
                return write!(f, "the target's RDMA resources failed: {error:?}")
            }
            Self::Bug => "the driver found a bug in itself",
            Self::GroupDisabled => "its port group was disabled",
            Self::AclRemoved => "its ACL was removed",
            Self::AclNoLongerGenerated => "generate_node_acls was turned off",
            Self::NamespaceDeleted => "its network namespace was deleted",
            Self::Administrator => "an administrator closed it",
            Self::DeviceRemoved => "its RDMA device was removed",
        })
    }
}
