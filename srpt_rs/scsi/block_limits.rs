// SPDX-License-Identifier: GPL-2.0

//! The Block Limits page of a disk that the target core emulates.
//!
//! WORKAROUND(optimal-length): `spc_emulate_evpd_b0()` cuts the maximum transfer length to the
//! fabric's limit, but not the optimal one. An initiator then rejects the latter.
//!
//! WORKAROUND(short-limits): That function ends the page after the limits of UNMAP and WRITE SAME.
//! Linux reads those only from a page of the standard's length, and otherwise does not discard.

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
/// Values of the PAGE LENGTH field, which does not count the header.
const LEN_WITH_UNMAP: u8 = 0x28;
const STANDARD_LEN: u8 = 0x3c;
const HEADER_LEN: u32 = 4;

pub(super) const EMULATION: Emulation = Emulation {
    after_completion: correct,
    ..NOTHING
};

fn correct(task: &mut Task, len: u32) -> u32 {
    if !is_requested_by(task.cdb()) || task.is_passed_through() {
        return len;
    }
    let room = task.data_in().len();
    edit(task.data_in_start());
    pad(task.data_in_start()).map_or(len, |padded| padded.min(room))
}

/// Gives a page that is too short the standard's length, and returns that.
///
/// The buffer has zeroes after the page, which say that there are no atomic writes.
pub(crate) fn pad(page: &mut [u8]) -> Option<u32> {
    let [_, _, 0, len @ LEN_WITH_UNMAP, ..] = page else {
        return None;
    };
    *len = STANDARD_LEN;
    Some(const { HEADER_LEN + STANDARD_LEN as u32 })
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
