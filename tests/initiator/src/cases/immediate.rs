// SPDX-License-Identifier: GPL-2.0

//! Data-out within the SRP_CMD: as initiators ship it, and as proposed for SRP-2 in 2003.

use super::{case, Case, ANY, IB_CM, WRITE};
use crate::buffer::{fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{Data, Immediate, Residual};
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use anyhow::{ensure, Context, Result};

pub const CASES: &[Case] = &[
    case("immediate/only-on-request", ANY, only_on_request),
    case("immediate/as-linux-sends-it", WRITE, like_linux),
    case("immediate/any-offset", WRITE, any_offset),
    case("immediate/impossible-offset", ANY, impossible_offset),
    case("immediate/after-a-long-cdb", WRITE, after_a_long_cdb),
    case("immediate/underflow", WRITE, underflow),
    case("immediate/every-credit", WRITE, every_credit),
    case("immediate-2003/small-write", WRITE | IB_CM, small_write),
    case("immediate-2003/large-write", WRITE | IB_CM, large_write),
];

/// Logs in for IUs of Linux's size, and requires immediate data to be granted.
pub fn negotiate(t: &Target, form: Immediate) -> Result<Channel> {
    let channel = t.open_with(&t.login().with_iu_length(8260).with_immediate(form))?;
    ensure!(channel.accept.immediate, "immediate data was not granted");
    Ok(channel)
}

/// Writes `len` bytes in the shipped form, and reads them back.
pub fn write_inline(t: &Target, channel: &mut Channel, offset: usize, len: usize) -> Result<()> {
    let data = fresh(len);
    let write = t.command(scsi::write(0, len));
    let write = write.data_out(Data::immediate(len as u32));
    channel.run(&write.payload(offset, &data))?.good()?;
    t.stored(channel, t.lun, &data)
}

fn only_on_request(t: &Target) -> Result<()> {
    ensure!(!t.open()?.accept.immediate, "it was granted unasked");
    negotiate(t, Immediate::Shipped(68)).map(drop)
}

fn like_linux(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Shipped(68))?;
    for len in [BLOCK, 4096, 8192] {
        write_inline(t, &mut channel, 68, len)?;
    }
    t.works(&mut channel)
}

fn any_offset(t: &Target) -> Result<()> {
    for offset in [52, 53, 80, 256, 4164] {
        negotiate(t, Immediate::Shipped(offset))
            .and_then(|mut channel| write_inline(t, &mut channel, offset.into(), 4096))
            .with_context(|| format!("at offset {offset}"))?;
    }
    Ok(())
}

/// Choice: data that would overlap the header or lie past the IU is declined, not the login.
fn impossible_offset(t: &Target) -> Result<()> {
    for offset in [47, u16::MAX] {
        let channel = t.open_with(&t.login().with_immediate(Immediate::Shipped(offset)))?;
        ensure!(!channel.accept.immediate, "offset {offset} was granted");
    }
    Ok(())
}

fn after_a_long_cdb(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Shipped(68))?;
    let block = fresh(BLOCK);
    let command = t.command(scsi::write_same_32(0, 2 * BLOCK));
    let command = command.data_out(Data::immediate(BLOCK as u32));
    channel.run(&command.payload(68, &block))?.good()?;
    t.stored(&mut channel, t.lun, &block.repeat(2))
}

fn underflow(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Shipped(68))?;
    let mut wanted = t.prime(&mut channel, t.lun, 2 * BLOCK)?;
    let data = fresh(BLOCK + 100);
    let write = t.command(scsi::write(0, BLOCK));
    let write = write.data_out(Data::immediate(data.len() as u32));
    let response = channel.run(&write.payload(68, &data))?;
    response.good_with(Residual::Under(100), Residual::None)?;
    wanted[..BLOCK].copy_from_slice(&data[..BLOCK]);
    t.stored(&mut channel, t.lun, &wanted)
}

/// A receive buffer that is reused before its data is stored shows up as a wrong block.
fn every_credit(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Shipped(68))?;
    let data = fresh(3 * channel.credits as usize * BLOCK);
    let mut outstanding = 0;
    for (lba, block) in data.chunks(BLOCK).enumerate() {
        while channel.credits == 0 {
            channel.next_response()?.good()?;
            outstanding -= 1;
        }
        let write = t.command(scsi::write(lba, BLOCK));
        let write = write.data_out(Data::immediate(BLOCK as u32));
        channel.submit(&write.payload(68, block))?;
        outstanding += 1;
    }
    (0..outstanding).try_for_each(|_| channel.next_response()?.good())?;
    t.stored(&mut channel, t.lun, &data)?;
    channel.settle(t.lun)
}

/// There is no descriptor, and the length of the IU gives that of the data.
fn small_write(t: &Target) -> Result<()> {
    for offset in [48, 64, 255] {
        let mut channel = negotiate(t, Immediate::Proposed(offset))?;
        for len in [BLOCK, 4096] {
            let data = fresh(len);
            let write = t.command(scsi::write(0, len)).payload(offset.into(), &data);
            let context = || format!("{len} bytes at offset {offset}");
            channel.run(&write)?.good().with_context(context)?;
            t.stored(&mut channel, t.lun, &data).with_context(context)?;
        }
    }
    Ok(())
}

/// The descriptor covers all of the data, and the IU carries a copy of its start.
fn large_write(t: &Target) -> Result<()> {
    let mut channel = negotiate(t, Immediate::Proposed(128))?;
    for copied in [1, 5000, 8132] {
        let data = fresh(32 * BLOCK);
        let buffer = Buffer::source(&t.device, &[3000, 3000, 10384], &data)?;
        let write = t.command(scsi::write(0, data.len()));
        let write = write.data_out(buffer.indirect(copied % 4));
        channel.run(&write.payload(128, &data[..copied]))?.good()?;
        t.stored(&mut channel, t.lun, &data)?;
    }
    t.works(&mut channel)
}
