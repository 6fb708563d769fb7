// SPDX-License-Identifier: GPL-2.0

//! Refuses the commands for a missing LUN, and the writes to a read-only one, without a log line.
//!
//! WORKAROUND(lookup-log): `transport_lookup_cmd_lun()` logs each such command as an error. Looking
//! first takes time, so it is done only for a LUN of which the target core has refused a command.

use crate::{
    engine::{
        Session,
        Task, //
    },
    proto::{
        AdditionalSense,
        Lun, //
    },
    sys::prelude::*, //
};

/// The LUNs of a nexus that are looked up first. Those that are equal modulo 64 share a bit.
pub(crate) struct RefusedLuns(Atomic<u64>);

impl RefusedLuns {
    pub(crate) fn new() -> Self {
        Self(Atomic::new(0))
    }
}

fn bit(Lun(lun): Lun) -> u64 {
    1u64.wrapping_shl(lun as u32)
}

/// Refuses a command that the target core would refuse for its LUN, if that has happened before.
#[inline(always)]
pub(crate) fn check(
    session: &Session,
    task: &Task,
    has_data_out: bool,
) -> Result<(), AdditionalSense> {
    if task.channel().nexus.refused_luns.0.load(Relaxed) & bit(task.lun()) == 0 {
        return Ok(());
    }
    look_up(session, task.lun(), has_data_out)
}

/// Takes note of a command that the target core has refused while parsing it.
#[cold]
pub(crate) fn note_refusal(session: &Session, task: &Task, has_data_out: bool) {
    if look_up(session, task.lun(), has_data_out).is_err() {
        // A bit that is lost in a race costs one more line.
        let RefusedLuns(bits) = &task.channel().nexus.refused_luns;
        bits.store(bits.load(Relaxed) | bit(task.lun()), Relaxed);
    }
}

#[cold]
fn look_up(session: &Session, Lun(lun): Lun, has_data_out: bool) -> Result<(), AdditionalSense> {
    match session.find_unit(|unit| unit.lun == lun) {
        Some(unit) if unit.read_only && has_data_out => Err(AdditionalSense::WRITE_PROTECTED),
        // The core answers for a missing LUN 0 itself, and logs nothing.
        None if lun != 0 => Err(AdditionalSense::LUN_NOT_SUPPORTED),
        _ => Ok(()),
    }
}
