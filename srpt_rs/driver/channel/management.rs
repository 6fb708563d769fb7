// SPDX-License-Identifier: GPL-2.0

//! Task management (6.7).
//!
//! The core knows only the commands that it is running, so aborting is the driver's own work: it
//! marks the commands on every channel concerned, and answers once each has ended and all that was
//! posted for it has reached the initiator. A channel's functions run one at a time.

use super::{
    outbox::Job,
    state::Function,
    Channel,
    MANAGEMENT, //
};
use crate::{
    driver::{
        registry::Member,
        Driver, //
    }, //
    lio::{
        Management,
        Session, //
    },
    proto::{
        ledger::Scope,
        request,
        response::{
            Code,
            Response,
            Verdict, //
        },
        scsi::Lun, //
    },
};
use kernel::{
    sync::Arc,
    workqueue::WorkItem, //
};

impl WorkItem<MANAGEMENT> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        // Finding the channel also waits for its login to finish.
        let Some(Member { session, .. }) = this.driver.members(|other| other.id == this.id).next()
        else {
            return;
        };
        let channel = this.as_arc_borrow();
        while let Some(function) = channel.update(|state| state.functions.pop_front()) {
            let verdict = Verdict::Code(this.manage(&session, &function));
            let response = Response::untouched(function.request.origin, verdict, 0, 0);
            channel.update(|state| state.enqueue(Job::Reply(function.ticket, response)));
        }
    }
}

impl Channel {
    fn manage(&self, session: &Session<Driver>, function: &Function) -> Code {
        use request::Function::*;

        let request::Management {
            lun,
            function: kind,
            ..
        } = function.request;
        let tag = match kind {
            AbortTask(tag) => Some(tag),
            AbortTaskSet | ClearTaskSet | LogicalUnitReset => None,
            // SAM has a unit without ACA reject CLEAR ACA, and this is SRP's code for that.
            ClearAca | Other => return Code::NotSupported,
        };
        // An initiator that is told of a failure goes on waiting for its tasks, so abort none.
        let Some(unit) = session.find_unit(|unit| unit.lun == lun.0) else {
            return Code::Failed;
        };
        let device = (kind == ClearTaskSet).then_some(unit.device);

        // Calls `visit` for each set of commands concerned, and says if they are another nexus's.
        let for_each = |visit: &dyn Fn(&Member, Scope, bool)| {
            let concerned =
                |other: &Self| device.is_some() || Arc::ptr_eq(&other.nexus, &self.nexus);
            for member in self.driver.members(concerned) {
                if Arc::ptr_eq(&member.channel.nexus, &self.nexus) {
                    let before = (member.channel.id == self.id).then_some(function.sequence);
                    visit(
                        &member,
                        Scope {
                            lun: Some(lun),
                            tag,
                            before,
                        },
                        false,
                    );
                    continue;
                }
                // A unit has one task set for all nexuses, each of which has its own LUNs for it.
                let mut after = None;
                while let Some(unit) =
                    (member.session).find_unit(|u| Some(u.device) == device && Some(u.lun) > after)
                {
                    after = Some(unit.lun);
                    visit(
                        &member,
                        Scope {
                            lun: Some(Lun(unit.lun)),
                            ..Scope::default()
                        },
                        true,
                    );
                }
            }
        };

        for_each(&|member, scope, foreign| {
            member
                .channel
                .as_arc_borrow()
                .update(|state| state.abort(scope, foreign));
        });
        let result = match kind {
            LogicalUnitReset => session.manage(lun.0, Management::LogicalUnitReset),
            _ => Ok(()),
        };
        for_each(&|member, scope, foreign| {
            member.finish_aborts(scope, foreign);
            // On this channel the response follows all else anyway.
            if !foreign && member.channel.id != self.id {
                member.channel.flush();
            }
        });
        result.map_or(Code::Failed, |()| Code::Complete)
    }

    /// Waits until all that has been posted has reached the initiator, or never will.
    fn flush(self: &Arc<Self>) {
        let mark = self.as_arc_borrow().update(|state| {
            let mark = state.queue.as_mut().map_or(Ok(0), |queue| queue.confirm());
            state.require(mark.map(|_| ()));
            mark.unwrap_or(u64::MAX)
        });
        self.wait_until(|state| match &state.queue {
            Some(queue) => queue.has_sent(mark),
            None => state.closed.is_none() || state.watch.queue_destroyed,
        });
    }
}

impl Member {
    /// Has the backend give up the aborted commands in `scope` if it can, and waits for them.
    fn finish_aborts(&self, scope: Scope, foreign: bool) {
        let (channel, Lun(lun)) = (&self.channel, scope.lun.unwrap_or_default());
        let executing = |from| channel.state.lock().ledger.executing_aborted(scope, from);
        let mut next = executing(0);
        while let Some(tag) = next {
            // If this fails, the command ends in its own time.
            let _ = self.session.manage(lun, Management::AbortTask(tag));
            next = tag.checked_add(1).and_then(executing);
        }
        // Another initiator's network is no reason to keep this one waiting.
        channel.wait_until(|state| match foreign {
            true => state.ledger.executing_aborted(scope, 0).is_none(),
            false => !state.ledger.has_aborted(scope),
        });
    }
}
