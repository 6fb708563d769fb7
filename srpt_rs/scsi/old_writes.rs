// SPDX-License-Identifier: GPL-2.0

//! Keeps a write that its initiator may have given up from landing on top of a newer one.
//!
//! The newer one waits, whichever host or path it comes from, if the two have a block in common.
//! BUSY would not do, because Linux fails a command that has been busy for six timeouts.

use super::{
    extent,
    Emulation,
    NOTHING, //
};
use crate::engine::{
    Command,
    Session, //
};

pub(super) const EMULATION: Emulation = Emulation {
    before_submission: check,
    ..NOTHING
};

#[inline(always)]
fn check(_: &Session, mut command: Command) -> Option<Command> {
    if extent::is_unmap(command.cdb()) {
        narrow_unmap(&mut command);
    }
    match command.backstore() {
        Some(backstore) if backstore.has_old_write(&command) => command.hold(),
        _ => Some(command),
    }
}

#[cold]
fn narrow_unmap(command: &mut Command) {
    let (len, is_disk) = (
        command.data_out().len() as usize,
        command.transfer().is_some_and(extent::is_disk),
    );
    let list = Some(command.data_out_start()).filter(|list| is_disk && list.len() == len);
    if let (Some(blocks), Some(backstore)) = (list.map(extent::of_unmap_list), command.backstore())
    {
        let backstore = backstore.clone();
        command.set_extent(backstore, blocks);
    }
}
