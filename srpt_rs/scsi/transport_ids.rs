// SPDX-License-Identifier: GPL-2.0

//! The TransportIDs with which PERSISTENT RESERVE OUT names other initiators.
//!
//! WORKAROUND(transport-id): Before Linux 7.2, `target_parse_pr_out_transport_id()` reads beyond a
//! list whose last TransportID is cut short, and REGISTER AND MOVE uses a list of several pages
//! after unmapping it. Any kernel reads eight bytes of an ISID, however many there are.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    engine::Command,
    proto::AdditionalSense, //
};

/// The byte of REGISTER's parameters that has SPEC_I_PT, and that bit.
const FLAGS_AT: usize = 20;
const SPEC_I_PT: u8 = 0x08;
/// Where the TransportIDs begin.
const REGISTER_IDS_AT: usize = 28;
const MOVE_ID_AT: usize = 24;
/// The longest TransportID, which is one of iSCSI's, fits in this twice.
const LONGEST_MOVE: usize = 512;

const PROTOCOL_MASK: u8 = 0x0f;
const ISCSI: u8 = 5;
/// What follows the first four bytes of a TransportID. iSCSI's can have more.
const BODY_LEN: usize = 20;
const ISID_SEPARATOR: &[u8] = b",i,0x";
const ISID_BYTES_READ: usize = 8;

pub(super) const EMULATION: Emulation = Emulation {
    before_submission: |_, command| match *command.cdb() {
        [opcode::PERSISTENT_RESERVE_OUT, action, ..] => check(command, action),
        _ => Some(command),
    },
    ..NOTHING
};

#[cold]
fn check(mut command: Command, action: u8) -> Option<Command> {
    // The core does not read the list for a device that keeps its own reservations.
    if are_whole(action, command.data_out_bytes()) || matches!(command.reservations(), Ok(None)) {
        Some(command)
    } else {
        command.fail(AdditionalSense::INVALID_FIELD_IN_PARAMETERS.into())
    }
}

/// Whether the parameter list of this service action has only whole TransportIDs, or none.
pub(crate) fn are_whole(action: u8, mut list: impl Iterator<Item = u8>) -> bool {
    match action & opcode::SERVICE_ACTION_MASK {
        opcode::REGISTER => {
            list.nth(FLAGS_AT)
                .is_none_or(|flags| flags & SPEC_I_PT == 0)
                || all_are_whole(list.skip(const { REGISTER_IDS_AT - FLAGS_AT - 1 }))
        }
        opcode::REGISTER_AND_MOVE => {
            // The core refuses a list that has no room for its own fields.
            if list.nth(const { MOVE_ID_AT - 1 }).is_none() {
                return true;
            }
            let mut id = list.by_ref().take(const { LONGEST_MOVE - MOVE_ID_AT });
            let is_whole = id.next().is_some_and(|first| is_whole(first, &mut id));
            id.for_each(drop);
            is_whole && list.next().is_none()
        }
        _ => true,
    }
}

fn all_are_whole(mut ids: impl Iterator<Item = u8>) -> bool {
    while let Some(first) = ids.next() {
        if !is_whole(first, &mut ids) {
            return false;
        }
    }
    true
}

/// Takes the `rest` of a TransportID. An iSCSI name has to end within it, and so has any ISID.
fn is_whole(first: u8, rest: &mut impl Iterator<Item = u8>) -> bool {
    let (Some(high), Some(low)) = (rest.nth(1), rest.next()) else {
        return false;
    };
    let is_iscsi = first & PROTOCOL_MASK == ISCSI;
    let len = if is_iscsi {
        u16::from_be_bytes([high, low]).into()
    } else {
        BODY_LEN
    };
    let (mut left, mut has_end, mut is_cut, mut last) = (len, false, false, [0; 5]);
    for byte in rest.take(len) {
        left = left.saturating_sub(1);
        let [_, a, b, c, d] = last;
        last = [a, b, c, d, byte];
        has_end |= byte == 0;
        is_cut |= last == ISID_SEPARATOR && left < ISID_BYTES_READ;
    }
    left == 0 && (!is_iscsi || len >= BODY_LEN && has_end && !is_cut)
}
