// SPDX-License-Identifier: GPL-2.0

//! The handshakes of the IB CM (B.6.3, B.6.4). Every other case can run over it as well.

use super::tasks::completes;
use super::{case, Case, ADMIN, IB_CM};
use crate::channel::Channel;
use crate::iu::function::ABORT_TASK;
use crate::rdma::{Answer, Link, Service};
use crate::scsi;
use crate::target::{Target, MOMENT};
use anyhow::{bail, ensure, Result};
use std::time::{Duration, Instant};

/// The target's CM gives up after the retries that our request allows.
const RETRIES: Duration = Duration::from_secs(70);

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
    case("B.6.3/command-for-rtu", IB_CM | ADMIN, command_for_rtu),
    case("B.6.4/cm-busy", IB_CM | ADMIN, cm_busy),
    case("B.6.4/cm-busy-for-long", IB_CM | ADMIN, cm_busy_for_long),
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
    t.admin().idle(RETRIES + t.options.patience)
}

/// A command shows that the reply has arrived, so the connection outlasts the CM's retries.
fn command_for_rtu(t: &Target) -> Result<()> {
    let mut channel = t.begin(&t.login(), true)?;
    let _silence = t
        .admin()
        .change("lose-datagrams 1000", "lose-datagrams 0")?;
    channel.ready(t.lun)?;
    channel.quiet(RETRIES + Duration::from_secs(10))?;
    channel.settle(t.lun)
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

/// Opens a channel. Then a second one runs a command and disconnects, all while its "ready to use"
/// waits for a CM that is busy for `ms`. Returns the first.
fn come_and_go(t: &Target, ms: u32) -> Result<Channel> {
    const SLOW_SERVICE: Service = Service::Id(0x736c_6f77);
    let _listener = t
        .admin()
        .change(&format!("add-slow-listener {ms}"), "remove-slow-listener")?;
    let first = t.open()?;
    let mut second = t.begin(&t.sibling(), true)?;
    let answer = Link::connect(&t.device, SLOW_SERVICE, &[0], false, t.depth, MOMENT);
    ensure!(answer.is_err(), "the CM is not busy");
    second.ready(t.lun)?;
    second.link.confirm()?;
    ensure!(second.link.disconnect()?, "no disconnection reply came");
    Ok(first)
}

/// Choice: a "ready to use" that is a second or two late is not taken for lost.
fn cm_busy(t: &Target) -> Result<()> {
    let _first = come_and_go(t, 1900)?;
    t.admin().released(1, RETRIES / 3)
}

/// The target's CM may go on repeating its reply, but the rest of the nexus does not wait for that.
fn cm_busy_for_long(t: &Target) -> Result<()> {
    let mut first = come_and_go(t, 5000)?;
    let start = Instant::now();
    completes(&mut first, t.lun, ABORT_TASK, 0)?;
    ensure!(
        start.elapsed() < RETRIES / 3,
        "the function waited for the CM"
    );
    t.admin().released(1, RETRIES + t.options.patience)
}
