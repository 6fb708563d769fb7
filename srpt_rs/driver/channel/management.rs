// SPDX-License-Identifier: GPL-2.0

//! Task management (6.7).
//!
//! A function marks its commands on every channel concerned. It is answered once none of them can
//! reach the medium, its own nexus's have ended, and all that was posted for those has reached the
//! initiator. A channel's functions run a few at a time, and one at a time for each LUN.

use super::{
    aborts::Victims,
    Channel,
    MANAGEMENT, //
};
use crate::{
    driver::registry::Member,
    engine::{
        request_table::Scope,
        Engine,
        PendingTmf, //
    },
    lio::{
        DeviceId,
        Tmf, //
    },
    proto::{
        request::Function,
        response::ResponseCode,
        scsi::{
            AdditionalSense,
            Lun, //
        }, //
    }, //
};
use kernel::{
    sync::{
        Arc,
        ArcBorrow, //
    },
    workqueue::WorkItem, //
};

impl Channel {
    /// Has the functions started that can be.
    pub(super) fn start_management(self: ArcBorrow<'_, Self>) {
        let queue = &self.driver.queues.management;
        let _ = queue.enqueue::<_, MANAGEMENT>(Arc::from(self));
    }
}

impl WorkItem<MANAGEMENT> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        // Finding the channel in the registry also waits for its login to finish.
        let Some(member) = this.driver.members(|other| other.id == this.id).next() else {
            return;
        };
        while let Some(function) = this.as_arc_borrow().update(Engine::next_tmf) {
            let member = member.clone();
            // A function waits for the backend, which must not hold up those for other LUNs.
            this.driver.queues.management.spawn(move || {
                let (code, channel) = (manage(&member, &function), member.channel.as_arc_borrow());
                channel.update(|engine| {
                    engine.tmf_done(function, code);
                    if engine.has_tmfs() {
                        channel.start_management();
                    }
                });
            });
        }
    }
}

/// Carries out a function that arrived on the channel of `origin`.
fn manage(origin: &Member, function: &PendingTmf) -> ResponseCode {
    let (lun, kind) = (function.request.lun, function.request.function);
    let unit = origin.session.find_unit(|unit| unit.lun == lun.0);
    let (tag, device) = match kind {
        Function::AbortTask(tag) => (Some(tag), None),
        Function::AbortTaskSet => (None, None),
        Function::ClearTaskSet | Function::LogicalUnitReset => (None, unit.map(|unit| unit.device)),
        // SAM has a unit without ACA reject CLEAR ACA, and this is SRP's code for that.
        Function::ClearAca | Function::Other => return ResponseCode::NotSupported,
    };
    let selection = Selection {
        origin: &origin.channel,
        sequence: function.sequence,
        lun,
        tag,
        device,
    };

    let found = selection.mark(kind == Function::ClearTaskSet);
    let reset = match (kind, unit) {
        (Function::LogicalUnitReset, Some(unit)) => {
            let turn = origin.channel.driver.resets.wait_for_turn(unit.device);
            turn.and_then(|_turn| (origin.session).manage(lun.0, Tmf::LogicalUnitReset))
        }
        _ => Ok(()),
    };
    selection.wait();
    // A LUN that has just been unmapped may still have commands. They are aborted like any others,
    // because ib_srp uses their tags again whatever it is told.
    if reset.is_ok() && (unit.is_some() || found) {
        ResponseCode::Complete
    } else {
        ResponseCode::Failed
    }
}

/// The commands that a function applies to, on all channels.
struct Selection<'a> {
    /// The channel on which the function arrived, and its place among that channel's requests.
    origin: &'a Channel,
    sequence: u64,
    lun: Lun,
    tag: Option<u64>,
    /// The backstore, if the commands of other nexuses are concerned too. It has one task set for
    /// all of them, and each has its own LUNs for it.
    device: Option<DeviceId>,
}

impl Selection<'_> {
    fn is_own_nexus(&self, channel: &Channel) -> bool {
        Arc::ptr_eq(&channel.nexus, &self.origin.nexus)
    }

    fn members(&self) -> impl Iterator<Item = Member> + '_ {
        (self.origin.driver).members(|other| self.device.is_some() || self.is_own_nexus(other))
    }

    /// The commands concerned on a channel of the nexus that sent the function.
    fn own<'m>(&self, member: &'m Member) -> Victims<'m> {
        let scope = Scope {
            lun: Some(self.lun),
            tag: self.tag,
            before: (member.channel.id == self.origin.id).then_some(self.sequence),
        };
        Victims::own(member, scope)
    }

    /// Marks the commands, and returns whether the function's own nexus has any.
    ///
    /// With `tell`, another nexus that loses commands without a status gets a unit attention.
    fn mark(&self, tell: bool) -> bool {
        let mut found = false;
        for member in self.members() {
            if self.is_own_nexus(&member.channel) {
                found |= self.own(&member).mark();
            } else if let Some(device) = self.device {
                for unit in member.session.units_of(device) {
                    if Victims::foreign(&member, unit).mark() && tell && !unit.reports_aborts {
                        let sense = AdditionalSense::CLEARED_BY_ANOTHER_INITIATOR;
                        member.channel.nexus.attentions.add(Lun(unit.lun), sense);
                    }
                }
            }
        }
        found
    }

    /// Of another nexus's commands, this waits only for those in the backend. No other can run any
    /// more, and its initiator could keep it from ending.
    fn wait(&self) {
        for member in self.members() {
            if self.is_own_nexus(&member.channel) {
                let victims = self.own(&member);
                victims.clear_backend();
                victims.wait_until_ended();
                // On the function's own channel, its response follows all else anyway.
                if member.channel.id != self.origin.id {
                    victims.wait_until_delivered();
                }
            } else if let Some(device) = self.device {
                for unit in member.session.units_of(device) {
                    Victims::foreign(&member, unit).clear_backend();
                }
            }
        }
    }
}
