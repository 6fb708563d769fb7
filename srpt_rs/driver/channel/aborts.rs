// SPDX-License-Identifier: GPL-2.0

//! The steps of aborting commands on one channel and LUN.
//!
//! The target core knows only the commands that it is running, so aborting is the driver's own work.

use crate::{
    driver::registry::Member,
    engine::{
        request_table::{
            Abort,
            Scope, //
        },
        Engine, //
    },
    lio::{
        LogicalUnit,
        Tmf, //
    },
    proto::scsi::Lun, //
};

/// Some commands of one channel and LUN, and how they are to end.
pub(super) struct Victims<'a> {
    member: &'a Member,
    scope: Scope,
    how: Abort,
}

impl<'a> Victims<'a> {
    /// Commands that their own nexus aborts.
    pub(super) fn own(member: &'a Member, scope: Scope) -> Self {
        let how = Abort::Silent;
        Self { member, scope, how }
    }

    /// All commands for a unit, which another nexus aborts.
    pub(super) fn foreign(member: &'a Member, unit: LogicalUnit) -> Self {
        let scope = Scope {
            lun: Some(Lun(unit.lun)),
            ..Scope::default()
        };
        let how = if unit.reports_aborts {
            Abort::WithStatus
        } else {
            Abort::Silent
        };
        Self { member, scope, how }
    }

    /// Marks the commands, and returns whether there are any. Those that wait for the worker end.
    pub(super) fn mark(&self) -> bool {
        (self.member.channel.as_arc_borrow()).update(|engine| engine.abort(self.scope, self.how))
    }

    /// Has the backend give up the marked commands that it has, and waits until it has none.
    pub(super) fn clear_backend(&self) {
        let Member { channel, session } = self.member;
        let Lun(lun) = self.scope.lun.unwrap_or_default();
        let executing =
            |engine: &Engine<_>, from| engine.requests().executing_and_aborted(self.scope, from);
        let first_from = |from| executing(&channel.locked.lock().engine, from);
        let mut next = first_from(0);
        while let Some(serial) = next {
            // If this fails, the command ends in its own time.
            let _ = session.manage(lun, Tmf::AbortTask(channel.core_tag(serial)));
            next = serial.checked_add(1).and_then(first_from);
        }
        drop(channel.wait_until(|engine| executing(engine, 0).is_none()));
    }

    /// Waits for all marked commands to end, which takes as long as their initiator likes.
    pub(super) fn wait_until_ended(&self) {
        let has_ended = |engine: &Engine<_>| !engine.requests().has_aborted(self.scope);
        drop(self.member.channel.wait_until(has_ended));
    }

    /// Waits until all that the channel has posted has reached the initiator, or never will.
    pub(super) fn wait_until_delivered(&self) {
        let channel = self.member.channel.as_arc_borrow();
        let mark = channel.update(Engine::confirm_delivery);
        drop(channel.wait_until(|engine| engine.is_delivered(mark)));
    }
}
