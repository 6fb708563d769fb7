// SPDX-License-Identifier: GPL-2.0

//! The limits that srpt_rs states: each can be reached, and past it comes a defined refusal.

use super::descriptors::both_ways;
use super::{case, Case, ADMIN, ANY, NOT_IWARP, OTHER, WRITE};
use crate::buffer::Buffer;
use crate::iu::{reject, Data, Login, Residual, Segment};
use crate::rdma::Depth;
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use anyhow::{ensure, Context, Result};
use std::ops::RangeInclusive;

pub const CASES: &[Case] = &[
    case("hostile/limit-segments", WRITE, segments),
    case("hostile/limit-transfer", WRITE, transfer),
    case("hostile/limit-huge-buffer", ANY, huge_buffer),
    case("hostile/limit-channels", OTHER | ADMIN, channels),
    case("hostile/port-channels", ADMIN, port_channels),
    case(
        "hostile/limit-memory",
        WRITE | OTHER | ADMIN | NOT_IWARP,
        memory,
    ),
];

const SEGMENTS: usize = 4096;
const TRANSFER: usize = 32 << 20;
const CHANNELS: usize = 256;
const PORT_CHANNELS: usize = 4096;
/// What a channel with short IUs counts for in its ACL's budget.
const CHANNEL_KIB: RangeInclusive<i64> = 1152..=1216;

/// One ACL's budgets for channels and for data, in KiB, as the reference manual states them.
pub fn budgets(t: &Target) -> Result<(i64, i64)> {
    let quarter = t.admin().number("total-memory")? / 4;
    Ok((quarter / 4 * 3, (quarter / 2).max(65 << 10)))
}

fn segments(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let mut lengths = vec![0; SEGMENTS];
    lengths[0] = 1;
    lengths[SEGMENTS - 1] = BLOCK - 1;
    both_ways(t, &mut channel, &lengths, |buffer| buffer.indirect(0))?;
    lengths.push(0);
    let buffer = t.sink(&lengths)?;
    let read = t.command(scsi::read(0, BLOCK));
    channel
        .run(&read.data_in(buffer.indirect(0)))?
        .illegal_request()?;
    buffer.untouched()
}

fn transfer(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    channel.patience *= 6;
    let data = crate::buffer::fresh(TRANSFER);
    let source = t.source(&data)?;
    let write = t.command(scsi::write_16(0, TRANSFER));
    channel.run(&write.data_out(source.direct()))?.good()?;
    drop(source);

    let sink = t.sink(&[TRANSFER + BLOCK])?;
    let read = |len| t.command(scsi::read_16(0, len)).data_in(sink.direct());
    channel.run(&read(TRANSFER + BLOCK))?.illegal_request()?;
    let response = channel.run(&read(TRANSFER))?;
    response.good_with(Residual::None, Residual::Under(BLOCK))?;
    sink.holds(&data)
}

/// A claim of 4 GiB is refused, or costs no more than the command's own data.
fn huge_buffer(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let buffer = t.sink(&[BLOCK])?;
    let huge = Data::direct(Segment {
        len: u32::MAX,
        ..buffer.segments[0]
    });
    let run = |channel: &mut crate::channel::Channel, cdb| {
        channel.run(&t.command(cdb).data_in(huge.clone()))
    };
    run(&mut channel, scsi::read_16(0, 0xffff_fe00))?.illegal_request()?;
    buffer.untouched()?;
    for cdb in [scsi::read(0, BLOCK), scsi::report_luns(0xffff_ffff)] {
        let response = run(&mut channel, cdb)?;
        if response.illegal_request().is_err() {
            ensure!(response.succeeded(), "got {response}");
            buffer.take(BLOCK)?;
        }
    }
    channel.settle(t.lun)
}

/// 5.1.4: the login is refused, and no established channel pays for it. With little memory, the
/// ACL's budget runs out before its count of channels does.
fn channels(t: &Target) -> Result<()> {
    t.admin().idle(t.options.patience)?;
    let mut stranger = t.open_with(&t.stranger())?;
    let (budget, _) = budgets(t)?;
    let fitting = |cost: &i64| CHANNELS.min((budget / cost) as usize);
    let expected = fitting(CHANNEL_KIB.end())..=fitting(CHANNEL_KIB.start());
    let mut all = Vec::new();
    while all.len() < CHANNELS {
        match t.connect(&t.sibling()) {
            Ok(channel) => all.push(channel),
            Err(error) => {
                t.refuses(&t.sibling(), reject::NO_RESOURCES)
                    .context(error)?;
                break;
            }
        }
    }
    println!("# {} channels were accepted", all.len());
    ensure!(expected.contains(&all.len()), "wanted {expected:?}");
    if all.len() == CHANNELS {
        t.refuses(&t.sibling(), reject::CHANNEL_LIMIT)?;
    }
    all.iter_mut()
        .try_for_each(|channel| channel.ready(t.lun))?;
    stranger.settle(t.lun)?;
    drop((all, stranger));
    t.admin().idle(3 * t.options.patience)?;
    t.open().map(drop)
}

/// Sixteen ACLs fill the port, and a seventeenth gets a channel only when one is free. This takes
/// 17 GiB of memory, for the budget's sake, and a shared receive queue.
fn port_channels(t: &Target) -> Result<()> {
    let t = &Target {
        depth: Depth::LEAST,
        ..t.clone()
    };
    // The group generates ACLs, and the first channels take all that those may have.
    let generated = PORT_CHANNELS / 4 * 3;
    let acls = (PORT_CHANNELS - generated) / CHANNELS + 1;
    let (add, remove) = (format!("add-acls {acls}"), format!("remove-acls {acls}"));
    let _acls = t.admin().change(&add, &remove)?;
    let named = |id: usize| Login::new(id as u128, t.options.target).with_flags(Login::MULTIPLE);
    let login = |n: usize| match n.checked_sub(generated) {
        Some(n) => named(n / CHANNELS + 1),
        None => named(n / CHANNELS + 1000),
    };
    let connect = |n| t.connect(&login(n)).with_context(|| format!("login {n}"));
    let mut all = (0..generated).map(connect).collect::<Result<Vec<_>>>()?;
    t.refuses(&named(999), reject::NO_RESOURCES)?;
    for n in generated..PORT_CHANNELS {
        all.push(connect(n)?);
    }
    t.refuses(&login(PORT_CHANNELS), reject::NO_RESOURCES)?;
    // The reason is the same as for a lack of memory, so the target has to say which it was.
    let why = t.admin().run("last-refusal")?;
    ensure!(
        why.ends_with("the port has too many channels"),
        "the reason is '{why}'"
    );
    all.iter_mut()
        .step_by(CHANNELS / 2)
        .try_for_each(|channel| channel.ready(t.lun))?;
    all.pop();
    t.admin().released(all.len() as i64, t.options.patience)?;
    t.open_with(&login(PORT_CHANNELS))?;
    drop(all);
    t.admin().idle(5 * t.options.patience)
}

/// Stalled channels ask the target to hold 8 GiB of writes. It holds no more than its budget, and
/// serves another initiator meanwhile.
fn memory(t: &Target) -> Result<()> {
    t.open()?;
    let mut stranger = t.open_with(&t.stranger())?;
    // The data is never fetched, so a small buffer can pose as a large one.
    let buffer = Buffer::source(&t.device, &[BLOCK], &[])?;
    let data_out = Data::direct(Segment {
        len: TRANSFER as u32,
        ..buffer.segments[0]
    });
    let write = t.command(scsi::write_16(0, TRANSFER)).data_out(data_out);
    let mut stalled = [
        t.open_stalled(&t.sibling())?.0,
        t.open_stalled(&t.sibling())?.0,
    ];
    let before = t.admin().number("free-memory")?;
    for channel in &mut stalled {
        while channel.credits > 0 {
            channel.submit(&write)?;
        }
        ensure!(channel.link.flush()?, "the commands were not delivered");
    }
    // The target takes whole transfers until over half of the budget is in use.
    let (_, budget) = budgets(t)?;
    let is_full = |bytes: i64| bytes > budget << 9;
    let buffers = "counter buffer_bytes";
    let bytes = t.admin().wait_for(buffers, is_full, t.options.patience)?;
    ensure!(is_full(bytes), "the target took only {bytes} bytes");
    // Only time can show that it then takes no more.
    let mut held = 0;
    loop {
        std::thread::sleep(4 * MOMENT);
        let earlier = std::mem::replace(&mut held, before - t.admin().number("free-memory")?);
        if held < earlier + 1024 {
            break;
        }
    }
    println!(
        "# the target holds {} of {} free MiB",
        held >> 10,
        before >> 10
    );
    ensure!(held < budget * 9 / 8, "that is over its budget");
    // The other initiator's buffers are in the count too, but it has moved no data yet.
    let bytes = t.admin().number(buffers)?;
    ensure!(bytes <= budget << 10, "it has {bytes} bytes of buffers");
    ensure!(held < before * 3 / 4, "that leaves too little for others");
    t.works(&mut stranger)?;
    drop((stalled, stranger));
    t.admin().idle(t.options.patience)?;
    t.works(&mut t.open()?)
}
