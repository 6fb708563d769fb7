// SPDX-License-Identifier: GPL-2.0

//! Works out from the standard what a target must do with any string of bytes.

use super::IMMEDIATE_OFFSET;
use crate::iu::{self, function::*, logout::*, Segment};
use crate::wire::get;

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    /// An SRP_RSP.
    Answer,
    /// An SRP_T_LOGOUT. An IU with several faults may get the reason for any of them.
    Logout(&'static [u64]),
    /// A disconnection and nothing else.
    Close,
    /// An SRP_RSP, unless the target uses memory that the IU names and we do not have.
    Unknown,
}

pub struct Oracle {
    pub max_request: usize,
    /// The memory that the target may read and write.
    pub arena: Segment,
    /// A table whose entries are all within the arena.
    pub table: Segment,
}

fn within(part: Segment, whole: Segment) -> bool {
    let end = part.address.checked_add(part.len.into());
    part.key == whole.key
        && part.address >= whole.address
        && end.is_some_and(|end| end <= whole.address + u64::from(whole.len))
}

/// Whether the task management request `request`, once complete, has ended `task`.
pub fn aborts(request: &[u8], task: &[u8]) -> bool {
    // LIO goes by the LUN's value, in which every byte counts.
    request[20..28] == task[20..28]
        && match request[30] {
            ABORT_TASK => request[32..40] == task[8..16],
            function => matches!(
                function,
                ABORT_TASK_SET | CLEAR_TASK_SET | LOGICAL_UNIT_RESET
            ),
        }
}

impl Oracle {
    pub fn fate(&self, iu: &[u8]) -> Fate {
        let len = iu.len();
        match iu.first().copied() {
            Some(iu::CMD) if len >= 48 => self.command(iu),
            Some(iu::TSK_MGMT) if (48..=64).contains(&len) => Fate::Answer,
            Some(iu::I_LOGOUT) if len == 16 => Fate::Close,
            None | Some(iu::CMD | iu::TSK_MGMT | iu::I_LOGOUT) => Fate::Logout(&[BAD_LENGTH]),
            Some(iu::CRED_RSP | iu::AER_RSP) => Fate::Logout(&[UNEXPECTED_RESPONSE, BAD_LENGTH]),
            Some(_) if (16..=self.max_request).contains(&len) => Fate::Logout(&[BAD_TYPE]),
            Some(_) => Fate::Logout(&[BAD_TYPE, BAD_LENGTH]),
        }
    }

    fn command(&self, iu: &[u8]) -> Fate {
        let formats = [iu[5] >> 4, iu[5] & 0xf];
        match (formats[0] > 3, formats[1] > 2) {
            (true, true) => return Fate::Logout(&[DATA_OUT_FORMAT, DATA_IN_FORMAT, BAD_LENGTH]),
            (true, false) => return Fate::Logout(&[DATA_OUT_FORMAT, BAD_LENGTH]),
            (false, true) => return Fate::Logout(&[DATA_IN_FORMAT, BAD_LENGTH]),
            (false, false) => (),
        }
        let too_short = Fate::Logout(&[BAD_LENGTH]);
        let mut offset = 48 + usize::from(iu[31] & !3);
        if offset > iu.len() || iu.len() > self.max_request {
            return too_short;
        }
        let mut certain = true;
        for (side, format) in formats.into_iter().enumerate() {
            let count = usize::from(iu[6 + side]);
            // A target may take the count from the unused direction's field.
            certain &= !(format == 2 && count == 0 && formats[1 - side] == 0 && iu[7 - side] != 0);
            let len = [0, 16, 20 + 16 * count, 4][usize::from(format)];
            let Some(descriptor) = iu.get(offset..offset + len) else {
                return too_short;
            };
            offset += len;
            match format {
                1 => certain &= within(Segment::parse(descriptor), self.arena),
                2 => certain &= self.is_safe_indirect(descriptor),
                3 => match get(descriptor, 0, 4) as usize {
                    0 => certain &= IMMEDIATE_OFFSET <= iu.len(),
                    len if IMMEDIATE_OFFSET + len > iu.len() => return too_short,
                    _ => (),
                },
                _ => (),
            }
        }
        // Nothing says what to do when descriptors run into the immediate data.
        certain &= formats[0] != 3 || offset <= IMMEDIATE_OFFSET;
        if certain {
            Fate::Answer
        } else {
            Fate::Unknown
        }
    }

    fn is_safe_indirect(&self, descriptor: &[u8]) -> bool {
        let table = Segment::parse(descriptor);
        let partial = descriptor[20..].chunks(16).map(Segment::parse);
        // srpt_rs refuses these before it uses any memory.
        let sum: u64 = partial.clone().map(|entry| u64::from(entry.len)).sum();
        let entries = table.len as usize / 16;
        let inconsistent = table.len % 16 != 0
            || !(partial.len()..=4096).contains(&entries)
            || (entries == partial.len() && sum != get(descriptor, 16, 4));
        let table_is_ours = within(table, self.table) && table.address % 16 == 0;
        inconsistent
            || ((table_is_ours || entries == partial.len())
                && partial.clone().all(|entry| within(entry, self.arena)))
    }
}
