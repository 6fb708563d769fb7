// SPDX-License-Identifier: GPL-2.0

//! Write protection, where the target core's own falls short.
//!
//! The core refuses only data-out on a read-only LUN of a pass-through device, and protects only
//! the disks of a generated ACL.

use super::{
    medium::DeviceType,
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    engine::Task,
    proto::{
        AdditionalSense,
        ResponseStatus, //
    }, //
};

/// The WP bit of a mode parameter header.
const WRITE_PROTECTED: u8 = 0x80;

pub(super) const EMULATION: Emulation = Emulation {
    after_parsing: check,
    after_completion: report,
    ..NOTHING
};

/// The type of the command's device, if its LUN is one that the driver has to protect.
fn protected_type(task: &Task) -> Option<DeviceType> {
    let transfer = task.transfer()?;
    let is_protected = transfer.read_only || task.channel().nexus.acl.is_write_protected();
    is_protected.then_some(DeviceType(transfer.device_type))
}

fn check(task: &Task) -> Result<(), ResponseStatus> {
    match protected_type(task) {
        Some(device) if !device.is_unharmed_by(task.cdb()) || task.offered().0 != 0 => {
            Err(AdditionalSense::WRITE_PROTECTED.into())
        }
        _ => Ok(()),
    }
}

fn report(task: &mut Task, len: u32) -> u32 {
    if protected_type(task).is_some() {
        set_bit(&{ *task.cdb() }, task.data_in_start());
    }
    len
}

/// Sets the WP bit in `data`, if that is the result of a MODE SENSE.
pub(crate) fn set_bit(cdb: &[u8], data: &mut [u8]) {
    if let ([opcode::MODE_SENSE_6, ..], [_, _, flags, ..])
    | ([opcode::MODE_SENSE_10, ..], [_, _, _, flags, ..]) = (cdb, data)
    {
        *flags |= WRITE_PROTECTED;
    }
}
