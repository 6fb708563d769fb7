// SPDX-License-Identifier: GPL-2.0

//! Task management functions, or TMFs (6.7).
//!
//! A TMF marks its commands on every channel concerned. It is answered once none of them can reach
//! the medium, its own nexus's have ended, and all that was posted for those has reached the
//! initiator.

use super::{
    Channel,
    Claim,
    ForeignUnit,
    Operation, //
};
use crate::{
    engine::{
        Abort,
        Engine,
        PendingTmf,
        Scope,
        Session, //
    },
    lio::{
        DeviceId,
        LogicalUnit,
        Tmf, //
    },
    proto::{
        Lun,
        ResponseCode,
        TmfCode, //
    },
    sys::prelude::*, //
};

/// Starts those TMFs of a channel that may start.
pub(super) fn start(channel: &Arc<Channel>) {
    while let Some(tmf) = channel.update(Engine::next_tmf) {
        let origin = channel.clone();
        // A TMF waits for the backend, which must not hold up those for other LUNs.
        channel.target.queues.management.spawn(move || {
            let code = origin
                .nexus
                .session()
                .map_or(ResponseCode::Failed, |session| {
                    carry_out(&origin, &session, &tmf)
                });
            origin.update(|engine| engine.tmf_done(tmf, code));
        });
    }
}

fn carry_out(origin: &Arc<Channel>, session: &Session, tmf: &PendingTmf) -> ResponseCode {
    let (lun, code) = (tmf.request.lun, tmf.request.code);
    let unit = session.find_unit(|unit| unit.lun == lun.0);
    // A backstore has one task set for all nexuses, and each has its own LUNs for it.
    let (tag, shared) = match code {
        TmfCode::AbortTask(tag) => (Some(tag), None),
        TmfCode::AbortTaskSet => (None, None),
        TmfCode::ClearTaskSet | TmfCode::LogicalUnitReset => (None, unit.map(|unit| unit.device)),
        // SAM has a unit without ACA reject CLEAR ACA, and this is SRP's code for that.
        TmfCode::ClearAca | TmfCode::Other => return ResponseCode::NotSupported,
    };
    let scope = |channel: &Channel| Scope {
        lun: Some(lun),
        tag,
        before: (channel.id == origin.id).then_some(tmf.sequence),
    };

    // SAM has a reset end the commands of the other channels in silence too. Linux would wait until
    // they time out, because with ib_srpt each channel is a nexus.
    let reports = code == TmfCode::LogicalUnitReset && unit.is_some_and(|unit| unit.reports_aborts);
    let mut found = false;
    for channel in origin.nexus.channels.iter() {
        let how = if reports && channel.id != origin.id {
            Abort::WithStatus
        } else {
            Abort::Silent
        };
        found |= channel.update(|engine| engine.abort(scope(&channel), how));
    }
    if let Some(device) = shared {
        abort_others(origin, lun, device, code);
    }
    let wait_for_aborted = || {
        for channel in origin.nexus.channels.iter() {
            let scope = scope(&channel);
            channel.clear_backend(session, scope);
            channel.wait_until(None, |engine| !engine.requests().has_aborted(scope));
            // On the TMF's own channel, its response follows all else anyway.
            if channel.id != origin.id {
                channel.wait_until_delivered();
            }
        }
        if let Some(device) = shared {
            ForeignUnit::for_each(origin, lun, device, |other| other.clear_backend());
        }
    };
    let reset = match (code, unit) {
        (TmfCode::LogicalUnitReset, Some(unit)) => {
            // If the backend has stalled, an initiator with commands there will give the reset up and
            // reconnect. The target core could not take it back, and would end the repeated commands.
            if found {
                wait_for_aborted();
            }
            reset(origin, session, unit)
        }
        _ => Ok(()),
    };
    // The target core's reset may have ended commands that came after the others were marked.
    wait_for_aborted();
    // A LUN that has just been unmapped may still have commands. They are aborted like any others,
    // because ib_srp uses their tags again whatever it is told.
    if reset.is_ok() && (unit.is_some() || found) {
        ResponseCode::Complete
    } else {
        ResponseCode::Failed
    }
}

fn abort_others(origin: &Channel, lun: Lun, device: DeviceId, code: TmfCode) {
    ForeignUnit::for_each(origin, lun, device, |other| {
        // After a reset, the target core raises a unit attention of its own.
        if other.abort() && code == TmfCode::ClearTaskSet {
            other.tell_of_clearing();
        }
    });
}

fn reset(origin: &Arc<Channel>, session: &Session, unit: LogicalUnit) -> Result {
    let backstore = origin.target.backstores.get(origin, unit.device)?;
    let _claim = Claim::wait_for(&backstore, Operation::Reset);
    // The initiator has given the reset up. It would now meet the commands of its next channel.
    if !origin.is_open() {
        // The others' commands have been aborted, and the core will raise no unit attention.
        ForeignUnit::for_each(origin, Lun(unit.lun), unit.device, |other| {
            other.tell_of_clearing()
        });
        return Ok(());
    }
    session.manage(unit.lun, Tmf::LogicalUnitReset)
}
