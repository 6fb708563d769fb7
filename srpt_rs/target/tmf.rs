// SPDX-License-Identifier: GPL-2.0

//! Task management functions, or TMFs (6.7).
//!
//! A TMF marks its commands on every channel concerned. It is answered once none of them can reach
//! the medium, its own nexus's have ended, and all that was posted for those has reached the
//! initiator.

use super::{
    Channel,
    ForeignUnit, //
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
        AdditionalSense,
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

    let mut found = false;
    for channel in origin.nexus.channels.iter() {
        found |= channel.update(|engine| engine.abort(scope(&channel), Abort::Silent));
    }
    if let Some(device) = shared {
        abort_others(origin, device, code);
    }
    let reset = match (code, unit) {
        (TmfCode::LogicalUnitReset, Some(unit)) => reset(origin, session, unit),
        _ => Ok(()),
    };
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
        ForeignUnit::for_each(origin, device, |other| other.clear_backend());
    }
    // A LUN that has just been unmapped may still have commands. They are aborted like any others,
    // because ib_srp uses their tags again whatever it is told.
    if reset.is_ok() && (unit.is_some() || found) {
        ResponseCode::Complete
    } else {
        ResponseCode::Failed
    }
}

fn abort_others(origin: &Channel, device: DeviceId, code: TmfCode) {
    ForeignUnit::for_each(origin, device, |other| {
        // After a reset, the target core raises a unit attention of its own.
        if other.abort() && code == TmfCode::ClearTaskSet && !other.unit.reports_aborts {
            let sense = AdditionalSense::CLEARED_BY_ANOTHER_INITIATOR;
            other.nexus.attentions.add(Lun(other.unit.lun), sense);
        }
    });
}

fn reset(origin: &Arc<Channel>, session: &Session, unit: LogicalUnit) -> Result {
    let backstore = origin.target.backstores.get(origin, unit.device)?;
    let _guard = backstore.lock_for_reset();
    session.manage(unit.lun, Tmf::LogicalUnitReset)
}
