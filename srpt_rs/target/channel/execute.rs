// SPDX-License-Identifier: GPL-2.0

//! Step 4, execute: a command that has all its data goes to the target core.

use super::Channel;
use crate::{
    engine::{
        Command,
        Session,
        Waiter,
        NO_MEMORY, //
    },
    lio::{
        CommandInfo,
        DataDirection,
        TaskAttribute, //
    },
    proto::{
        AdditionalSense,
        Lun, //
    },
    scsi::Cdb,
    sys::prelude::*, //
};

/// The operation code of TEST UNIT READY is zero, and so is each of its fields.
const TEST_UNIT_READY: Cdb = [0; size_of::<Cdb>()];

/// Hands a command that the engine has cleared to the target core. Returns whether the core has it.
#[inline(always)]
pub(super) fn submit(mut command: Command, waiter: Option<&Waiter>) -> bool {
    command.replace_waiter(waiter.cloned());
    let submitted = match waiter {
        Some(_) => command.submit_directly(),
        None => command.submit(),
    };
    let Err(mut command) = submitted else {
        return true;
    };
    // The core cannot take it with these buffers.
    command.replace_waiter(None);
    command.fail(AdditionalSense::INVALID_FIELD_IN_IU.into());
    false
}

impl Command {
    /// Has the core run the command, and returns it unanswered, unless it has ended without running.
    pub(crate) fn execute_and_wait(self) -> Option<Self> {
        let waiter = new_lock!(None, c"Waiter").and_then(|lock| Ok(Waiter::new(lock, GFP_KERNEL)?));
        let Ok(waiter) = waiter else {
            return self.fail(NO_MEMORY);
        };
        let channel = self.channel().clone();
        if submit(
            channel.update(|engine| engine.execute(self))?,
            Some(&waiter),
        ) {
            waiter.wait_until(None, |command| command.is_some());
        }
        waiter.with(Option::take)
    }
}

/// Sends TEST UNIT READY to a logical unit that has a unit attention, in order to collect it.
pub(super) fn poll_unit_attention(channel: &Channel, session: &Session, command: Option<Command>) {
    let unit = session.find_unit(|unit| unit.attention);
    let unit = unit.filter(|_| channel.nexus.attentions.has_room());
    let (Some(unit), Some(mut command)) = (unit, command) else {
        return channel.update(|engine| engine.attention_poll_done(None));
    };
    let request = CommandInfo {
        tag: 0,
        lun: unit.lun,
        cdb: &TEST_UNIT_READY,
        attribute: TaskAttribute::HeadOfQueue,
        direction: DataDirection::None,
        len: 0,
    };
    command.begin_poll(Lun(unit.lun));
    // If this fails, the command is not prepared, and comes straight back from `submit`.
    let _ = command.prepare(session, &request);
    if let Err(command) = command.submit() {
        channel.update(|engine| engine.discard(command));
    }
}
