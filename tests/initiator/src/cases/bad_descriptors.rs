// SPDX-License-Identifier: GPL-2.0

//! Descriptors and lengths that lie. The answers expected are those of srpt_rs.

use super::descriptors::both_ways;
use super::immediate::{negotiate, write_inline};
use super::{case, Case, ADMIN, ANY, NOT_IWARP, WRITE};
use crate::buffer::{fresh, Buffer, GUARD};
use crate::channel::Channel;
use crate::iu::{self, logout, Data, Immediate, Residual, Segment};
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use crate::wire::{get, hex, is_zero};
use anyhow::{ensure, Context, Result};
use std::time::{Duration, Instant};

pub const CASES: &[Case] = &[
    case("hostile/table-length", WRITE, table_length),
    case("hostile/total-length", WRITE, total_length),
    case("hostile/sum-past-32-bits", WRITE, sum_past_32_bits),
    case("hostile/address-wraps", WRITE, address_wraps),
    case("hostile/wrong-direction", WRITE, wrong_direction),
    case("hostile/descriptor-loop", WRITE, descriptor_loop),
    case("hostile/immediate-lengths", WRITE, immediate_lengths),
    case("hostile/immediate-not-negotiated", WRITE, not_negotiated),
    case("hostile/no-disclosure", WRITE, no_disclosure),
    case("hostile/short-write-stores-nothing", WRITE, short_write),
    case("hostile/bad-key", WRITE | ADMIN, bad_key),
    case("hostile/table-replaced", NOT_IWARP, table_replaced),
    case("hostile/table-changing", ANY, table_changing),
];

/// Requires a write and a read to fail under what `describe` makes of a two-block buffer.
fn refused(t: &Target, channel: &mut Channel, describe: impl Fn(&Buffer) -> Data) -> Result<()> {
    const LENGTHS: [usize; 3] = [BLOCK, 256, 256];
    let old = t.prime(channel, t.lun, 2 * BLOCK)?;
    let source = Buffer::source(&t.device, &LENGTHS, &fresh(old.len()))?;
    let sink = t.sink(&LENGTHS)?;
    let write = t
        .command(scsi::write(0, old.len()))
        .data_out(describe(&source));
    let read = t.command(scsi::read(0, old.len())).data_in(describe(&sink));
    for command in [write, read] {
        let context = || format!("after {}", hex(&command.encode(0)));
        let response = channel.run(&command).with_context(context)?;
        response.illegal_request().with_context(context)?;
    }
    sink.untouched()?;
    t.stored(channel, t.lun, &old)?;
    channel.settle(t.lun)
}

fn table_length(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let shapes = [
        (32, 3),
        (0, 3),
        (0, 0),
        (47, 2),
        (49, 3),
        (0xffff_fff0, 3),
        (u32::MAX, 0),
    ];
    shapes.into_iter().try_for_each(|(len, carried)| {
        refused(t, &mut channel, |buffer| {
            let table = Segment {
                len,
                ..buffer.table()
            };
            Data::indirect(table, 1024, &buffer.segments[..carried])
        })
    })
}

fn total_length(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let shapes = [
        (1023, 3),
        (1025, 3),
        (0, 3),
        (u32::MAX, 3),
        (1025, 0),
        (2048, 1),
    ];
    shapes.into_iter().try_for_each(|(total, carried)| {
        refused(t, &mut channel, |buffer| {
            Data::indirect(buffer.table(), total, &buffer.segments[..carried])
        })
    })
}

/// The sum, cut to 32 bits, equals the total.
fn sum_past_32_bits(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    [3, 0].into_iter().try_for_each(|carried| {
        refused(t, &mut channel, |buffer| {
            let mut entries = buffer.segments.clone();
            entries[1].len += 1 << 31;
            entries[2].len += 1 << 31;
            buffer.store_table(&entries);
            Data::indirect(buffer.table(), 1024, &entries[..carried])
        })
    })
}

fn address_wraps(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let wrapping = |segment| Segment {
        address: u64::MAX - 7,
        ..segment
    };
    refused(t, &mut channel, |buffer| {
        Data::direct(wrapping(Segment {
            len: 1024,
            ..buffer.segments[0]
        }))
    })?;
    refused(t, &mut channel, |buffer| {
        Data::indirect(wrapping(buffer.table()), 1024, &[])
    })?;
    refused(t, &mut channel, |buffer| {
        let mut entries = buffer.segments.clone();
        entries[2] = wrapping(entries[2]);
        buffer.store_table(&entries);
        buffer.indirect(0)
    })
}

/// A WRITE with only a data-in buffer would store whatever the target's own buffer held.
fn wrong_direction(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let old = t.prime(&mut channel, t.lun, BLOCK)?;
    let (source, sink) = (t.source(&fresh(BLOCK))?, t.sink(&[BLOCK])?);
    let commands = [
        t.command(scsi::write(0, BLOCK)).data_in(sink.direct()),
        t.command(scsi::write(0, BLOCK)),
        t.command(scsi::read(0, BLOCK)).data_out(source.direct()),
        t.command(scsi::inquiry(BLOCK)).data_out(source.direct()),
    ];
    for command in commands {
        let context = || format!("after {}", hex(&command.encode(0)));
        channel
            .run(&command)?
            .illegal_request()
            .with_context(context)?;
    }
    sink.untouched()?;
    t.stored(&mut channel, t.lun, &old)
}

/// Counts around the most that an IU can carry, right and wrong. The caller watches memory.
fn descriptor_loop(t: &Target) -> Result<()> {
    let mut channel = t.open_with(&t.login().with_iu_length(8260))?;
    for count in [255, 256, 257, 510] {
        // Mostly empty, so that the time goes to the lists and not to the transfers.
        let mut lengths = vec![0; count];
        for index in [0, 253, 254, count - 1] {
            lengths[index] += BLOCK / 4;
        }
        both_ways(t, &mut channel, &lengths, |buffer| buffer.indirect(255))?;
        let buffer = t.sink(&lengths)?;
        let read = |descriptor| t.command(scsi::read(0, BLOCK)).data_in(descriptor);
        let right = read(buffer.indirect(255));
        let wrong = read(Data::indirect(buffer.table(), 513, &buffer.segments[..255]));
        for _ in 0..t.options.rounds {
            let tags = [channel.submit(&right)?, channel.submit(&wrong)?];
            let responses = channel.responses(&tags)?;
            responses[0].good()?;
            responses[1].illegal_request()?;
        }
    }
    channel.settle(t.lun)
}

fn immediate_lengths(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Shipped(68))?;
    write_inline(t, &mut channel, 68, 8192)?;
    let old = t.prime(&mut channel, t.lun, BLOCK)?;
    let write = |len, claimed| {
        t.command(scsi::write(0, len))
            .data_out(Data::immediate(claimed))
    };
    channel.run(&write(0, 0).payload(68, &[]))?.good()?;
    let response = channel.run(&write(BLOCK, 0).payload(68, &fresh(BLOCK)))?;
    response.illegal_request()?;
    response.residuals(Residual::Over(BLOCK), Residual::None)?;

    let lies = [
        write(BLOCK, BLOCK as u32).payload(68, &fresh(BLOCK - 1)),
        write(BLOCK, BLOCK as u32 + 1).payload(68, &fresh(BLOCK)),
        write(BLOCK, u32::MAX).payload(68, &fresh(BLOCK)),
        write(BLOCK, u32::MAX - 67).payload(68, &fresh(BLOCK)),
        write(BLOCK, BLOCK as u32),
    ];
    for command in lies {
        channel.submit(&command)?;
        channel.logged_out(logout::BAD_LENGTH)?;
        channel = negotiate(t, Immediate::Shipped(68))?;
    }
    t.stored(&mut channel, t.lun, &old)
}

fn not_negotiated(t: &Target) -> Result<()> {
    let mut channel = t.open_with(&t.login().with_iu_length(8260))?;
    let old = t.prime(&mut channel, t.lun, BLOCK)?;
    let write = t.command(scsi::write(0, BLOCK)).payload(68, &fresh(BLOCK));
    // In the form of 2003, the data is mere padding.
    channel.run(&write)?.illegal_request()?;
    channel.submit(&write.data_out(Data::immediate(BLOCK as u32)))?;
    channel.logged_out(logout::DATA_OUT_FORMAT)?;
    t.stored(&mut t.open()?, t.lun, &old)
}

/// Fills the target's recently freed buffers with bytes that are not zero.
fn soil(t: &Target, channel: &mut Channel) -> Result<()> {
    let buffer = t.source(&[0xdb; 64 << 10])?;
    let write = t.command(scsi::write(1024, buffer.size()));
    channel.run(&write.data_out(buffer.direct()))?.good()
}

/// After a command's own data, a large buffer holds nothing but zeros, up to the residual.
fn no_disclosure(t: &Target) -> Result<()> {
    const SIZE: usize = 0xffff;
    let mut channel = t.open()?;
    let block = t.prime(&mut channel, t.lun, BLOCK)?;
    soil(t, &mut channel)?;
    let read = t.fetch(&mut channel, t.command(scsi::read(0, BLOCK)), SIZE)?;
    ensure!(read == block, "READ gave {}", hex(&read));

    // Each with the offset and width of its length field, and the bytes that this leaves out.
    let commands = [
        (scsi::inquiry(SIZE), 4, 1, 5),
        (scsi::inquiry_page(0x83, SIZE), 2, 2, 4),
        (scsi::mode_sense_10(0x3f, SIZE), 0, 2, 2),
        (scsi::report_luns(SIZE), 0, 4, 8),
        (scsi::request_sense(255), 7, 1, 8),
        (scsi::read_capacity_16(SIZE), 0, 0, 32),
        // PERSISTENT RESERVE IN and REPORT TARGET PORT GROUPS.
        (vec![0x5e, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0], 4, 4, 8),
        (
            vec![0xa3, 0x0a, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 0, 0],
            0,
            4,
            4,
        ),
    ];
    for (cdb, offset, width, header) in commands {
        soil(t, &mut channel)?;
        let name = hex(&cdb);
        let data = t
            .fetch(&mut channel, t.command(cdb), SIZE)
            .context(name.clone())?;
        ensure!(data.len() >= header, "{name} gave {}", hex(&data));
        let rest = data.get(header + get(&data, offset, width) as usize..);
        ensure!(
            rest.is_some_and(is_zero),
            "{name} gave stale bytes or too few"
        );
    }
    Ok(())
}

/// However the data falls short, the rest does not come from the target's memory.
fn short_write(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Shipped(68))?;
    let old = t.prime(&mut channel, t.lun, 16 * BLOCK)?;
    let data = [GUARD; 100];
    let (direct, indirect) = (
        t.source(&data)?,
        Buffer::source(&t.device, &[50, 50], &data)?,
    );
    for cdb in [scsi::write(0, old.len()), scsi::write_same_32(0, old.len())] {
        let write = || t.command(cdb.clone());
        let commands = [
            write().data_out(direct.direct()),
            write().data_out(indirect.indirect(0)),
            write().data_out(Data::immediate(100)).payload(68, &data),
        ];
        for command in commands {
            soil(t, &mut channel)?;
            channel.run(&command)?.illegal_request()?;
            t.stored(&mut channel, t.lun, &old)?;
        }
    }
    Ok(())
}

/// The RDMA operation fails, which ends the channel. No success is claimed and nothing is stored.
fn bad_key(t: &Target) -> Result<()> {
    let old = t.prime(&mut t.open()?, t.lun, BLOCK)?;
    let (source, sink) = (t.source(&fresh(BLOCK))?, t.sink(&[256, 256])?);
    let spoil = |segment: Segment| Segment {
        key: segment.key ^ 0x00ff_ff00,
        ..segment
    };
    let read = || t.command(scsi::read(0, BLOCK));
    let write = || t.command(scsi::write(0, BLOCK));
    let commands = [
        write().data_out(Data::direct(spoil(source.segments[0]))),
        read().data_in(Data::direct(spoil(source.segments[0]))),
        read().data_in(Data::indirect(spoil(sink.table()), BLOCK as u32, &[])),
        // A good key, for a region that may not be written.
        read().data_in(source.direct()),
    ];
    for command in commands {
        let mut channel = t.open()?;
        channel.submit(&command)?;
        while let Some(iu) = channel.poll(t.options.patience)? {
            let success = iu[0] == iu::RSP && iu::Response::parse(iu)?.succeeded();
            ensure!(!success, "the command succeeded");
        }
        let closed = channel.link.disconnected(t.options.patience)?;
        ensure!(
            closed,
            "the channel stayed after {}",
            hex(&command.encode(0))
        );
    }
    sink.untouched()?;
    t.admin().idle(t.options.patience)?;
    t.stored(&mut t.open()?, t.lun, &old)
}

/// The table grows after the command has arrived, and before the target can read it.
fn table_replaced(t: &Target) -> Result<()> {
    t.open()?;
    let (mut channel, plug) = t.open_stalled(&t.login())?;
    let buffer = t.sink(&[256, 128, 128])?;
    let tag = channel.submit(&t.command(scsi::read(0, BLOCK)).data_in(buffer.indirect(1)))?;
    channel.quiet(MOMENT)?;
    let mut entries = buffer.segments.clone();
    entries.iter_mut().for_each(|entry| entry.len += 100);
    buffer.store_table(&entries);
    channel.link.start_receiving()?;
    channel.response(plug)?.good()?;
    channel.response(tag)?.illegal_request()?;
    buffer.untouched()?;
    channel.settle(t.lun)
}

/// One length flips between right and wrong. The target must act on one reading of it.
fn table_changing(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let read = || t.command(scsi::read(0, BLOCK));
    let data = t.fetch(&mut channel, read(), BLOCK)?;
    let mut accepted = 0;
    for round in 0..t.options.rounds {
        let buffer = t.sink(&[100, 100, 312])?;
        let mut tables = [buffer.segments.clone(), buffer.segments.clone()];
        tables[1][0].len += 100;
        buffer.store_table(&tables[round % 2]);
        channel.submit(&read().data_in(buffer.indirect(0)))?;
        let start = Instant::now();
        let response = loop {
            if let Some(iu) = channel.poll(Duration::ZERO)? {
                break iu::Response::parse(iu)?;
            }
            ensure!(
                start.elapsed() < channel.patience,
                "no response: {}",
                channel.link.state()
            );
            buffer.store_table(&tables[fastrand::usize(..2)]);
        };
        if response.succeeded() {
            accepted += 1;
            buffer.holds(&data)?;
        } else {
            response.illegal_request()?;
            buffer.untouched()?;
        }
    }
    println!(
        "# {accepted} of {} tables were read while right",
        t.options.rounds
    );
    channel.settle(t.lun)
}
