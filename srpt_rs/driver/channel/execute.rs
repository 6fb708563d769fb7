// SPDX-License-Identifier: GPL-2.0

//! Step 4, execute: a command that has all its data goes to the target core.

use super::{
    detour::Detour,
    task::{
        Command,
        Special, //
    },
    Channel, //
};
use crate::{
    driver::Driver,
    lio::{
        self,
        Session, //
    },
    proto::scsi::{
        Lun,
        TEST_UNIT_READY_CDB, //
    }, //
};
use kernel::sync::ArcBorrow;

/// Keeps a MODE SELECT of the transport's own page from the backend, which has no such page.
pub(super) fn intercept_mode_select(
    channel: &Channel,
    command: &mut Command,
) -> Result<(), Detour> {
    let Some(Special::ModeSelect(select)) = command.special else {
        return Ok(());
    };
    let task = &mut **command;
    let len = task.data_out.len as usize;
    let data = match &task.immediate {
        Some((iu, span)) => span.of(iu.bytes()),
        None => task.data_out.first_page().unwrap_or_default(),
    };
    if select.selects_page(data.get(..len).unwrap_or(data), channel.params.max_rdma_len)? {
        command.skip_execution();
    }
    Ok(())
}

/// Clears a command to go to the target core, or ends it if it has been aborted.
///
/// This is the last point at which an abort keeps a command from the backend.
#[inline]
pub(super) fn clear(channel: ArcBorrow<'_, Channel>, command: Command) -> Option<Command> {
    let mut locked = channel.locked.lock();
    let command = locked.engine.execute(command);
    if command.is_none() {
        channel.settle(&mut locked);
    }
    command
}

/// Hands a command to the target core, unless it has been aborted.
///
/// The command comes straight back if the core cannot take it with these buffers.
pub(super) fn submit(channel: ArcBorrow<'_, Channel>, command: Command) -> Result<(), Command> {
    clear(channel, command).map_or(Ok(()), Command::submit)
}

/// Sends TEST UNIT READY to a logical unit that has a unit attention, in order to collect it.
pub(super) fn poll_unit_attention(
    channel: ArcBorrow<'_, Channel>,
    session: &Session<Driver>,
    command: Option<Command>,
) {
    let unit = session.find_unit(|unit| unit.attention);
    let unit = unit.filter(|_| channel.nexus.attentions.has_room());
    let (Some(unit), Some(mut command)) = (unit, command) else {
        return channel.update(|engine| engine.attention_poll_done(None));
    };
    let request = lio::Request {
        tag: 0,
        lun: unit.lun,
        cdb: &TEST_UNIT_READY_CDB,
        attribute: lio::TaskAttribute::HeadOfQueue,
        direction: lio::Direction::None,
        len: 0,
    };
    (command.lun, command.special) = (Lun(unit.lun), None);
    // If this fails, the command is not prepared, and comes straight back from `submit`.
    let _ = command.prepare(session, &request);
    if let Err(command) = command.submit() {
        channel.update(|engine| engine.discard(command));
    }
}
