// SPDX-License-Identifier: GPL-2.0

//! Why a channel closed.

use crate::{
    proto::{
        request::Violation,
        response::LogoutReason, //
    },
    sys::log::text, //
};
use core::fmt;
use kernel::prelude::*;

#[derive(Clone, Copy)]
pub(in crate::driver) enum Cause {
    Disconnected,
    LoggedOut,
    Relogin,
    Rejected,
    Unreachable,
    Violation(Violation),
    OutOfCredit,
    Stalled,
    /// In the IB core's words.
    Transport(&'static CStr),
    /// Work was cancelled, and neither the device nor the connection manager has said why.
    Halted,
    /// A call of our own failed.
    Local(Error),
    GroupDisabled,
    AclRemoved,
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
            Self::GroupDisabled | Self::AclRemoved | Self::Administrator | Self::DeviceRemoved => {
                Some(LogoutReason::Unspecified)
            }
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
            Self::Transport(words) => return write!(f, "RDMA failed: {}", text(words)),
            Self::Halted => "RDMA failed: the device stopped the connection and gave no reason",
            Self::Local(error) => {
                return write!(f, "the target's RDMA resources failed: {error:?}")
            }
            Self::GroupDisabled => "its port group was disabled",
            Self::AclRemoved => "its ACL was removed",
            Self::Administrator => "an administrator closed it",
            Self::DeviceRemoved => "its RDMA device was removed",
        })
    }
}
