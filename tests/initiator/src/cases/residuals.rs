// SPDX-License-Identifier: GPL-2.0

//! Buffers that are longer or shorter than the command needs (6.9).

use super::commands::MISSING_LUN;
use super::{case, Case, ANY, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::iu::Residual::{None, Over, Under};
use crate::iu::{Command, Data, Segment};
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use anyhow::{ensure, Result};

pub const CASES: &[Case] = &[
    case("6.9/data-in-underflow", WRITE, data_in_underflow),
    case("6.9/data-in-overflow", WRITE, data_in_overflow),
    case("6.9/data-in-without-a-buffer", ANY, no_data_in_buffer),
    case("6.9/inquiry-residuals", ANY, inquiry),
    case("6.9/data-out-underflow", WRITE, data_out_underflow),
    case("6.9/data-out-overflow", WRITE, data_out_overflow),
    case("6.9/buffer-not-needed", ANY, buffer_not_needed),
    case("6.9/failed-read", ANY, failed_read),
    case("6.9/failed-write", WRITE, failed_write),
    case("6.9/data-out-surplus-unread", WRITE, surplus_unread),
];

fn data_in_underflow(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let data = t.prime(&mut channel, t.lun, 2 * BLOCK)?;
    let (direct, indirect) = (t.sink(&[1025])?, t.sink(&[1000, 1000, 70_000])?);
    for (buffer, descriptor) in [
        (&direct, direct.direct()),
        (&indirect, indirect.indirect(3)),
    ] {
        let response = channel.run(&t.command(scsi::read(0, data.len())).data_in(descriptor))?;
        response.good_with(None, Under(buffer.size() - data.len()))?;
        buffer.holds(&data)?;
    }
    Ok(())
}

/// Choice: the status is GOOD, and the buffer gets what fits.
fn data_in_overflow(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let data = t.prime(&mut channel, t.lun, 16 * BLOCK)?;
    for lengths in [[BLOCK, BLOCK], [1, 699], [4096, 4095]] {
        let buffer = t.sink(&lengths)?;
        let read = t.command(scsi::read(0, data.len()));
        let response = channel.run(&read.data_in(buffer.indirect(2)))?;
        response.good_with(None, Over(data.len() - buffer.size()))?;
        buffer.holds(&data[..buffer.size()])?;
    }
    Ok(())
}

/// Either the command fails, or all of its data is reported as overflow.
fn no_data_in_buffer(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for (cdb, len) in [(scsi::read(0, BLOCK), BLOCK), (scsi::inquiry(36), 36)] {
        let response = channel.run(&t.command(cdb))?;
        if response.illegal_request().is_err() {
            response.good_with(None, Over(len))?;
        }
    }
    channel.settle(t.lun)
}

/// The length is the least of the data's, the allocation length and the buffer's.
fn inquiry(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let data = t.fetch(&mut channel, t.command(scsi::inquiry(255)), 255)?;
    let whole = data.len();
    ensure!(
        whole >= 36 && whole == usize::from(data[4]) + 5,
        "the residual leaves {whole} bytes, which is not the length of the INQUIRY data"
    );
    let shapes = [
        (36, 36, 36, None),
        (36, 100, 36, Under(64)),
        (255, 300, whole, Under(300 - whole)),
        (36, 20, 20, Over(16)),
        (0, 36, 0, Under(36)),
    ];
    for (allocation, size, sent, residual) in shapes {
        let buffer = t.sink(&[size])?;
        let command = t.command(scsi::inquiry(allocation));
        channel
            .run(&command.data_in(buffer.direct()))?
            .good_with(None, residual)?;
        buffer.holds(&data[..sent])?;
    }
    Ok(())
}

/// Choice: the write is done.
fn data_out_underflow(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let mut wanted = t.prime(&mut channel, t.lun, 8 * BLOCK)?;
    for lengths in [[512, 513], [1000, 3096]] {
        let data = fresh(lengths.iter().sum());
        let buffer = Buffer::source(&t.device, &lengths, &data)?;
        let write = t.command(scsi::write(0, 2 * BLOCK));
        let response = channel.run(&write.data_out(buffer.indirect(2)))?;
        response.good_with(Under(data.len() - 2 * BLOCK), None)?;
        wanted[..2 * BLOCK].copy_from_slice(&data[..2 * BLOCK]);
        t.stored(&mut channel, t.lun, &wanted)?;
    }
    Ok(())
}

/// Choice: the write fails and nothing is stored.
fn data_out_overflow(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let old = t.prime(&mut channel, t.lun, 16 * BLOCK)?;
    for len in [1, BLOCK, old.len() - 1] {
        let buffer = t.source(&fresh(len))?;
        let write = t.command(scsi::write(0, old.len()));
        let response = channel.run(&write.data_out(buffer.direct()))?;
        response.illegal_request()?;
        response.residuals(Over(old.len() - len), None)?;
        t.stored(&mut channel, t.lun, &old)?;
    }
    Ok(())
}

fn buffer_not_needed(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let (sink, source) = (t.sink(&[100])?, t.source(&[0; 200])?);
    let probe = || t.command(scsi::test_unit_ready());
    let response = channel.run(&probe().data_in(sink.direct()))?;
    response.good_with(None, Under(100))?;
    let response = channel.run(&probe().data_out(source.direct()))?;
    response.good_with(Under(200), None)?;
    sink.untouched()
}

/// Nothing was transferred, so the residual is the whole buffer.
fn failed_read(t: &Target) -> Result<()> {
    let buffer = t.sink(&[BLOCK])?;
    let beyond_the_end = t.command(scsi::read_16(1 << 60, BLOCK));
    let response = t.open()?.run(&beyond_the_end.data_in(buffer.direct()))?;
    response.illegal_request()?;
    buffer.untouched()?;
    response.residuals(None, Under(BLOCK))
}

/// Each follows a good write of the same shape, after which a target may fetch the data early.
fn failed_write(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let buffer = t.source(&fresh(BLOCK))?;
    for (lun, lba) in [(t.lun, u32::MAX as usize), (MISSING_LUN, 0)] {
        let old = t.prime(&mut channel, t.lun, BLOCK)?;
        let write = Command::new(lun, scsi::write(lba, BLOCK));
        let response = channel.run(&write.data_out(buffer.direct()))?;
        response.illegal_request()?;
        response.residuals(Under(BLOCK), None)?;
        t.stored(&mut channel, t.lun, &old)?;
    }
    channel.settle(t.lun)
}

/// The descriptor runs far past its memory, so reading more than the data would end the channel.
fn surplus_unread(t: &Target) -> Result<()> {
    const OFFERED: usize = 128 * BLOCK;
    let mut channel = t.open()?;
    t.prime(&mut channel, t.lun, OFFERED)?;
    let data = fresh(BLOCK);
    let buffer = t.source(&data)?;
    let overstated = Data::direct(Segment {
        len: OFFERED as u32,
        ..buffer.segments[0]
    });
    let response = channel.run(&t.command(scsi::write(0, BLOCK)).data_out(overstated))?;
    response.good_with(Under(OFFERED - BLOCK), None)?;
    t.stored(&mut channel, t.lun, &data)
}
