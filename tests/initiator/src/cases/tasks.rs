// SPDX-License-Identifier: GPL-2.0

//! Task management (6.7), with the task in each phase of its life.
//!
//! A channel takes only the response that it is waiting for, so an aborted task that sends
//! anything fails the case.

use super::attributes::probe;
use super::commands::MISSING_LUN;
use super::mode_pages::{pages, Form};
use super::{case, Case, ADMIN, ANY, NOT_IWARP, OTHER, SLOW, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::channel::{new_tag, Channel};
use crate::iu::{self, attribute::*, function::*, Command, Response};
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use anyhow::{ensure, Context, Result};

const RESET: u8 = LOGICAL_UNIT_RESET;
const STALL: u16 = WRITE | NOT_IWARP;

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("6.7/unsupported-functions", ANY, unsupported),
    case("6.7/clear-aca", ANY, clear_aca),
    case("6.7/nothing-to-abort", WRITE, nothing_to_abort),
    case("6.7/missing-lun", ANY, missing_lun),
    case("6.7/abort-after-unmapping", SLOW | ADMIN, abort_after_unmapping),
    case("6.7/64-byte-request", ANY, long_request),
    case("6.7/abort-waiting", WRITE | SLOW, abort_waiting),
    case("6.7/abort-fetching-table", STALL, |t| fetching(t, ABORT_TASK, Fetch::Table)),
    case("6.7/abort-fetching-data", STALL, |t| fetching(t, ABORT_TASK, Fetch::Data)),
    case("6.7/abort-fetching-early", STALL, |t| fetching(t, ABORT_TASK, Fetch::Early)),
    case("6.7/abort-in-backend", SLOW, abort_in_backend),
    case("6.7/abort-across-channels", SLOW, abort_across_channels),
    case("6.7/abort-write-in-backend", WRITE | SLOW, abort_write_in_backend),
    case("6.7/abort-answered", STALL, |t| answered(t, ABORT_TASK)),
    case("6.7/abort-spares-others", SLOW | OTHER, abort_spares_others),
    case("6.7/abort-racing", WRITE, |t| racing(t, ABORT_TASK)),
    case("6.7/abort-task-set", WRITE | SLOW | OTHER, |t| task_set(t, ABORT_TASK_SET)),
    case("6.7/clear-task-set", WRITE | SLOW, |t| whole_nexus(t, CLEAR_TASK_SET)),
    case("6.7/clear-task-set-scope", WRITE | SLOW | OTHER, |t| task_set(t, CLEAR_TASK_SET)),
    case("6.7/reset-waiting-and-in-backend", WRITE | SLOW, |t| whole_nexus(t, RESET)),
    case("6.7/reset-fetching-table", STALL, |t| fetching(t, RESET, Fetch::Table)),
    case("6.7/reset-fetching-data", STALL, |t| fetching(t, RESET, Fetch::Data)),
    case("6.7/reset-fetching-early", STALL, |t| fetching(t, RESET, Fetch::Early)),
    case("6.7/reset-answered", STALL, |t| answered(t, RESET)),
    case("6.7/reset-other-nexus", WRITE | SLOW | OTHER, |t| task_set(t, RESET)),
    case("6.7/reset-spares-other-luns", WRITE | SLOW, reset_spares_other_luns),
    case("6.7/reset-racing", WRITE, |t| racing(t, RESET)),
];

pub fn completes(channel: &mut Channel, lun: u8, function: u8, task: u64) -> Result<()> {
    let response = channel.run_function(lun, function, task)?;
    response.has_code(Response::COMPLETE)?;
    response.well_formed()
}

pub fn open_slow(t: &Target) -> Result<Channel> {
    let mut channel = t.open()?;
    channel.ready(t.slow_lun()).map(|()| channel)
}

fn unsupported(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for function in [0x00, 0x03, 0x10, 0x20, 0x80, 0xff] {
        let response = channel.run_function(t.lun, function, 0)?;
        response.has_code(Response::NOT_SUPPORTED)?;
        response.well_formed()?;
    }
    channel.settle(t.lun)
}

/// SAM has a logical unit without ACA reject the function.
fn clear_aca(t: &Target) -> Result<()> {
    let response = t.open()?.run_function(t.lun, CLEAR_ACA, 0)?;
    response.has_code(Response::NOT_SUPPORTED)
}

fn nothing_to_abort(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for function in [ABORT_TASK, ABORT_TASK_SET, CLEAR_TASK_SET, RESET] {
        completes(&mut channel, t.lun, function, new_tag())
            .with_context(|| format!("function {function:02x}h"))?;
    }
    channel.settle(t.lun)
}

/// Choice: the function fails.
fn missing_lun(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for function in [ABORT_TASK, ABORT_TASK_SET, CLEAR_TASK_SET, RESET] {
        let response = channel.run_function(MISSING_LUN, function, 0)?;
        response.has_code(Response::FAILED)?;
    }
    channel.settle(t.lun)
}

/// The task outlives its LUN. Linux reuses the tag whatever the answer, so it has to be aborted.
fn abort_after_unmapping(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let suspended = t.admin().change("suspend", "resume")?;
    let (read, buffer) = t.start_slow_read(&mut channel)?;
    let (hide, show) = (format!("hide-lun {lun}"), format!("show-lun {lun}"));
    let hidden = t.admin().change(&hide, &show)?;
    let abort = channel.submit_function(lun, ABORT_TASK, read)?;
    channel.quiet(MOMENT)?;
    drop(suspended);
    channel.response(abort)?.has_code(Response::COMPLETE)?;
    channel.quiet(MOMENT)?;
    buffer.untouched()?;
    drop(hidden);
    channel.ready(lun)?;
    channel.settle(t.lun)
}

/// Table 5 gives the request 64 bytes, and table 18 gives it 48.
fn long_request(t: &Target) -> Result<()> {
    let (mut channel, tag) = (t.open()?, new_tag());
    let mut request = iu::task_request(tag, t.lun, 0x80, 0);
    request.resize(64, 0);
    channel.request(&request)?;
    channel.response(tag)?.has_code(Response::NOT_SUPPORTED)
}

/// An ORDERED write waits behind a slow read. Only it is aborted, and what waits behind it runs.
fn abort_waiting(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let (read, old) = t.start_slow_read(&mut channel)?;
    let source = t.source(&fresh(BLOCK))?;
    let write = Command::new(lun, scsi::write(0, BLOCK)).attribute(ORDERED);
    let write = channel.submit(&write.data_out(source.direct()))?;
    let behind = channel.submit(&probe(lun, SIMPLE))?;
    let abort = channel.submit_function(lun, ABORT_TASK, write)?;
    let responses = channel.responses(&[abort, read, behind])?;
    responses[0].has_code(Response::COMPLETE)?;
    responses[1..].iter().try_for_each(Response::good)?;
    t.stored(&mut channel, lun, &old.take(BLOCK)?)?;
    channel.settle(lun)
}

/// What a write is waiting for.
#[derive(PartialEq)]
enum Fetch {
    Table,
    Data,
    /// Its data, after a like write on the channel. srpt_rs then reads before it parses the CDB.
    Early,
}

/// A write on a stalled channel cannot finish its `fetch`.
fn fetching(t: &Target, function: u8, fetch: Fetch) -> Result<()> {
    let mut manager = t.open()?;
    let old = t.prime(&mut manager, t.lun, 2 * BLOCK)?;
    let carried = if fetch == Fetch::Table { 0 } else { 2 };
    let segmented = |data: &[u8]| Buffer::source(&t.device, &[BLOCK, BLOCK], data);
    let (same, other) = (segmented(&old)?, segmented(&fresh(old.len()))?);
    let write = |source: &Buffer| {
        t.command(scsi::write(0, old.len()))
            .data_out(source.indirect(carried))
    };
    let first = (fetch == Fetch::Early).then(|| write(&same));
    let (mut stalled, plug) = t.open_stalled_after(&t.sibling(), first.as_ref())?;
    let write = stalled.submit(&write(&other))?;
    stalled.quiet(MOMENT)?;

    // The target may answer at once, or wait for its RDMA read to end.
    let request = manager.submit_function(t.lun, function, write)?;
    stalled.quiet(2 * MOMENT)?;
    stalled.link.start_receiving()?;
    manager.response(request)?.has_code(Response::COMPLETE)?;
    stalled.response(plug)?.good()?;
    others_end(&mut stalled, function, 1)?;
    stalled.settle(t.lun)?;
    t.stored(&mut manager, t.lun, &old)?;
    manager.settle(t.lun)
}

/// Choice: the response waits for the backend, so by then the task can do nothing more.
fn abort_in_backend(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let (victim, buffer) = t.start_slow_read(&mut channel)?;
    let (bystander, _buffer) = t.start_slow_read(&mut channel)?;
    let abort = channel.submit_function(lun, ABORT_TASK, victim)?;
    let responses = channel.responses(&[abort, bystander])?;
    responses[0].has_code(Response::COMPLETE)?;
    responses[1].good()?;
    channel.quiet(MOMENT)?;
    buffer.untouched()?;
    channel.settle(lun)
}

fn abort_across_channels(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let mut manager = t.open_with(&t.sibling())?;
    let (victim, buffer) = t.start_slow_read(&mut channel)?;
    // This ends after the victim would have.
    let (later, _buffer) = t.start_slow_read(&mut manager)?;
    let abort = manager.submit_function(lun, ABORT_TASK, victim)?;
    manager.responses(&[abort, later])?[0].has_code(Response::COMPLETE)?;
    channel.quiet(MOMENT)?;
    buffer.untouched()?;
    channel.settle(lun)?;
    manager.settle(lun)
}

/// Once the abort is answered, the write must not land on top of a later one.
fn abort_write_in_backend(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let source = t.source(&fresh(BLOCK))?;
    let write = Command::new(lun, scsi::write(0, BLOCK));
    let write = channel.submit(&write.data_out(source.direct()))?;
    channel.quiet(MOMENT)?;
    completes(&mut channel, lun, ABORT_TASK, write)?;
    let data = t.prime(&mut channel, lun, BLOCK)?;
    t.stored(&mut channel, lun, &data)?;
    channel.settle(lun)
}

/// A response that is on its way arrives before the function's, and its credit comes only once.
fn answered(t: &Target, function: u8) -> Result<()> {
    t.open()?;
    let (mut channel, plug) = t.open_stalled(&t.login())?;
    let request = channel.submit_function(t.lun, function, plug)?;
    channel.quiet(MOMENT)?;
    channel.link.start_receiving()?;
    channel.response(plug)?.good()?;
    channel.response(request)?.has_code(Response::COMPLETE)?;
    channel.settle(t.lun)
}

/// The same tag under another nexus or another LUN names another task.
fn abort_spares_others(t: &Target) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let mut stranger = t.open_with(&t.stranger())?;
    let (read, _buffer) = t.start_slow_read(&mut channel)?;
    completes(&mut stranger, lun, ABORT_TASK, read)?;
    let abort = channel.submit_function(t.lun, ABORT_TASK, read)?;
    let responses = channel.responses(&[abort, read])?;
    responses[0].has_code(Response::COMPLETE)?;
    responses[1].good()
}

/// Sends the function right behind a burst of commands, to meet them in whatever phase they are.
fn racing(t: &Target, function: u8) -> Result<()> {
    let mut channel = t.open()?;
    let source = Buffer::source(&t.device, &[2048; 2], &fresh(4096))?;
    let sink = t.sink(&[2048; 2])?;
    for round in 0..24 {
        let mut pending = Vec::new();
        for n in 0..1 + round % 6 {
            let command = match (n + round / 6) % 4 {
                kind @ (0 | 1) => t
                    .command(scsi::write(0, 4096))
                    .data_out(source.indirect(kind * 2)),
                kind => t
                    .command(scsi::read(0, 4096))
                    .data_in(sink.indirect(kind % 2 * 2)),
            };
            pending.push(channel.submit(&command)?);
        }
        let victim = pending[round % pending.len()];
        let request = channel.submit_function(t.lun, function, victim)?;
        loop {
            let response = channel.next_response()?;
            if response.tag == request {
                response.has_code(Response::COMPLETE)?;
                break;
            }
            ensure!(
                pending.contains(&response.tag),
                "nothing was waiting for {response}"
            );
            pending.retain(|&tag| tag != response.tag);
            response.good()?;
        }
        pending.retain(|&tag| function == ABORT_TASK && tag != victim);
        channel
            .responses(&pending)?
            .iter()
            .try_for_each(Response::good)?;
        channel.settle(t.lun)?;
    }
    Ok(())
}

/// Gives a channel one task in the backend and two waiting behind it.
fn load(t: &Target, channel: &mut Channel) -> Result<Buffer> {
    let (_, buffer) = t.start_slow_read(channel)?;
    channel.submit(&probe(t.slow_lun(), ORDERED))?;
    channel.submit(&probe(t.slow_lun(), SIMPLE))?;
    ensure!(channel.link.flush()?, "the commands were not delivered");
    Ok(buffer)
}

/// Choice: a reset has the tasks of the nexus's other channels answered, since Linux waits for them.
fn others_end(channel: &mut Channel, function: u8, tasks: usize) -> Result<()> {
    for _ in (0..tasks).filter(|_| function == RESET) {
        let response = channel.next_response()?;
        ensure!(response.status == scsi::TASK_ABORTED, "got {response}");
    }
    channel.quiet(MOMENT)
}

/// The function ends the tasks on every channel of the nexus.
fn whole_nexus(t: &Target, function: u8) -> Result<()> {
    let (mut first, lun) = (open_slow(t)?, t.slow_lun());
    let mut second = t.open_with(&t.sibling())?;
    let buffers = [load(t, &mut first)?, load(t, &mut second)?];
    first.quiet(MOMENT / 4)?;
    completes(&mut second, lun, function, 0)?;
    others_end(&mut first, function, 3)?;
    buffers.iter().try_for_each(Buffer::untouched)?;
    first.settle(lun)?;
    second.settle(lun)
}

/// Checks whose tasks a function ends. For CLEAR TASK SET, the control mode page says.
fn task_set(t: &Target, function: u8) -> Result<()> {
    let (mut channel, lun) = (open_slow(t)?, t.slow_lun());
    let control = pages(t, &mut channel, Form::Six, 0x0a)?.concat();
    let shared_task_set = control.get(2).context("no control mode page")? >> 5 == 0;
    let reaches_others = function == RESET || (function == CLEAR_TASK_SET && shared_task_set);

    let mut manager = t.open_with(&t.sibling())?;
    let mut stranger = t.open_with(&t.stranger())?;
    stranger.ready(lun)?;
    let (foreign, foreign_buffer) = t.start_slow_read(&mut stranger)?;
    let buffer = load(t, &mut channel)?;
    channel.quiet(MOMENT / 4)?;
    completes(&mut manager, lun, function, 0)?;
    others_end(&mut channel, function, 3)?;
    buffer.untouched()?;
    if !reaches_others {
        stranger.response(foreign)?.good()?;
    } else if let Some(iu) = stranger.poll(MOMENT)? {
        // The TAS bit decides whether another nexus is told this way.
        let response = Response::parse(iu)?;
        ensure!(
            response.tag == foreign && response.status == scsi::TASK_ABORTED,
            "the other nexus's task was not aborted (shared task set: {shared_task_set}): {response}"
        );
        foreign_buffer.untouched()?;
    }
    if function == RESET {
        let sense = stranger.probe(lun)?.check_condition(scsi::UNIT_ATTENTION)?;
        ensure!(
            sense.code >> 8 == 0x29,
            "the other nexus was told {sense:x?}"
        );
    }
    [channel, manager, stranger]
        .iter_mut()
        .try_for_each(|c| c.settle(lun))
}

fn reset_spares_other_luns(t: &Target) -> Result<()> {
    let mut channel = open_slow(t)?;
    let (read, _buffer) = t.start_slow_read(&mut channel)?;
    let reset = channel.submit_function(t.lun, RESET, 0)?;
    let responses = channel.responses(&[reset, read])?;
    responses[0].has_code(Response::COMPLETE)?;
    responses[1].good()?;
    channel.settle(t.lun)
}
