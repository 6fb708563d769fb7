// SPDX-License-Identifier: GPL-2.0

//! Keeps a write that its initiator has given up from landing on top of a newer one.

use super::{
    Emulation,
    NOTHING, //
};
use crate::{
    engine::Task,
    proto::{
        status,
        ResponseStatus, //
    }, //
};

pub(super) const EMULATION: Emulation = Emulation {
    after_parsing: check,
    ..NOTHING
};

fn check(task: &Task) -> Result<(), ResponseStatus> {
    match task.backstore() {
        Some(backstore) if task.writes() && backstore.has_old_write(task.channel(), task.lun()) => {
            Err(ResponseStatus::Status(status::BUSY))
        }
        _ => Ok(()),
    }
}
