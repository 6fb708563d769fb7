// SPDX-License-Identifier: GPL-2.0

//! What the driver does in the target core's place.
//!
//! Each such thing is an [`Emulation`] in a file of its own, and is named in [`EMULATIONS`]. The
//! path of a command knows only the four functions below, `buffers.rs` and `lookup.rs`.

#![forbid(unsafe_code)]

pub(crate) mod block_limits;
pub(crate) mod buffers;
pub(crate) mod extended_copy;
pub(crate) mod extent;
pub(crate) mod full_status;
pub(crate) mod lookup;
pub(crate) mod lun_reuse;
pub(crate) mod medium;
pub(crate) mod mode_page;
mod old_writes;
mod opcode;
pub(crate) mod reserve_out;
pub(crate) mod transport_ids;
pub(crate) mod unit_attention;
pub(crate) mod write_protection;

use crate::{
    engine::{
        Command,
        Session,
        Task, //
    },
    lio::DataDirection,
    proto::{
        Lun,
        ResponseStatus,
        BASE_CDB_LEN, //
    }, //
};

/// The start of a CDB, which is enough to tell what a command is.
pub(crate) type Cdb = [u8; BASE_CDB_LEN];

pub(crate) fn is_flush(cdb: &Cdb) -> bool {
    matches!(
        cdb,
        [
            opcode::SYNCHRONIZE_CACHE_10 | opcode::SYNCHRONIZE_CACHE_16,
            ..
        ]
    )
}

pub(crate) fn is_persistent_reserve(cdb: &Cdb) -> bool {
    matches!(
        cdb,
        [
            opcode::PERSISTENT_RESERVE_IN | opcode::PERSISTENT_RESERVE_OUT,
            ..
        ]
    )
}

/// The steps of one emulation, each of which leaves alone the commands that are not its own.
///
/// A plain READ is offered only to `after_parsing`, and a plain WRITE also to `before_submission`.
struct Emulation {
    /// Changes the CDB that the target core is to parse. The task keeps the initiator's.
    before_parsing: fn(&Session, Lun, &mut Cdb),
    /// Refuses a command that the core has parsed, before any of its data has been fetched.
    after_parsing: fn(&Task) -> Result<(), ResponseStatus>,
    /// Returns the command for the core to run, or else holds it or sees to it that it ends. A
    /// command that was held is offered again.
    before_submission: fn(&Session, Command) -> Option<Command>,
    /// Edits this many bytes of data-in, and returns their new length. It must not sleep.
    after_completion: fn(&mut Task, u32) -> u32,
}

const NOTHING: Emulation = Emulation {
    before_parsing: |_, _, _| {},
    after_parsing: |_| Ok(()),
    before_submission: |_, command| Some(command),
    after_completion: |_, len| len,
};

/// Of two refusals, the one that comes first here is sent. Old writes are looked for last, when it
/// is known what the command will change.
const EMULATIONS: &[Emulation] = &[
    lun_reuse::EMULATION,
    unit_attention::EMULATION,
    write_protection::EMULATION,
    mode_page::EMULATION,
    block_limits::EMULATION,
    full_status::EMULATION,
    transport_ids::EMULATION,
    reserve_out::EMULATION,
    extended_copy::EMULATION,
    old_writes::EMULATION,
];

pub(crate) fn before_parsing(session: &Session, lun: Lun, cdb: &mut Cdb) {
    for emulation in EMULATIONS {
        (emulation.before_parsing)(session, lun, cdb);
    }
}

pub(crate) fn after_parsing(task: &Task) -> Result<(), ResponseStatus> {
    EMULATIONS
        .iter()
        .try_for_each(|emulation| (emulation.after_parsing)(task))
}

#[inline(always)]
pub(crate) fn before_submission(session: &Session, command: Command) -> Option<Command> {
    if buffers::plain_transfer(command.cdb()) == Some(DataDirection::In) {
        return Some(command);
    }
    EMULATIONS.iter().try_fold(command, |command, emulation| {
        (emulation.before_submission)(session, command)
    })
}

#[inline(always)]
pub(crate) fn after_completion(task: &mut Task, len: u32) -> u32 {
    if buffers::plain_transfer(task.cdb()).is_some() {
        return len;
    }
    EMULATIONS.iter().fold(len, |len, emulation| {
        (emulation.after_completion)(task, len)
    })
}
