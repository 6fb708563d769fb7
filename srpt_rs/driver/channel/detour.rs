// SPDX-License-Identifier: GPL-2.0

//! The ways in which a command can leave the straight path from parsing to execution.

use crate::{
    engine::command_state::Fetch,
    proto::{
        response::ResponseStatus,
        scsi::AdditionalSense, //
    }, //
};

/// Why a command does not go to the target core now.
pub(super) enum Detour {
    /// It ends with this status.
    Refuse(ResponseStatus),
    /// The target core has ended it while parsing it.
    Ended,
    /// It needs an RDMA read first.
    Fetch(Fetch),
    /// There was no memory for it when the pool's generation had this value.
    WaitForMemory(u64),
}

impl From<ResponseStatus> for Detour {
    fn from(status: ResponseStatus) -> Self {
        Self::Refuse(status)
    }
}

impl From<AdditionalSense> for Detour {
    fn from(sense: AdditionalSense) -> Self {
        Self::Refuse(ResponseStatus::Check(sense))
    }
}
