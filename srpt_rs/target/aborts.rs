// SPDX-License-Identifier: GPL-2.0

//! The steps of aborting commands.
//!
//! The target core knows only the commands that it is running, so aborting is the driver's own work.

use super::{
    Channel,
    Nexus, //
};
use crate::{
    engine::{
        Abort,
        Engine,
        Scope,
        Session, //
    },
    lio::{
        DeviceId,
        LogicalUnit,
        Tmf, //
    },
    proto::{
        AdditionalSense,
        Lun, //
    }, //
};

impl Channel {
    /// Has the backend give up the aborted commands in `scope`, and waits until it has none.
    pub(super) fn clear_backend(&self, session: &Session, scope: Scope) {
        let Lun(lun) = scope.lun.unwrap_or_default();
        let executing =
            |engine: &Engine, from| engine.requests().executing_and_aborted(scope, from);
        let first_from = |from| self.inspect(|engine| executing(engine, from));
        let mut next = first_from(0);
        while let Some(serial) = next {
            // If this fails, the command ends in its own time.
            let _ = session.manage(lun, Tmf::AbortTask(self.core_tag(serial)));
            next = serial.checked_add(1).and_then(first_from);
        }
        self.wait_until(None, |engine| executing(engine, 0).is_none());
    }

    /// Waits until all that the channel has posted has reached the initiator, or never will.
    pub(super) fn wait_until_delivered(&self) {
        let mark = self.update(Engine::confirm_delivery);
        self.wait_until(None, |engine| engine.is_delivered(mark));
    }
}

/// A logical unit whose commands are aborted through another nexus, or through another LUN.
pub(crate) struct ForeignUnit<'a> {
    pub(crate) nexus: &'a Nexus,
    pub(crate) unit: LogicalUnit,
    session: &'a Session,
}

impl ForeignUnit<'_> {
    /// Visits the units that lead to `device`, in every nexus, except `lun` in that of `origin`.
    pub(crate) fn for_each(
        origin: &Channel,
        Lun(lun): Lun,
        device: DeviceId,
        mut visit: impl FnMut(ForeignUnit<'_>),
    ) {
        origin.target.for_each_nexus(|nexus| {
            if let Some(session) = &nexus.session() {
                let is_other = |unit: &LogicalUnit| nexus.id != origin.nexus.id || unit.lun != lun;
                for unit in session.units_of(device).filter(is_other) {
                    visit(ForeignUnit {
                        nexus,
                        unit,
                        session,
                    });
                }
            }
        });
    }

    fn scope(&self) -> Scope {
        Scope {
            lun: Some(Lun(self.unit.lun)),
            ..Scope::default()
        }
    }

    /// Marks all of its commands as aborted, and returns whether there are any.
    pub(crate) fn abort(&self) -> bool {
        let how = if self.unit.reports_aborts {
            Abort::WithStatus
        } else {
            Abort::Silent
        };
        let mut found = false;
        for channel in self.nexus.channels.iter() {
            found |= channel.update(|engine| engine.abort(self.scope(), how));
        }
        found
    }

    /// Gives it a unit attention, unless its aborted commands are answered.
    pub(super) fn tell_of_clearing(&self) {
        if !self.unit.reports_aborts {
            let sense = AdditionalSense::CLEARED_BY_ANOTHER_INITIATOR;
            self.nexus.attentions.add(Lun(self.unit.lun), sense);
        }
    }

    /// Waits only for the aborted commands that are in the backend. No other can run any more, and
    /// its initiator could keep it from ending.
    pub(crate) fn clear_backend(&self) {
        for channel in self.nexus.channels.iter() {
            channel.clear_backend(self.session, self.scope());
        }
    }
}
