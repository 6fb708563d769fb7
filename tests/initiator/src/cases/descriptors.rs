// SPDX-License-Identifier: GPL-2.0

//! Direct and indirect data buffer descriptors (5.4, T10/01-230r2 and the proposal before it).

use super::{case, Case, ADMIN, ANY, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{Data, Residual, Segment};
use crate::rdma::{Access, Region};
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use anyhow::{ensure, Context, Result};

pub const CASES: &[Case] = &[
    case("5.4.2.3/count-ignored", ANY, no_descriptor),
    case("5.4.2.4/direct", WRITE, direct),
    case("5.4.2.4/count-ignored", WRITE, direct_with_count),
    case("5.4.2.5/whole-list", WRITE, whole_list),
    case("5.4.2.5/figure-5", WRITE, |t| figure(t, 0, 20)),
    case("5.4.2.5/figure-6", WRITE, |t| figure(t, 2, 52)),
    case("5.4.2.5/one-segment", WRITE, one_segment),
    case("5.4.2.5/empty-segments", WRITE, empty_segments),
    case("5.4.2.5/any-lengths", WRITE, any_lengths),
    case("5.4.2.5/several-regions", WRITE, several_regions),
    case("5.4.2.5/4095-segments", WRITE, longest_list),
    case("5.4.2.5/many-tables-at-once", WRITE, many_tables),
    case("5.4.2.5/tables-counted", ADMIN, tables_counted),
    case("5.4.2.5/count-in-the-other-field", WRITE, swapped_count),
];

/// Writes and reads through segments of `lengths`. Each is checked by a plain transfer.
pub fn both_ways(
    t: &Target,
    channel: &mut Channel,
    lengths: &[usize],
    describe: impl Fn(&Buffer) -> Data,
) -> Result<()> {
    let data = fresh(lengths.iter().sum());
    let source = Buffer::source(&t.device, lengths, &data)?;
    let write = t.command(scsi::write(0, data.len()));
    let response = channel.run(&write.data_out(describe(&source)));
    response.and_then(|r| r.good()).context("writing")?;
    t.stored(channel, t.lun, &data)?;

    let sink = t.sink(lengths)?;
    let read = t.command(scsi::read(0, data.len()));
    let response = channel.run(&read.data_in(describe(&sink)));
    response.and_then(|r| r.good()).context("reading")?;
    sink.holds(&data)
}

fn no_descriptor(t: &Target) -> Result<()> {
    let nothing = Data {
        count: 0xff,
        ..Data::default()
    };
    let probe = t.command(scsi::test_unit_ready());
    let probe = probe.data_out(nothing.clone()).data_in(nothing);
    t.open()?.run(&probe)?.good()
}

fn direct(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for len in [BLOCK, 4096, 4096 + BLOCK, (1 << 20) + BLOCK] {
        both_ways(t, &mut channel, &[len], Buffer::direct)?;
    }
    channel.settle(t.lun)
}

fn direct_with_count(t: &Target) -> Result<()> {
    both_ways(t, &mut t.open()?, &[BLOCK], |buffer| Data {
        count: 0xff,
        ..buffer.direct()
    })
}

fn whole_list(t: &Target) -> Result<()> {
    both_ways(t, &mut t.open()?, &[4096, 512, 3584], |b| b.indirect(3))
}

/// The worked examples: three segments, of which the IU carries none or two.
fn figure(t: &Target, carried: usize, descriptor_len: usize) -> Result<()> {
    both_ways(t, &mut t.open()?, &[1024, 4096, 512], |buffer| {
        let descriptor = buffer.indirect(carried);
        assert_eq!(
            (descriptor.bytes.len(), buffer.table().len),
            (descriptor_len, 48)
        );
        descriptor
    })
}

fn one_segment(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    [1, 0].into_iter().try_for_each(|carried| {
        both_ways(t, &mut channel, &[BLOCK, 0], |buffer| {
            let table = Segment {
                len: 16,
                ..buffer.table()
            };
            Data::indirect(table, BLOCK as u32, &buffer.segments[..carried])
        })
    })
}

fn empty_segments(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let lengths = [0, 0, 512, 0, 1000, 0, 0, 536, 0];
    for carried in [lengths.len(), 2, 0] {
        both_ways(t, &mut channel, &lengths, |buffer| buffer.indirect(carried))?;
    }
    // A buffer with nothing but empty segments suits a transfer of no blocks.
    let empty = t.sink(&[0, 0])?;
    let read = t.command(scsi::read(0, 0));
    channel.run(&read.data_in(empty.indirect(0)))?.good()
}

fn any_lengths(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let lengths = [1, 2, 3, 4095, 4097, 511, 513, 7, 8191, 1, 65537, 498];
    for carried in [lengths.len(), 5] {
        both_ways(t, &mut channel, &lengths, |buffer| buffer.indirect(carried))?;
    }
    Ok(())
}

fn several_regions(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let data = t.prime(&mut channel, t.lun, 3 * BLOCK)?;
    let parts = [t.sink(&[700])?, t.sink(&[700])?, t.sink(&[136])?];
    let entries = parts.each_ref().map(|part| part.segments[0]);
    let region = Region::new(&t.device, 48, Access::Read)?;
    region.write(0, &Segment::list(&entries));
    let table = Segment {
        address: region.address(),
        key: region.remote_key(),
        len: 48,
    };
    let descriptor = Data::indirect(table, data.len() as u32, &entries);
    let read = t.command(scsi::read(0, data.len()));
    channel.run(&read.data_in(descriptor))?.good()?;
    let mut pairs = parts.iter().zip(data.chunks(700));
    pairs.try_for_each(|(part, data)| part.holds(data))
}

fn longest_list(t: &Target) -> Result<()> {
    let mut lengths = vec![15; 4095];
    lengths[2000] += (64 << 10) - 15 * 4095;
    both_ways(t, &mut t.open()?, &lengths, |buffer| buffer.indirect(12))
}

/// Tables that are fetched at the same time must not be mixed up.
fn many_tables(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let count = channel.credits.min(32) as usize;
    let data = t.prime(&mut channel, t.lun, count * BLOCK)?;
    let buffers = (0..count).map(|n| t.sink(&[n + 1, 100, BLOCK - 101 - n]));
    let buffers = buffers.collect::<Result<Vec<_>>>()?;
    let mut tags = Vec::new();
    for (lba, buffer) in buffers.iter().enumerate() {
        let read = t.command(scsi::read(lba, BLOCK));
        tags.push(channel.submit(&read.data_in(buffer.indirect(0)))?);
    }
    for (n, response) in channel.responses(&tags)?.iter().enumerate() {
        response.good()?;
        buffers[n].holds(&data[n * BLOCK..][..BLOCK])?;
    }
    channel.settle(t.lun)
}

/// Choice: a table is fetched only if the IU lacks part of it, and each fetch is counted.
fn tables_counted(t: &Target) -> Result<()> {
    // The counter is a sum over all channels, and that of an earlier case may still be closing.
    t.admin().idle(t.options.patience)?;
    let mut channel = t.open()?;
    let before = t.admin().number("counter tables")?;
    for carried in [3, 2, 0] {
        let buffer = t.sink(&[10, 20, 100])?;
        let inquiry = t.command(scsi::inquiry(36));
        let response = channel.run(&inquiry.data_in(buffer.indirect(carried)))?;
        response.good_with(Residual::None, Residual::Under(94))?;
    }
    let fetched = t.admin().number("counter tables")? - before;
    ensure!(fetched == 2, "{fetched} tables were counted, not 2");
    Ok(())
}

/// Choice: some old initiators do this in one-way commands, and targets put up with it.
fn swapped_count(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let data = fresh(BLOCK);
    let source = Buffer::source(&t.device, &[500, 12], &data)?;
    let sink = t.sink(&[12, 500])?;
    let write = t
        .command(scsi::write(0, BLOCK))
        .data_out(source.indirect(2));
    let read = t.command(scsi::read(0, BLOCK)).data_in(sink.indirect(2));
    for mut command in [write, read] {
        std::mem::swap(&mut command.data_out.count, &mut command.data_in.count);
        channel.run(&command)?.good()?;
    }
    sink.holds(&data)
}
