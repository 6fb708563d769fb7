// SPDX-License-Identifier: GPL-2.0

//! Task management (6.7).
//!
//! The target core knows only the commands that it is running, so aborting is the driver's own
//! work. It marks the commands on every channel concerned, and answers once each has ended and all
//! that was posted for it has reached the initiator. A channel's functions run one at a time.

use super::{
    Channel,
    MANAGEMENT, //
};
use crate::{
    driver::Driver,
    engine::{
        request_table::{
            Abort,
            Scope, //
        },
        Engine,
        PendingTmf, //
    },
    lio::{
        Session,
        TaskManagement, //
    },
    proto::{
        request,
        response::{
            Response,
            ResponseCode,
            ResponseStatus, //
        },
        scsi::Lun, //
    }, //
};
use kernel::{
    sync::{
        Arc,
        ArcBorrow, //
    },
    workqueue::WorkItem, //
};

impl WorkItem<MANAGEMENT> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        // Finding the channel in the registry also waits for its login to finish.
        let Some(member) = this.driver.members(|other| other.id == this.id).next() else {
            return;
        };
        let channel = this.as_arc_borrow();
        while let Some(function) = channel.update(Engine::next_tmf) {
            let code = manage(&this, &member.session, &function).unwrap_or_else(|code| code);
            let status = ResponseStatus::Code(code);
            let response = Response::untouched(function.request.origin, status, 0, 0);
            channel.update(|engine| engine.reply(function.slot, response));
        }
    }
}

/// Carries out a function that arrived on `channel`.
fn manage(
    channel: &Channel,
    session: &Session<Driver>,
    function: &PendingTmf,
) -> Result<ResponseCode, ResponseCode> {
    let selection = Selection::of(channel, session, function)?;
    selection.for_each(|tasks| tasks.mark());
    let reset = match function.request.function {
        request::Function::LogicalUnitReset => {
            session.manage(selection.lun.0, TaskManagement::LogicalUnitReset)
        }
        _ => Ok(()),
    };
    selection.for_each(|tasks| {
        tasks.abort_in_core();
        tasks.wait_until_ended();
        // On the function's own channel, its response follows all else anyway.
        if tasks.how == Abort::Silent && tasks.channel.id != channel.id {
            tasks.wait_until_delivered();
        }
    });
    reset.map_err(|_| ResponseCode::Failed)?;
    Ok(ResponseCode::Complete)
}

/// The commands that a function applies to, on all channels.
struct Selection<'a> {
    /// The channel on which the function arrived, and its place among that channel's requests.
    origin: &'a Channel,
    sequence: u64,
    lun: Lun,
    tag: Option<u64>,
    /// The backstore, if the commands of other nexuses are concerned too.
    device: Option<usize>,
}

impl<'a> Selection<'a> {
    /// Decodes `function`, or gives the code with which to refuse it.
    fn of(
        origin: &'a Channel,
        session: &Session<Driver>,
        function: &PendingTmf,
    ) -> Result<Self, ResponseCode> {
        use request::Function::*;

        let (lun, kind) = (function.request.lun, function.request.function);
        let tag = match kind {
            AbortTask(tag) => Some(tag),
            AbortTaskSet | ClearTaskSet | LogicalUnitReset => None,
            // SAM has a unit without ACA reject CLEAR ACA, and this is SRP's code for that.
            ClearAca | Other => return Err(ResponseCode::NotSupported),
        };
        // An initiator that is told of a failure goes on waiting for its tasks, so none is aborted.
        let unit = session.find_unit(|unit| unit.lun == lun.0);
        let unit = unit.ok_or(ResponseCode::Failed)?;
        Ok(Self {
            origin,
            sequence: function.sequence,
            lun,
            tag,
            device: (kind == ClearTaskSet).then_some(unit.device),
        })
    }

    fn is_own_nexus(&self, channel: &Channel) -> bool {
        Arc::ptr_eq(&channel.nexus, &self.origin.nexus)
    }

    /// Calls `visit` for each channel and LUN that may have such commands.
    fn for_each(&self, visit: impl Fn(Tasks<'_>)) {
        let concerned = |other: &Channel| self.device.is_some() || self.is_own_nexus(other);
        for member in self.origin.driver.members(concerned) {
            let tasks = |scope, how| Tasks {
                channel: member.channel.as_arc_borrow(),
                session: &member.session,
                scope,
                how,
            };
            if self.is_own_nexus(&member.channel) {
                visit(tasks(self.own_scope(&member.channel), Abort::Silent));
            } else {
                (self.foreign_scopes(&member.session))
                    .for_each(|scope| visit(tasks(scope, Abort::WithStatus)));
            }
        }
    }

    /// The commands concerned on a channel of the nexus that sent the function.
    fn own_scope(&self, channel: &Channel) -> Scope {
        Scope {
            lun: Some(self.lun),
            tag: self.tag,
            before: (channel.id == self.origin.id).then_some(self.sequence),
        }
    }

    /// A logical unit has one task set for all nexuses, each of which has its own LUNs for it.
    fn foreign_scopes<'s>(&self, session: &'s Session<Driver>) -> impl Iterator<Item = Scope> + 's {
        let (device, mut last) = (self.device, None);
        core::iter::from_fn(move || {
            let unit = session.find_unit(|u| Some(u.device) == device && Some(u.lun) > last)?;
            last = Some(unit.lun);
            Some(Scope {
                lun: Some(Lun(unit.lun)),
                ..Scope::default()
            })
        })
    }
}

/// The commands that a function applies to on one channel and LUN.
struct Tasks<'a> {
    channel: ArcBorrow<'a, Channel>,
    session: &'a Session<Driver>,
    scope: Scope,
    how: Abort,
}

impl Tasks<'_> {
    /// Marks the commands as aborted. Those that wait for the worker end at once.
    fn mark(&self) {
        (self.channel).update(|engine| engine.abort(self.scope, self.how));
    }

    /// Has the backend give up the marked commands that it has, if it can.
    fn abort_in_core(&self) {
        let Lun(lun) = self.scope.lun.unwrap_or_default();
        let submitted = |from| {
            let engine = &self.channel.locked.lock().engine;
            engine.requests().submitted_and_aborted(self.scope, from)
        };
        let mut next = submitted(0);
        while let Some(tag) = next {
            // If this fails, the command ends in its own time.
            let _ = self.session.manage(lun, TaskManagement::AbortTask(tag));
            next = tag.checked_add(1).and_then(submitted);
        }
    }

    /// Waits for the marked commands to end.
    ///
    /// Of another nexus's it waits only for those that were submitted, and not for one whose data
    /// that initiator has yet to deliver.
    fn wait_until_ended(&self) {
        drop(self.channel.wait_until(|engine| match self.how {
            Abort::Silent => !engine.requests().has_aborted(self.scope),
            Abort::WithStatus => (engine.requests().submitted_and_aborted(self.scope, 0)).is_none(),
        }));
    }

    /// Waits until all that the channel has posted has reached the initiator, or never will.
    fn wait_until_delivered(&self) {
        let mark = self.channel.update(Engine::confirm_delivery);
        drop(self.channel.wait_until(|engine| engine.is_delivered(mark)));
    }
}
