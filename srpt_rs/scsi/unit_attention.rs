// SPDX-License-Identifier: GPL-2.0

//! The unit attentions that the driver owes a nexus. The target core lets no fabric add to its own.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    engine::{
        Command,
        Task, //
    },
    proto::{
        AdditionalSense,
        Lun,
        ResponseStatus, //
    },
    sys::prelude::*, //
};

/// They can arise in an interrupt, so the room for them is set aside.
const ROOM: usize = 64;

pub(super) const EMULATION: Emulation = Emulation {
    after_parsing: report,
    before_submission: |_, mut command| {
        // The core refuses the descriptor format.
        if matches!(command.cdb(), [opcode::REQUEST_SENSE, 0, ..]) {
            answer_request_sense(&mut command);
        }
        Some(command)
    },
    ..NOTHING
};

fn report(task: &Task) -> Result<(), ResponseStatus> {
    let attentions = &task.channel().nexus.attentions;
    if !attentions.any.load(Relaxed) || !ends(task.cdb()) {
        return Ok(());
    }
    attentions
        .take(task.lun())
        .map_or(Ok(()), |sense| Err(sense.into()))
}

#[cold]
fn answer_request_sense(command: &mut Command) {
    if let Some(sense) = command.channel().nexus.attentions.take(command.lun()) {
        let data = sense.data();
        command.answer(|bytes| {
            core::iter::zip(data, bytes).for_each(|(from, to)| *to = from);
            data.len() as u32
        });
    }
}

/// Whether a pending unit attention ends this command. SAM lets a few run regardless.
pub(crate) fn ends(cdb: &[u8]) -> bool {
    !matches!(
        cdb.first(),
        Some(&(opcode::INQUIRY | opcode::REPORT_LUNS | opcode::REQUEST_SENSE))
    )
}

pub(crate) struct Attentions {
    /// The oldest comes first.
    pending: SpinLock<KVec<(Lun, AdditionalSense)>>,
    /// This spares commands the lock, which all channels of the nexus share.
    any: AtomicFlag,
}

impl Attentions {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            pending: new_lock!(
                KVec::with_capacity(ROOM, GFP_KERNEL)?,
                c"Attentions::pending"
            )?,
            any: AtomicFlag::new(false),
        })
    }

    /// Whether a poll may collect another. Half of the room is kept for those of task management.
    pub(crate) fn has_room(&self) -> bool {
        self.pending.with(|pending| pending.len() < ROOM / 2)
    }

    /// Has the next command for `lun` end with `sense`, unless there is no room. Does not sleep.
    pub(crate) fn add(&self, lun: Lun, sense: AdditionalSense) {
        self.pending.with(|pending| {
            if !pending.contains(&(lun, sense)) {
                let _ = pending.push_within_capacity((lun, sense));
            }
            self.any.store(true, Relaxed);
        });
    }

    fn take(&self, lun: Lun) -> Option<AdditionalSense> {
        self.pending.with(|pending| {
            let place = pending.iter().position(|(other, _)| *other == lun)?;
            let (_, sense) = pending.remove(place).ok()?;
            self.any.store(!pending.is_empty(), Relaxed);
            Some(sense)
        })
    }
}
