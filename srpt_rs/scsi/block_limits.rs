// SPDX-License-Identifier: GPL-2.0

//! The Block Limits page of a disk that the target core emulates.
//!
//! WORKAROUND(optimal-length): `spc_emulate_evpd_b0()` cuts the maximum transfer length to the
//! fabric's limit, but not the optimal one. An initiator then rejects the latter.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    base::put,
    engine::Task, //
};

const PAGE: u8 = 0xb0;
const EVPD: u8 = 0x01;
const OPTIMAL_LEN_OFFSET: usize = 12;

pub(super) const EMULATION: Emulation = Emulation {
    after_completion: correct,
    ..NOTHING
};

fn correct(task: &mut Task, len: u32) -> u32 {
    if is_requested_by(task.cdb()) && !task.is_passed_through() {
        edit(task.data_in_start());
    }
    len
}

pub(crate) fn is_requested_by(cdb: &[u8]) -> bool {
    matches!(*cdb, [opcode::INQUIRY, flags, PAGE, ..] if flags & EVPD != 0)
}

/// Withdraws an optimal transfer length that is over the maximum.
///
/// The maximum would not do in its place: Linux warns of more than READ (10) can ask for.
pub(crate) fn edit(page: &mut [u8]) {
    if let [_, _, _, _, _, _, _, _, a, b, c, d, e, f, g, h, ..] = *page {
        let (maximum, optimal) = ([a, b, c, d], [e, f, g, h]);
        if maximum != [0; 4] && optimal > maximum {
            put(page, OPTIMAL_LEN_OFFSET, &[0; 4]);
        }
    }
}
