// SPDX-License-Identifier: GPL-2.0

//! What one nexus's functions do to another's tasks, and what one LUN's stall does to the others.

use super::attributes::probe;
use super::tasks::{completes, open_slow};
use super::{case, Case, ADMIN, IB_CM, NOT_IWARP, OTHER, SLOW, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{attribute::*, function::*, Command, Response};
use crate::scsi::{self, Sense, BLOCK};
use crate::target::{Target, MOMENT};
use crate::wire::put;
use anyhow::{ensure, Result};

const HELD: u16 = WRITE | OTHER | NOT_IWARP;

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("6.7/reset-foreign-writes", HELD, |t| function_ends_writes(t, LOGICAL_UNIT_RESET)),
    case("6.7/clear-foreign-writes", HELD, |t| function_ends_writes(t, CLEAR_TASK_SET)),
    case("6.7/preempt-foreign-writes", HELD, preemption_ends_writes),
    case("6.7/preempt-racing-reset", WRITE | SLOW | OTHER | ADMIN, preemption_meets_reset),
    case("no-tas/clear-task-set", SLOW | OTHER, clear_without_status),
    case("6.7/function-beside-a-stall", SLOW | ADMIN, function_beside_a_stall),
    case("6.8/ordered-spares-other-luns", SLOW, ordered_spares_other_luns),
    case("5.1.3/relogin-ends-reservation", OTHER, relogin_ends_reservation),
    case("5.1.3/fencing-beside-a-stuck-write", WRITE | SLOW | ADMIN, fencing_beside_a_stuck_write),
    case("hostile/limit-stalled-lun", WRITE | SLOW | ADMIN | IB_CM, memory_beside_a_stall),
];

pub const REGISTER: usize = 0;
pub const CLEAR: usize = 3;
pub const PREEMPT_AND_ABORT: usize = 5;

/// PERSISTENT RESERVE OUT with the two keys of its parameter list, and the buffer of that list.
pub fn reserve_out_command(
    t: &Target,
    lun: u8,
    action: usize,
    keys: [u64; 2],
) -> Result<(Command, Buffer)> {
    let mut list = [0; 24];
    put(&mut list, 0, 8, keys[0]);
    put(&mut list, 8, 8, keys[1]);
    let source = t.source(&list)?;
    let command = Command::new(lun, scsi::persistent_reserve_out(action));
    Ok((command.data_out(source.direct()), source))
}

pub fn reserve_out(
    t: &Target,
    channel: &mut Channel,
    lun: u8,
    action: usize,
    keys: [u64; 2],
) -> Result<()> {
    let (command, _list) = reserve_out_command(t, lun, action, keys)?;
    channel.run(&command)?.good()
}

/// Another nexus has two writes whose data it has yet to deliver. `abort` must not wait for them,
/// and neither may run. A unit attention would stop only the first.
fn ends_writes(
    t: &Target,
    manager: &mut Channel,
    abort: impl Fn(&mut Channel) -> Result<()>,
) -> Result<()> {
    let old = t.prime(manager, t.lun, BLOCK)?;
    let source = t.source(&fresh(BLOCK))?;
    let write = t.command(scsi::write(0, BLOCK)).data_out(source.direct());
    let (mut stalled, plug) = t.open_stalled(&t.stranger())?;
    let writes = [stalled.submit(&write)?, stalled.submit(&write)?];
    stalled.quiet(MOMENT)?;
    abort(manager)?;
    stalled.link.start_receiving()?;
    stalled.response(plug)?;
    for response in stalled.responses(&writes)? {
        ensure!(response.status == scsi::TASK_ABORTED, "got {response}");
    }
    stalled.settle(t.lun)?;
    manager.ready(t.lun)?;
    t.stored(manager, t.lun, &old)
}

fn function_ends_writes(t: &Target, function: u8) -> Result<()> {
    ends_writes(t, &mut t.open()?, |manager| {
        completes(manager, t.lun, function, 0)
    })
}

fn preemption_ends_writes(t: &Target) -> Result<()> {
    let mut manager = t.open()?;
    reserve_out(t, &mut t.open_with(&t.stranger())?, t.lun, REGISTER, [0, 2])?;
    reserve_out(t, &mut manager, t.lun, REGISTER, [0, 1])?;
    let result = ends_writes(t, &mut manager, |manager| {
        reserve_out(t, manager, t.lun, PREEMPT_AND_ABORT, [1, 2])
    });
    reserve_out(t, &mut manager, t.lun, CLEAR, [1, 0]).and(result)
}

/// A reset that waits for the backend holds LIO's mutex, and a second one waits for that. It would
/// then wait for the preemption, which by then waits for the mutex.
fn preemption_meets_reset(t: &Target) -> Result<()> {
    let (mut first, lun) = (open_slow(t)?, t.slow_lun());
    let mut second = t.open_with(&t.sibling())?;
    let mut stranger = t.open_with(&t.stranger())?;
    stranger.ready(lun)?;
    reserve_out(t, &mut first, lun, REGISTER, [0, 1])?;
    reserve_out(t, &mut stranger, lun, REGISTER, [0, 2])?;
    let suspended = t.admin().change("suspend", "resume")?;
    let (_, _buffer) = t.start_slow_read(&mut first)?;
    let resets = [&mut first, &mut second].map(|channel| {
        let reset = channel.submit_function(lun, LOGICAL_UNIT_RESET, 0)?;
        channel.quiet(MOMENT).map(|()| reset)
    });
    let (preemption, _list) = reserve_out_command(t, lun, PREEMPT_AND_ABORT, [2, 1])?;
    let preemption = stranger.submit(&preemption)?;
    stranger.quiet(MOMENT)?;
    drop(suspended);
    for (channel, reset) in [&mut first, &mut second].into_iter().zip(resets) {
        channel.response(reset?)?.has_code(Response::COMPLETE)?;
    }
    // It may have run, or have met a reset or its unit attention.
    stranger.response(preemption)?;
    stranger.ready(lun)?;
    reserve_out(t, &mut stranger, lun, CLEAR, [2, 0])?;
    first.ready(lun)
}

/// The slow LUN has to have the TAS bit clear. The other nexus then gets a unit attention.
fn clear_without_status(t: &Target) -> Result<()> {
    let (mut manager, lun) = (open_slow(t)?, t.slow_lun());
    let mut stranger = t.open_with(&t.stranger())?;
    stranger.ready(lun)?;
    let (_, buffer) = t.start_slow_read(&mut stranger)?;
    completes(&mut manager, lun, CLEAR_TASK_SET, 0)?;
    stranger.quiet(MOMENT)?;
    buffer.untouched()?;
    let sense = stranger.probe(lun)?.check_condition(scsi::UNIT_ATTENTION)?;
    let cleared = Sense {
        key: scsi::UNIT_ATTENTION,
        code: 0x2f00,
    };
    ensure!(sense == cleared, "the other nexus was told {sense:x?}");
    stranger.probe(lun)?.good()?;

    // REQUEST SENSE collects it too.
    let (_, _buffer) = t.start_slow_read(&mut stranger)?;
    completes(&mut manager, lun, CLEAR_TASK_SET, 0)?;
    let data = t.sink(&[18])?;
    let request = Command::new(lun, scsi::request_sense(18)).data_in(data.direct());
    stranger.run(&request)?.good()?;
    let sense = Sense::parse(&data.take(18)?);
    ensure!(sense == Some(cleared), "REQUEST SENSE gave {sense:x?}");
    stranger.probe(lun)?.good()?;
    stranger.settle(lun)
}

fn function_beside_a_stall(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let suspended = t.admin().change("suspend", "resume")?;
    let (read, _buffer) = t.start_slow_read(&mut channel)?;
    let abort = channel.submit_function(lun, ABORT_TASK, read)?;
    completes(&mut channel, t.lun, ABORT_TASK_SET, 0)?;
    drop(suspended);
    channel.response(abort)?.has_code(Response::COMPLETE)?;
    channel.settle(lun)
}

fn ordered_spares_other_luns(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let (read, _buffer) = t.start_slow_read(&mut channel)?;
    let waiting = channel.submit(&probe(lun, ORDERED))?;
    for attribute in [SIMPLE, ORDERED] {
        channel.run(&probe(t.lun, attribute))?.good()?;
    }
    channel.response(read)?.good()?;
    channel.response(waiting)?.good()
}

/// The nexus was lost, however soon it is back.
fn relogin_ends_reservation(t: &Target) -> Result<()> {
    let (mut first, mut stranger) = (t.open()?, t.open_with(&t.stranger())?);
    first.run(&t.command(scsi::reserve()))?.good()?;
    let _second = t.open()?;
    stranger.probe(t.lun)?.good()
}

/// New writes wait for one that a closed channel has left in the backend, but reservations do not.
fn fencing_beside_a_stuck_write(t: &Target) -> Result<()> {
    let (mut old, lun) = (open_slow(t)?, t.slow_lun());
    let suspended = t.admin().change("suspend", "resume")?;
    let source = t.source(&fresh(BLOCK))?;
    let write = Command::new(lun, scsi::write(0, BLOCK)).data_out(source.direct());
    old.submit(&write)?;
    old.quiet(MOMENT)?;
    let mut channel = t.open()?;
    let waiting = channel.submit(&write)?;
    channel.quiet(MOMENT)?;
    reserve_out(t, &mut channel, lun, REGISTER, [0, 1])?;
    reserve_out(t, &mut channel, lun, REGISTER, [1, 0])?;
    drop(suspended);
    channel.response(waiting)?.good()?;
    drop((old, channel));
    t.admin().idle(t.options.patience)
}

/// Reads of a stalled LUN ask for more than the ACL's whole budget.
fn memory_beside_a_stall(t: &Target) -> Result<()> {
    const LEN: usize = 1 << 20;
    const EACH: i64 = 120;
    let (mut first, lun) = (open_slow(t)?, t.slow_lun());
    let (_, budget) = super::limits::budgets(t)?;
    let suspended = t.admin().change("suspend", "resume")?;
    let buffer = t.sink(&[LEN])?;
    let read = Command::new(lun, scsi::read(0, LEN)).data_in(buffer.direct());
    let fill = |channel: &mut Channel| (0..EACH).try_for_each(|_| channel.submit(&read).map(drop));
    fill(&mut first)?;
    t.admin().wait_for(
        "counter buffer_bytes",
        |bytes| bytes >= 32 << 20,
        t.options.patience,
    )?;
    let mut others = Vec::new();
    for _ in 0..(budget >> 10) / EACH {
        let mut channel = t.open_with(&t.sibling())?;
        fill(&mut channel)?;
        others.push(channel);
    }
    let is_tight = |bytes| bytes > budget << 9;
    let bytes = t
        .admin()
        .wait_for("counter buffer_bytes", is_tight, t.options.patience)?;
    ensure!(is_tight(bytes), "the stalled LUN took only {bytes} bytes");
    first.quiet(MOMENT)?;
    first.probe(lun)?.good()?;
    let data = t.prime(&mut first, t.lun, LEN)?;
    t.stored(&mut first, t.lun, &data)?;
    drop((first, others, suspended));
    t.admin().idle(t.options.patience)
}
