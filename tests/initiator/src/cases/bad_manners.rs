// SPDX-License-Identifier: GPL-2.0

//! Initiators that break the rules of a channel, or stop taking part. The answers expected are
//! those of srpt_rs.

use super::{case, Case, ADMIN, ANY, IB_CM, NOT_IWARP, OTHER, SLOW, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::channel::{new_tag, Channel};
use crate::iu::{self, function, logout, reject, Command, Login, Response};
use crate::rdma::Remote;
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use anyhow::{ensure, Context, Result};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

const STALL: u16 = WRITE | ADMIN | NOT_IWARP;

#[rustfmt::skip]
pub const CASES: &[Case] = &[
    case("hostile/duplicate-tag", SLOW, duplicate_tag),
    case("hostile/overspending", SLOW, overspending),
    case("hostile/never-receives", STALL | OTHER, never_receives),
    case("hostile/silent-mid-transfer", STALL, silent_mid_transfer),
    case("hostile/rdma-write-at-the-target", WRITE | ADMIN, |t| rdma_at_the_target(t, Remote::Write)),
    // Over the RDMA CM, our own queue pair could not read from a target that grants no reads.
    case("hostile/rdma-read-at-the-target", WRITE | ADMIN | IB_CM, |t| rdma_at_the_target(t, Remote::Read)),
    case("hostile/refused-logins", ANY, refused_logins),
    case("hostile/rapid-relogin", WRITE | ADMIN, rapid_relogin),
    case("hostile/relogin-over-a-write", WRITE | SLOW, relogin_over_a_write),
    case("hostile/disable-regardless", STALL | SLOW, |t| teardown(t, "disable", "enable")),
    case("hostile/remove-acl-regardless", STALL | SLOW, |t| teardown(t, "remove-acl", "add-acl")),
];

/// The target closes a channel that makes no progress for 30 seconds.
const STALL_LIMITS: RangeInclusive<Duration> = Duration::from_secs(29)..=Duration::from_secs(45);
/// The time within which an administrator's action must end.
const TEARDOWN_LIMIT: Duration = Duration::from_secs(15);

fn slow_read(t: &Target, buffer: &Buffer) -> Command {
    Command::new(t.slow_lun(), scsi::read(0, BLOCK)).data_in(buffer.direct())
}

/// 6.1 lets a target ignore this. Each command is answered or aborted, and no credit is lost.
fn duplicate_tag(t: &Target) -> Result<()> {
    let (mut channel, lun) = (t.open()?, t.slow_lun());
    channel.ready(lun)?;
    let (buffer, tag) = (t.sink(&[BLOCK])?, new_tag());
    let iu = slow_read(t, &buffer).encode(tag);
    (0..3).try_for_each(|_| channel.request(&iu))?;
    (0..3).try_for_each(|_| channel.response(tag).map(drop))?;
    channel.settle(lun)?;

    // Now even the request to abort them has that tag.
    (0..3).try_for_each(|_| channel.request(&iu))?;
    channel.request(&iu::task_request(tag, lun, function::ABORT_TASK, tag))?;
    let mut completed = 0;
    while let Some(iu) = channel.poll(10 * MOMENT)? {
        completed += usize::from(Response::parse(iu)?.code == Some(Response::COMPLETE));
    }
    ensure!(completed == 1, "the abort was answered {completed} times");
    channel.settle(lun)
}

fn overspending(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    channel.ready(t.slow_lun())?;
    let buffer = t.sink(&[BLOCK])?;
    while channel.credits > -1 {
        channel.request(&slow_read(t, &buffer).encode(new_tag()))?;
    }
    channel.logged_out(logout::NO_REASON)?;
    buffer.untouched()?;
    t.open()?.settle(t.slow_lun())
}

/// Opens a stalled channel on which a table, two writes' data and many responses are held up.
fn clog(t: &Target, login: &Login) -> Result<(Channel, [Buffer; 2])> {
    let (source, sink) = (t.source(&fresh(64 << 10))?, t.sink(&[256, 256])?);
    let write = |block| {
        t.command(scsi::write(block, source.size()))
            .data_out(source.direct())
    };
    // This leaves srpt_rs one buffer, so it fetches one write as that arrives, and the other later.
    let (mut channel, _) = t.open_stalled_after(login, Some(&write(1)))?;
    let read = |carried| {
        t.command(scsi::read(0, BLOCK))
            .data_in(sink.indirect(carried))
    };
    channel.submit(&write(0))?;
    channel.submit(&write(0))?;
    channel.submit(&read(0))?;
    while channel.credits > 1 {
        channel.submit(&read(2))?;
    }
    ensure!(channel.link.flush()?, "the commands were not delivered");
    Ok((channel, [source, sink]))
}

/// Another initiator is served meanwhile, and in the end the channel is closed.
fn never_receives(t: &Target) -> Result<()> {
    t.open()?;
    let mut stranger = t.open_with(&t.stranger())?;
    let start = Instant::now();
    let (mut channel, _buffers) = clog(t, &t.login())?;
    let data = t.prime(&mut stranger, t.lun, BLOCK)?;
    ensure!(
        channel.link.disconnected(*STALL_LIMITS.end())?,
        "the channel was never closed"
    );
    let taken = start.elapsed();
    println!("# closed after {:.1} s", taken.as_secs_f32());
    ensure!(taken >= *STALL_LIMITS.start(), "that is too soon");
    t.stored(&mut stranger, t.lun, &data)?;
    drop(stranger);
    t.admin().idle(t.options.patience)
}

fn silent_mid_transfer(t: &Target) -> Result<()> {
    let old = t.prime(&mut t.open()?, t.lun, BLOCK)?;
    let (channel, _buffers) = clog(t, &t.login())?;
    let start = Instant::now();
    channel.link.fall_silent()?;
    t.admin().idle(*STALL_LIMITS.end())?;
    println!("# released after {:.1} s", start.elapsed().as_secs_f32());
    t.stored(&mut t.open()?, t.lun, &old)
}

/// The target hands out no key. These are all the keys that it has, and some guesses.
fn rdma_at_the_target(t: &Target, operation: Remote) -> Result<()> {
    const GUESSES: [u32; 3] = [0, 0x100, 0x200];
    // On iWARP the target registers regions as it writes, and they last as long as the channel.
    let mut bystander = t.open_with(&t.sibling())?;
    t.prime(&mut bystander, t.lun, 64 << 10)?;
    // An adapter knows memory by its DMA address, and the soft devices by the kernel's.
    let address = match t.device.is_infiniband() {
        true => 0x100_0000,
        false => 0xffff_8880_0100_0000,
    };
    let keys = t.admin().run("keys")?;
    let keys = keys.split_whitespace().map(str::parse);
    let keys = keys.collect::<Result<Vec<u32>, _>>()?;
    ensure!(!keys.is_empty(), "the target's keys are not known");
    for key in keys.into_iter().chain(GUESSES) {
        let mut channel = t.open_with(&t.sibling())?;
        channel.link.touch(operation, address, key)?;
        // A refusal breaks the connection. Success would leave it up.
        channel.poll(channel.patience)?;
        // iWARP completes a write once it is sent, so there the refusal has no status.
        ensure!(
            !channel.link.is_usable() && (t.device.is_iwarp() || channel.link.was_denied_access()),
            "{operation:?} with key {key:x}h was not refused: {}",
            channel.link.state()
        );
    }
    t.works(&mut bystander)
}

/// Each has a new identifier. The caller watches memory and the log.
fn refused_logins(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for round in 0..t.options.rounds {
        let login = Login::new(fastrand::u128(..), t.options.target);
        match round % 4 {
            0 => t.refuses(&Login { target: 0, ..login }, reject::NO_NEXUS),
            _ => t.refuses(&login, reject::CHANNEL_LIMIT),
        }?;
    }
    channel.settle(t.lun)
}

/// Each login throws out a channel that has just been given commands.
fn rapid_relogin(t: &Target) -> Result<()> {
    let buffer = t.sink(&[2048, 2048])?;
    let mut previous = t.open()?;
    for round in 0..t.options.rounds.div_ceil(3) {
        for carried in 0..round % 3 {
            let read = t.command(scsi::read(0, 4096));
            previous.submit(&read.data_in(buffer.indirect(2 * carried)))?;
        }
        previous = t
            .connect(&t.login())
            .with_context(|| format!("login {round}"))?;
    }
    t.works(&mut previous)?;
    drop(previous);
    t.admin().idle(t.options.patience)
}

/// A write that a closed channel left in the backend must not land on top of a newer one.
fn relogin_over_a_write(t: &Target) -> Result<()> {
    let (mut old, lun) = (t.open()?, t.slow_lun());
    old.ready(lun)?;
    let data = fresh(BLOCK);
    let (stale, current) = (t.source(&fresh(BLOCK))?, t.source(&data)?);
    let write =
        |buffer: &Buffer| Command::new(lun, scsi::write(0, BLOCK)).data_out(buffer.direct());
    let start = Instant::now();
    old.submit(&write(&stale))?;
    old.quiet(MOMENT / 2)?;

    let mut channel = t.connect(&t.login())?;
    let newer = channel.submit(&write(&current))?;
    old.link.disconnected(MOMENT / 2)?;
    channel.response(newer)?.good()?;
    let (both, start) = (start.elapsed(), Instant::now());
    t.stored(&mut channel, lun, &data)?;
    // The read takes as long as one write, and so would two writes that ran side by side.
    let one = start.elapsed();
    ensure!(both > one * 3 / 2, "the new write did not have to wait");
    Ok(())
}

/// One channel is clogged, one is silent, and one has a task in the backend. None of them answers
/// the disconnection.
fn teardown(t: &Target, action: &str, undo: &str) -> Result<()> {
    let mut busy = t.open()?;
    busy.ready(t.slow_lun())?;
    let _clogged = clog(t, &t.sibling())?;
    let (silent, _buffers) = clog(t, &t.sibling())?;
    silent.link.fall_silent()?;
    let _read = t.start_slow_read(&mut busy)?;

    let start = Instant::now();
    let undo = t.admin().change(action, undo)?;
    t.admin().idle(TEARDOWN_LIMIT)?;
    let taken = start.elapsed();
    println!("# '{action}' took {:.1} s", taken.as_secs_f32());
    ensure!(taken < TEARDOWN_LIMIT, "that is over {TEARDOWN_LIMIT:?}");
    drop(undo);
    t.works(&mut t.open()?)
}
