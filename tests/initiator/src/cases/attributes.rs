// SPDX-License-Identifier: GPL-2.0

//! Task attributes (6.8, table 21).

use super::{case, Case, ANY, SLOW, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{attribute::*, function, Command, Response};
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use anyhow::{Context, Result};

pub const CASES: &[Case] = &[
    case("6.8/reserved-attribute", ANY, reserved),
    case("6.8/aca-attribute", ANY, aca),
    case("6.8/simple-overtakes", SLOW, simple),
    case("6.8/ordered-waits", SLOW, ordered),
    case("6.8/ordered-after-fetches", WRITE, ordered_after_fetches),
    case("6.8/ordered-before-writes", WRITE | SLOW, before_writes),
    case("6.8/head-of-queue", SLOW, head_of_queue),
    case("6.8/ordered-after-a-failure", ANY, ordered_after_a_failure),
    case("6.8/ordered-after-an-abort", SLOW, ordered_after_an_abort),
];

pub fn probe(lun: u8, attribute: u8) -> Command {
    Command::new(lun, scsi::test_unit_ready()).attribute(attribute)
}

/// Choice: the error is REQUEST FIELDS INVALID.
fn reserved(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for attribute in [3, 5, 6, 7] {
        let buffer = t.sink(&[BLOCK])?;
        let read = t.command(scsi::read(0, BLOCK)).attribute(attribute);
        let response = channel.run(&read.data_in(buffer.direct()))?;
        response.has_code(Response::FIELDS_INVALID)?;
        response.well_formed()?;
        buffer.untouched()?;
    }
    channel.settle(t.lun)
}

/// SAM makes this an error while there is no ACA condition.
fn aca(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    channel.run(&probe(t.lun, ACA))?.illegal_request()?;
    channel.settle(t.lun)
}

/// Sends a slow read and then probes with `attributes`. They must finish in `order`, in which the
/// read is 0.
fn finish_in_order(t: &Target, attributes: &[u8], order: &[usize]) -> Result<()> {
    let mut channel = t.open()?;
    channel.ready(t.slow_lun())?;
    let (read, _buffer) = t.start_slow_read(&mut channel)?;
    let mut tags = vec![read];
    for &attribute in attributes {
        tags.push(channel.submit(&probe(t.slow_lun(), attribute))?);
    }
    for &index in order {
        channel.response(tags[index])?.good()?;
    }
    channel.settle(t.lun)
}

fn simple(t: &Target) -> Result<()> {
    finish_in_order(t, &[SIMPLE], &[1, 0])
}

fn ordered(t: &Target) -> Result<()> {
    finish_in_order(t, &[ORDERED, SIMPLE, ORDERED], &[0, 1, 2, 3])
}

fn head_of_queue(t: &Target) -> Result<()> {
    finish_in_order(t, &[ORDERED, HEAD_OF_QUEUE], &[2, 0, 1])
}

/// An ORDERED read follows a write whose table and data have yet to be fetched, and precedes the
/// next write.
fn ordered_after_fetches(t: &Target) -> Result<()> {
    const LEN: usize = 128 * BLOCK;
    let mut channel = t.open()?;
    let (first, second) = (fresh(LEN), fresh(LEN));
    let scattered = Buffer::source(&t.device, &[LEN / 64; 64], &first)?;
    let (sink, plain) = (t.sink(&[LEN])?, t.source(&second)?);
    let write = || t.command(scsi::write(0, LEN));
    let read = t.command(scsi::read(0, LEN)).attribute(ORDERED);
    let tags = [
        channel.submit(&write().data_out(scattered.indirect(0)))?,
        channel.submit(&read.data_in(sink.direct()))?,
        channel.submit(&write().data_out(plain.direct()))?,
    ];
    channel
        .responses(&tags)?
        .iter()
        .try_for_each(Response::good)?;
    sink.holds(&first)?;
    t.stored(&mut channel, t.lun, &second)
}

/// A write waits behind an ORDERED command, waiting or running, however many have gone before it.
fn before_writes(t: &Target) -> Result<()> {
    let (mut channel, lun) = (t.open()?, t.slow_lun());
    channel.ready(lun)?;
    let (source, sink) = (t.source(&fresh(BLOCK))?, t.sink(&[BLOCK])?);
    let write = |lun| Command::new(lun, scsi::write(0, BLOCK)).data_out(source.direct());
    let read = || Command::new(lun, scsi::read(0, BLOCK)).data_in(sink.direct());
    let earlier: Result<Vec<_>> = (0..3).map(|_| channel.submit(&write(lun))).collect();
    channel.responses(&earlier?)?;
    for ahead in [
        vec![read(), probe(lun, ORDERED)],
        vec![read().attribute(ORDERED)],
    ] {
        let tags: Result<Vec<_>> = ahead.iter().map(|c| channel.submit(c)).collect();
        channel.quiet(MOMENT / 4)?;
        // This is beyond the end of the unit, so it would be answered at once if it started.
        let beyond = Command::new(lun, scsi::write(1 << 30, BLOCK)).data_out(source.direct());
        let last = channel.submit(&beyond)?;
        for tag in tags? {
            channel.response(tag)?.good()?;
        }
        channel.response(last)?.illegal_request()?;
    }
    channel.settle(t.lun)
}

pub fn ordered_runs(channel: &mut Channel, lun: u8) -> Result<()> {
    let response = channel.run(&probe(lun, ORDERED));
    response.context("an ORDERED command")?.good()
}

fn ordered_after_a_failure(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for attribute in [SIMPLE, ORDERED, HEAD_OF_QUEUE] {
        let failing = t.command(scsi::unknown()).attribute(attribute);
        channel.run(&failing)?.illegal_request()?;
        ordered_runs(&mut channel, t.lun)?;
    }
    Ok(())
}

/// An aborted task must not count as one that an ORDERED command has to wait for.
fn ordered_after_an_abort(t: &Target) -> Result<()> {
    let (mut channel, lun) = (t.open()?, t.slow_lun());
    channel.ready(lun)?;
    ordered_runs(&mut channel, lun).context("before the abort")?;
    let (read, _buffer) = t.start_slow_read(&mut channel)?;
    let response = channel.run_function(lun, function::ABORT_TASK, read)?;
    response.has_code(Response::COMPLETE)?;
    ordered_runs(&mut channel, lun).context("after the abort")?;
    channel.settle(lun)
}
