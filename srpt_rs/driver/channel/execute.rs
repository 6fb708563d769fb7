// SPDX-License-Identifier: GPL-2.0

//! Step 4, execute: a command that has all its data goes to the target core.

use super::{
    detour::Detour,
    task::{
        Command,
        Special,
        Task, //
    },
    Channel, //
};
use crate::{
    driver::{
        acl::GENERATED_PREFIX,
        registry::Member, //
    },
    engine::NO_MEMORY,
    lio::{
        self,
        Session, //
    },
    proto::{
        full_status,
        mode_page::ModeSelect,
        scsi::{
            Lun,
            TEST_UNIT_READY_CDB, //
        }, //
    }, //
};
use core::mem;
use kernel::sync::ArcBorrow;

/// Carries out the commands that the target core cannot. The core still makes its checks on them.
pub(super) fn intercept(channel: &Channel, command: &mut Command) -> Result<(), Detour> {
    match command.special {
        Some(Special::ModeSelect(select)) => select_mode(channel, command, select),
        Some(Special::ReadFullStatus) => read_full_status(channel, command),
        _ => Ok(()),
    }
}

/// Keeps a MODE SELECT of the transport's own page from the backend, which has no such page.
fn select_mode(channel: &Channel, command: &mut Command, select: ModeSelect) -> Result<(), Detour> {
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

/// Lists the registrants of the command's backstore.
#[cold]
fn read_full_status(channel: &Channel, command: &mut Command) -> Result<(), Detour> {
    let copy: Option<lio::Reservations> = command.reservations().map_err(|_| NO_MEMORY)?;
    let Some(reservations) = copy else {
        return Ok(());
    };
    let registrants: &[lio::Registrant] = &reservations.registrants;
    let registrants = registrants.iter().map(|registrant| {
        let is_its = |member: &&Member| {
            member.session.group_id() == registrant.group
                && member.channel.nexus.acl.name == registrant.acl
        };
        let registry = channel.driver.registry.lock();
        let member = registry.members().find(is_its);
        let acl = registrant.acl.as_bytes();
        full_status::Registrant {
            key: registrant.key,
            reservation: registrant.reservation,
            target_port: registrant.target_port,
            protocol: registrant.protocol,
            acl: (acl.strip_prefix(GENERATED_PREFIX.as_bytes())).unwrap_or(acl),
            session: registrant.isid(),
            logged_in: member.map(|member| member.channel.nexus.initiator),
        }
    });
    let room = mem::take(&mut command.data_in.len);
    let pages = (command.data_in.buffer.iter_mut()).flat_map(|buffer| buffer.pages_mut());
    let bytes = pages.flatten().take(room as usize);
    let len = full_status::write(bytes, reservations.generation, registrants);
    command.special = Some(Special::Answered(len.min(room)));
    command.skip_execution();
    Ok(())
}

/// Clears a command to go to the target core, or ends it if it has been aborted.
///
/// This is the last point at which an abort keeps a command from the backend.
#[inline(always)]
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
    session: &Session<Task>,
    command: Option<Command>,
) {
    let unit = session.find_unit(|unit| unit.attention);
    let unit = unit.filter(|_| channel.nexus.attentions.has_room());
    let (Some(unit), Some(mut command)) = (unit, command) else {
        return channel.update(|engine| engine.attention_poll_done(None));
    };
    let request = lio::CommandInfo {
        tag: 0,
        lun: unit.lun,
        cdb: &TEST_UNIT_READY_CDB,
        attribute: lio::TaskAttribute::HeadOfQueue,
        direction: lio::DataDirection::None,
        len: 0,
    };
    (command.lun, command.special) = (Lun(unit.lun), None);
    // If this fails, the command is not prepared, and comes straight back from `submit`.
    let _ = command.prepare(session, &request);
    if let Err(command) = command.submit() {
        channel.update(|engine| engine.discard(command));
    }
}
