// SPDX-License-Identifier: GPL-2.0

//! Logout by either side, and disconnection (5.1.2, 6.1, 6.5, 6.6).

use super::{case, Case, ADMIN, ANY, SLOW};
use crate::channel::new_tag;
use crate::iu::{self, logout::*, Command, Data, Segment};
use crate::scsi;
use crate::target::Target;
use crate::wire::hex;
use anyhow::{ensure, Context, Result};

pub const CASES: &[Case] = &[
    case("6.5/closes-the-channel", ANY, initiator_logout),
    case("6.5/aborts-tasks", SLOW, logout_aborts_tasks),
    case("5.1.2/disconnection", ADMIN | SLOW, disconnection),
    case("6.6/bad-type", ANY, bad_type),
    case("6.6/too-short", ANY, too_short),
    case("6.6/too-long", ANY, too_long),
    case("6.6/data-out-format", ANY, data_out_format),
    case("6.6/data-in-format", ANY, data_in_format),
    case("6.6/count-past-the-iu", ANY, count_past_the_iu),
    case("6.6/unexpected-response", ANY, unexpected_response),
    case("6.6/port-disabled", ADMIN, |t| {
        evicted(t, "disable", "enable")
    }),
    case("6.6/acl-removed", ADMIN, |t| {
        evicted(t, "remove-acl", "add-acl")
    }),
    case("6.6/channel-closed", ADMIN, channel_closed),
];

/// Requires each IU, sent on a channel of its own, to be answered by a logout with `reason`.
fn provoke(t: &Target, reason: u64, ius: impl IntoIterator<Item = Vec<u8>>) -> Result<()> {
    for iu in ius {
        let mut channel = t.connect(&t.login())?;
        channel.request(&iu)?;
        let context = || format!("after {}", hex(&iu));
        channel.logged_out(reason).with_context(context)?;
    }
    Ok(())
}

fn probe(t: &Target) -> Command {
    t.command(scsi::test_unit_ready())
}

fn initiator_logout(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    channel.request(&iu::blank(iu::I_LOGOUT, new_tag(), 16))?;
    // 5.1.2 has this discarded. The connection may be gone before it can be sent.
    let _ = channel.submit(&probe(t));
    channel.closed()
}

fn logout_aborts_tasks(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    channel.ready(t.slow_lun())?;
    let (_, buffer) = t.start_slow_read(&mut channel)?;
    channel.request(&iu::blank(iu::I_LOGOUT, new_tag(), 16))?;
    channel.closed()?;
    buffer.untouched()
}

/// A bare disconnection with a task in the backend is answered, and the channel is released.
fn disconnection(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    channel.ready(t.slow_lun())?;
    let (_, buffer) = t.start_slow_read(&mut channel)?;
    ensure!(
        channel.link.disconnect()?,
        "the disconnection was not answered"
    );
    t.admin().idle(t.options.patience)?;
    buffer.untouched()
}

fn bad_type(t: &Target) -> Result<()> {
    let kinds = [0x04, 0xff, iu::LOGIN_REQ, iu::RSP];
    provoke(
        t,
        BAD_TYPE,
        kinds.map(|kind| iu::blank(kind, new_tag(), 64)),
    )
}

fn too_short(t: &Target) -> Result<()> {
    let shapes = [
        (iu::CMD, 0),
        (iu::CMD, 47),
        (iu::TSK_MGMT, 47),
        (iu::I_LOGOUT, 15),
    ];
    let mut ius = shapes
        .map(|(kind, len)| iu::blank(kind, new_tag(), len))
        .to_vec();
    // An additional CDB, then a direct descriptor, that lacks its last byte.
    let direct = Data::direct(Segment::default());
    for command in [t.command(vec![0; 20]), probe(t).data_in(direct)] {
        let mut iu = command.encode(new_tag());
        iu.pop();
        ius.push(iu);
    }
    provoke(t, BAD_LENGTH, ius)
}

fn too_long(t: &Target) -> Result<()> {
    let granted = t.open()?.accept.max_request;
    let shapes = [
        (iu::I_LOGOUT, 17),
        (iu::TSK_MGMT, 65),
        (iu::CMD, granted + 1),
    ];
    let ius = shapes.map(|(kind, len)| iu::blank(kind, new_tag(), len));
    provoke(t, BAD_LENGTH, ius)
}

/// A descriptor with room for any format's fields.
fn with_format(format: u8) -> Data {
    Data {
        format,
        count: 0,
        bytes: vec![0; 20],
    }
}

fn data_out_format(t: &Target) -> Result<()> {
    let iu = |format| probe(t).data_out(with_format(format)).encode(new_tag());
    provoke(t, DATA_OUT_FORMAT, [4, 15].map(iu))
}

fn data_in_format(t: &Target) -> Result<()> {
    let iu = |format| probe(t).data_in(with_format(format)).encode(new_tag());
    provoke(t, DATA_IN_FORMAT, [3, 15].map(iu))
}

fn count_past_the_iu(t: &Target) -> Result<()> {
    let claiming = |count| Data {
        count,
        ..Data::indirect(Segment::default(), 0, &[Segment::default()])
    };
    let commands = [
        probe(t).data_out(claiming(2)),
        probe(t).data_in(claiming(255)),
    ];
    provoke(
        t,
        BAD_LENGTH,
        commands.map(|command| command.encode(new_tag())),
    )
}

fn unexpected_response(t: &Target) -> Result<()> {
    let ius = [iu::CRED_RSP, iu::AER_RSP].map(|kind| iu::blank(kind, 0, 16));
    provoke(t, UNEXPECTED_RESPONSE, ius)
}

fn evicted(t: &Target, action: &str, undo: &str) -> Result<()> {
    let mut first = t.open()?;
    let mut second = t.open_with(&t.sibling())?;
    // The action may wait for our side of the disconnection, so it runs alongside.
    let admin = t.admin();
    let (undo, outcome) = std::thread::scope(|scope| {
        let action = scope.spawn(|| admin.change(action, undo));
        let outcome = first
            .logged_out(NO_REASON)
            .and(second.logged_out(NO_REASON));
        (action.join().expect("the action panicked"), outcome)
    });
    drop(undo?);
    outcome?;
    t.open().map(drop)
}

fn channel_closed(t: &Target) -> Result<()> {
    let mut first = t.open()?;
    let mut second = t.open_with(&t.sibling())?;
    t.admin().run("close-newest-channel")?;
    second.logged_out(NO_REASON)?;
    first.settle(t.lun)
}
