// SPDX-License-Identifier: GPL-2.0

//! Each way to abort, against a write that is held at each stage, from its own nexus and another.

use super::isolation::{reserve_out, reserve_out_command, CLEAR, PREEMPT_AND_ABORT, REGISTER};
use super::{case, Case, ADMIN, NOT_IWARP, OTHER, SLOW, WRITE};
use crate::admin::Undo;
use crate::buffer::{fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{attribute::ORDERED, function::*, Login, Response};
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use anyhow::{ensure, Context, Result};
use {Nexus::*, Way::*};

const ALL: u16 = WRITE | SLOW | OTHER | ADMIN | NOT_IWARP;

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("6.7/stages-own-abort", ALL, |t| each_stage(t, Own, Function(ABORT_TASK))),
    case("6.7/stages-own-abort-set", ALL, |t| each_stage(t, Own, Function(ABORT_TASK_SET))),
    case("6.7/stages-own-clear", ALL, |t| each_stage(t, Own, Function(CLEAR_TASK_SET))),
    case("6.7/stages-own-reset", ALL, |t| each_stage(t, Own, Function(LOGICAL_UNIT_RESET))),
    case("6.7/stages-own-preempt", ALL, |t| each_stage(t, Own, Preemption)),
    case("6.7/stages-other-abort", ALL, |t| each_stage(t, Other, Function(ABORT_TASK))),
    case("6.7/stages-other-abort-set", ALL, |t| each_stage(t, Other, Function(ABORT_TASK_SET))),
    case("6.7/stages-other-clear", ALL, |t| each_stage(t, Other, Function(CLEAR_TASK_SET))),
    case("6.7/stages-other-reset", ALL, |t| each_stage(t, Other, Function(LOGICAL_UNIT_RESET))),
    case("6.7/stages-other-preempt", ALL, |t| each_stage(t, Other, Preemption)),
];

const LEN: usize = 2 * BLOCK;

/// Whose write it is, as seen by the nexus that aborts.
#[derive(Clone, Copy, PartialEq)]
enum Nexus {
    Own,
    Other,
}

#[derive(Clone, Copy, PartialEq)]
enum Way {
    Function(u8),
    /// PREEMPT AND ABORT of the other nexus's key.
    Preemption,
}

impl Way {
    fn covers(self, nexus: Nexus) -> bool {
        match self {
            Function(ABORT_TASK | ABORT_TASK_SET) => nexus == Own,
            Function(_) => true,
            Preemption => nexus == Other,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// The write is ORDERED, and a read before it is in the backend.
    Waiting,
    FetchingTable,
    FetchingData,
    /// A like write came before it, so srpt_rs fetches the data before it parses the CDB.
    FetchingEarly,
    InBackend,
}

/// A write that cannot go on until it is let go.
struct Held<'a> {
    channel: Channel,
    write: u64,
    /// The command before it, and whether that has been answered already.
    earlier: Option<(u64, bool)>,
    suspended: Option<Undo<'a>>,
    _buffers: [Buffer; 2],
}

impl<'a> Held<'a> {
    fn new(t: &'a Target, login: &Login, stage: Stage, [old, new]: [&[u8]; 2]) -> Result<Self> {
        let segmented = |data| Buffer::source(&t.device, &[BLOCK, BLOCK], data);
        let carried = if stage == Stage::FetchingTable { 0 } else { 2 };
        let write_of =
            |source: &Buffer| (t.command(scsi::write(0, LEN))).data_out(source.indirect(carried));
        let (source, mut spare) = (segmented(new)?, segmented(old)?);
        let (mut write, mut earlier, mut suspended) = (write_of(&source), None, None);
        let mut channel;
        if matches!(stage, Stage::Waiting | Stage::InBackend) {
            channel = t.open_with(login)?;
            suspended = Some(t.admin().change("suspend", "resume")?);
        } else {
            let first = (stage == Stage::FetchingEarly).then(|| write_of(&spare));
            let plug;
            (channel, plug) = t.open_stalled_after(login, first.as_ref())?;
            earlier = Some((plug, true));
        }
        if stage == Stage::Waiting {
            spare = t.sink(&[BLOCK])?;
            let read = t.command(scsi::read(0, BLOCK)).data_in(spare.direct());
            earlier = Some((channel.submit(&read)?, false));
            write = write.attribute(ORDERED);
        }
        let write = channel.submit(&write)?;
        channel.quiet(MOMENT)?;
        Ok(Self {
            channel,
            write,
            earlier,
            suspended,
            _buffers: [source, spare],
        })
    }

    fn let_go(&mut self) -> Result<()> {
        match self.suspended.take() {
            Some(_resumed) => Ok(()),
            None => self.channel.link.start_receiving(),
        }
    }

    /// Requires the responses that are due, and no others.
    fn ends(&mut self, nexus: Nexus, way: Way) -> Result<()> {
        let status = |is_covered, nexus| match (is_covered, nexus) {
            (false, _) => Some(scsi::GOOD),
            (true, Own) if way != Function(LOGICAL_UNIT_RESET) => None,
            (true, _) => Some(scsi::TASK_ABORTED),
        };
        let mut due = vec![(self.write, status(way.covers(nexus), nexus))];
        if let Some((tag, is_answered)) = self.earlier {
            let is_covered = !is_answered && way.covers(nexus) && way != Function(ABORT_TASK);
            due.push((tag, status(is_covered, nexus)));
        }
        due.retain(|(_, status)| status.is_some());
        let tags: Vec<_> = due.iter().map(|&(tag, _)| tag).collect();
        for (response, (_, status)) in self.channel.responses(&tags)?.iter().zip(due) {
            ensure!(Some(response.status) == status, "got {response}");
        }
        self.channel.quiet(MOMENT)
    }
}

fn each_stage(t: &Target, nexus: Nexus, way: Way) -> Result<()> {
    use Stage::*;
    let mut manager = t.open()?;
    // A stalled channel could not clear a unit attention that an earlier case has left.
    t.open_with(&t.stranger())?;
    let slow = Target {
        lun: t.slow_lun(),
        ..t.clone()
    };
    for stage in [
        Waiting,
        FetchingTable,
        FetchingData,
        FetchingEarly,
        InBackend,
    ] {
        let t = if matches!(stage, Waiting | InBackend) {
            &slow
        } else {
            t
        };
        manager.ready(t.lun)?;
        if way == Preemption {
            reserve_out(t, &mut t.open_with(&t.stranger())?, t.lun, REGISTER, [0, 2])?;
            reserve_out(t, &mut manager, t.lun, REGISTER, [0, 1])?;
        }
        let result = abort_at(t, &mut manager, stage, nexus, way);
        result.with_context(|| format!("at the stage {stage:?}"))?;
        if way == Preemption {
            reserve_out(t, &mut manager, t.lun, CLEAR, [1, 0])?;
        }
    }
    Ok(())
}

fn abort_at(t: &Target, manager: &mut Channel, stage: Stage, nexus: Nexus, way: Way) -> Result<()> {
    let (old, new) = (t.prime(manager, t.lun, LEN)?, fresh(LEN));
    let login = if nexus == Own {
        t.sibling()
    } else {
        t.stranger()
    };
    let mut held = Held::new(t, &login, stage, [&old, &new])?;

    let (preemption, _list) = reserve_out_command(t, t.lun, PREEMPT_AND_ABORT, [1, 2])?;
    let request = match way {
        Function(function) => manager.submit_function(t.lun, function, held.write)?,
        Preemption => manager.submit(&preemption)?,
    };
    let early = manager.poll(2 * MOMENT)?;
    // A write cannot be taken away from the backend, so the answer has to wait for it.
    let is_too_late = way.covers(nexus) && stage == Stage::InBackend;
    ensure!(
        !is_too_late || early.is_none(),
        "the answer came with the write still in the backend"
    );
    ensure!(
        way.covers(nexus) || early.is_some(),
        "the answer waited for a write that it does not cover"
    );
    held.let_go()?;
    let response = early.map_or_else(|| manager.response(request), Response::parse)?;
    match way {
        Function(_) => response.has_code(Response::COMPLETE)?,
        Preemption => response.good()?,
    }

    held.ends(nexus, way)?;
    held.channel.settle(t.lun)?;
    manager.settle(t.lun)?;
    let has_run = !way.covers(nexus) || is_too_late;
    t.stored(manager, t.lun, if has_run { &new } else { &old })
}
