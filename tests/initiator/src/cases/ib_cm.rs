// SPDX-License-Identifier: GPL-2.0

//! The handshakes of the IB CM (B.6.3, B.6.4). Every other case can run over it as well.

use super::{case, Case, ADMIN, IB_CM};
use crate::rdma::{Answer, Service};
use crate::scsi;
use crate::target::Target;
use anyhow::{bail, ensure, Result};
use std::time::Duration;

pub const CASES: &[Case] = &[
    case("B.6.3/unknown-service-id", IB_CM, unknown_service),
    case("B.6.3/command-before-rtu", IB_CM, command_before_rtu),
    case("B.6.3/reply-rejected", IB_CM | ADMIN, reply_rejected),
    case("B.6.3/rtu-never-sent", IB_CM | ADMIN, rtu_never_sent),
    case(
        "B.6.3/relogin-before-rtu",
        IB_CM | ADMIN,
        relogin_before_rtu,
    ),
    case(
        "B.6.4/disconnect-request",
        IB_CM | ADMIN,
        disconnect_request,
    ),
];

fn unknown_service(t: &Target) -> Result<()> {
    const INVALID_SERVICE_ID: i32 = 8;
    let Service::Id(id) = t.options.service else {
        unreachable!("the case needs IB_CM");
    };
    let (service, login) = (Service::Id(id ^ 0x100), t.encode(&t.login()));
    match t.offer_to(service, &login, false)? {
        Answer::Rejected { reason, .. } => ensure!(reason == INVALID_SERVICE_ID, "reason {reason}"),
        Answer::Accepted(..) => bail!("the login was accepted"),
    }
    Ok(())
}

/// A command can overtake "ready to use", which travels on another queue pair.
fn command_before_rtu(t: &Target) -> Result<()> {
    t.open()?;
    let mut channel = t.begin(&t.login(), true)?;
    let buffer = t.sink(&[36])?;
    let tag = channel.submit(&t.command(scsi::inquiry(36)).data_in(buffer.direct()))?;
    ensure!(channel.link.flush()?, "the command was not delivered");
    channel.link.confirm()?;
    channel.response(tag)?.good()?;
    buffer.holds(&t.fetch(&mut channel, t.command(scsi::inquiry(36)), 36)?)?;
    channel.settle(t.lun)
}

fn reply_rejected(t: &Target) -> Result<()> {
    let mut channel = t.begin(&t.login(), true)?;
    channel.link.refuse()?;
    t.admin().idle(t.options.patience)?;
    t.open().map(drop)
}

/// The target's CM gives up after the retries that our request allows, in about a minute.
fn rtu_never_sent(t: &Target) -> Result<()> {
    let _channel = t.begin(&t.login(), true)?;
    // Our own CM would answer each retry by asking for more time.
    let _silence = t
        .admin()
        .change("lose-datagrams 1000", "lose-datagrams 0")?;
    ensure!(
        t.admin().number("channels")? > 0,
        "the channel is not listed"
    );
    t.admin().idle(Duration::from_secs(70) + t.options.patience)
}

/// A channel that is not established yet is closed like any other (5.1.3).
fn relogin_before_rtu(t: &Target) -> Result<()> {
    let mut first = t.begin(&t.login(), true)?;
    let mut second = t.open()?;
    // The target may have rejected or disconnected already.
    let _ = first.link.confirm();
    ensure!(
        first.link.disconnected(t.options.patience)?,
        "the first channel stayed up"
    );
    second.settle(t.lun)?;
    drop(second);
    t.admin().idle(t.options.patience)
}

fn disconnect_request(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    // Our CM would report a timeout only after more than a minute.
    ensure!(channel.link.disconnect()?, "no disconnection reply came");
    t.admin().idle(t.options.patience)
}
