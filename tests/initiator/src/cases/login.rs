// SPDX-License-Identifier: GPL-2.0

//! Login, and several channels of one nexus (5.1, 6.2 to 6.4).

use super::{case, Case, ADMIN, ANY, ELSEWHERE, OTHER, WRITE};
use crate::buffer::fresh;
use crate::channel::{new_tag, Channel};
use crate::iu::{self, logout, reject, Login};
use crate::scsi::{self, BLOCK};
use crate::target::{Target, MOMENT};
use crate::wire::{hex, is_zero, put};
use anyhow::{ensure, Context, Result};

pub const CASES: &[Case] = &[
    case("6.3/accepted", ANY, accepted),
    case("6.2/iu-lengths", ANY, iu_lengths),
    case("5.4.2.2/required-formats", ANY, required_formats),
    case("6.4/unknown-target-port", ANY, unknown_target_port),
    case("6.4/iu-length-too-large", ANY, iu_length_too_large),
    case("6.4/iu-length-too-small", ANY, iu_length_too_small),
    case("6.4/unsupported-format", ANY, unsupported_format),
    case("6.4/reserved-action", ANY, reserved_action),
    case("6.4/not-a-login", ANY, not_a_login),
    case("6.4/unknown-initiator", ANY, unknown_initiator),
    case("6.4/disabled-port", ADMIN, disabled_port),
    case("5.1.1/commands-at-once", ANY, commands_at_once),
    case("5.1.3/older-channels-logged-out", ANY, single_channel),
    case("5.1.3/others-left-alone", OTHER, others_left_alone),
    case("5.1.4/independent-channels", WRITE, independent_channels),
    case("5.1.4/reservation", WRITE | OTHER, reservation),
    case("5.1.2/persistent-reservation", WRITE | OTHER, persistent),
    case("acl/same-identifier-elsewhere", ELSEWHERE, elsewhere),
];

fn accepted(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let accept = &channel.accept;
    let iu = &accept.bytes;
    let both = Login::DIRECT | Login::INDIRECT;
    ensure!(
        is_zero(&iu[1..4])
            && accept.credits > 1
            && accept.max_request >= 260
            && accept.max_response >= 52
            && accept.formats & both == both
            && iu[26] & 0x6c == 0
            && accept.multi_channel != 3
            && is_zero(&iu[27..]),
        "a bad SRP_LOGIN_RSP: {}",
        hex(&iu[..52])
    );
    let data = t.fetch(&mut channel, t.command(scsi::inquiry(36)), 36)?;
    ensure!(
        data.len() == 36 && data[4] >= 31,
        "INQUIRY gave {}",
        hex(&data)
    );
    channel.settle(t.lun)
}

/// Each length is granted, and an IU as full of descriptors as it can be is then taken.
fn iu_lengths(t: &Target) -> Result<()> {
    let attempt = |length: usize| {
        let mut channel = t.open_with(&t.login().with_iu_length(length as u32))?;
        let granted = channel.accept.max_request;
        ensure!(granted >= length, "only {granted} were granted");
        let wanted = t.fetch(&mut channel, t.command(scsi::read(0, BLOCK)), BLOCK)?;
        let count = (length.saturating_sub(68) / 16).min(255);
        if count < 2 {
            return Ok(());
        }
        let mut lengths = vec![2; count];
        lengths[0] += BLOCK - 2 * count;
        let buffer = t.sink(&lengths)?;
        let read = t.command(scsi::read(0, BLOCK));
        channel.run(&read.data_in(buffer.indirect(count)))?.good()?;
        buffer.holds(&wanted)
    };
    [64, 65, 260, 580, 2116, 4148, 8260]
        .into_iter()
        .try_for_each(|length| attempt(length).with_context(|| format!("asking for {length}")))
}

fn required_formats(t: &Target) -> Result<()> {
    for formats in [0, Login::DIRECT, Login::INDIRECT] {
        let channel = t.open_with(&Login {
            formats,
            ..t.login()
        })?;
        let supported = channel.accept.formats;
        let wanted = formats | Login::DIRECT;
        ensure!(
            supported & wanted == wanted,
            "{formats:x}h got {supported:x}h"
        );
    }
    Ok(())
}

fn unknown_target_port(t: &Target) -> Result<()> {
    // The extension, then the GUID.
    [1 << 64, 1].into_iter().try_for_each(|bit| {
        let login = Login::new(t.options.initiator, t.options.target ^ bit);
        t.refuses(&login, reject::NO_NEXUS)
    })
}

fn iu_length_too_large(t: &Target) -> Result<()> {
    [1 << 24, 1 << 31, u32::MAX]
        .into_iter()
        .try_for_each(|length| t.refuses(&t.login().with_iu_length(length), reject::IU_TOO_LARGE))
}

/// Choice: the reason.
fn iu_length_too_small(t: &Target) -> Result<()> {
    [0, 63]
        .into_iter()
        .try_for_each(|length| t.refuses(&t.login().with_iu_length(length), reject::NO_REASON))
}

fn unsupported_format(t: &Target) -> Result<()> {
    [1 << 0, 1 << 4, 1 << 15].into_iter().try_for_each(|bit| {
        let formats = Login::DIRECT | bit;
        t.refuses(
            &Login {
                formats,
                ..t.login()
            },
            reject::FORMAT,
        )
    })
}

/// Choice: the reason.
fn reserved_action(t: &Target) -> Result<()> {
    [2, 3]
        .into_iter()
        .try_for_each(|action| t.refuses(&t.login().with_flags(action), reject::MULTI_CHANNEL))
}

fn not_a_login(t: &Target) -> Result<()> {
    for kind in [iu::CMD, 0xff] {
        t.refuses(&Login { kind, ..t.login() }, reject::NO_REASON)?;
    }
    // Other transports pad the data, which makes it a login whose fields are zero.
    if !t.device.is_iwarp() {
        return Ok(());
    }
    // With a zero tag, since a target need not find the tag in something this short.
    let login = Login {
        tag: 0,
        ..t.login()
    };
    t.refuses_data(&t.encode(&login)[..12], 0, reject::NO_REASON)
}

/// Choice: the reason.
fn unknown_initiator(t: &Target) -> Result<()> {
    let login = Login::new(!t.options.initiator, t.options.target);
    t.refuses(&login, reject::CHANNEL_LIMIT)
}

/// Choice: the reason.
fn disabled_port(t: &Target) -> Result<()> {
    let disabled = t.admin().change("disable", "enable")?;
    t.refuses(&t.login(), reject::NO_RESOURCES)?;
    drop(disabled);
    t.open().map(drop)
}

/// The commands race with the target's own notice that the connection is established.
fn commands_at_once(t: &Target) -> Result<()> {
    t.open()?;
    for _ in 0..4 {
        let mut channel = t.connect(&t.login())?;
        let probe = t.command(scsi::test_unit_ready());
        let tags = (0..channel.credits.min(16)).map(|_| channel.submit(&probe));
        let tags = tags.collect::<Result<Vec<_>>>()?;
        for response in channel.responses(&tags)? {
            response.good()?;
        }
        channel.settle(t.lun)?;
    }
    Ok(())
}

fn has_result(channel: &Channel, wanted: u8) -> Result<()> {
    let got = channel.accept.multi_channel;
    ensure!(got == wanted, "MULTI-CHANNEL RESULT is {got}, not {wanted}");
    Ok(())
}

/// Ends a channel, and waits until the target has only the `others` left.
fn log_out(t: &Target, mut channel: Channel, others: i64) -> Result<()> {
    channel.request(&iu::blank(iu::I_LOGOUT, new_tag(), 16))?;
    channel.link.disconnected(MOMENT)?;
    ensure!(
        channel.link.disconnect()?,
        "the disconnection was not answered"
    );
    match &t.options.admin {
        Some(admin) => admin.released(others, t.options.patience),
        // Nothing on the wire tells when the target has let the channel go.
        None => {
            std::thread::sleep(MOMENT);
            Ok(())
        }
    }
}

fn single_channel(t: &Target) -> Result<()> {
    let mut first = t.open()?;
    let mut second = t.open_with(&t.sibling())?;
    let mut third = t.connect(&t.login())?;
    first.logged_out(logout::NEW_LOGIN)?;
    second.logged_out(logout::NEW_LOGIN)?;
    has_result(&third, 1)?;
    third.settle(t.lun)?;
    log_out(t, third, 0)?;
    has_result(&t.open()?, 0)
}

/// Neither another nexus's login nor a refused one closes a channel.
fn others_left_alone(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let mut stranger = t.open_with(&t.stranger())?;
    t.refuses(&t.login().with_iu_length(u32::MAX), reject::IU_TOO_LARGE)?;
    channel.quiet(MOMENT)?;
    channel.settle(t.lun)?;
    stranger.settle(t.lun)
}

/// Choice: under another ACL the same identifier is another nexus, so claiming it evicts nobody.
fn elsewhere(t: &Target) -> Result<()> {
    let mut options = t.options.clone();
    options.source = options.other_source;
    let mut channel = t.open()?;
    let mut other = Target::new(options)?.open()?;
    has_result(&other, 0)?;
    channel.quiet(MOMENT)?;
    channel.settle(t.lun)?;
    other.settle(t.lun)
}

fn independent_channels(t: &Target) -> Result<()> {
    log_out(t, t.open()?, 0)?;
    let mut first = t.open_with(&t.sibling())?;
    has_result(&first, 0)?;
    let mut second = t.open_with(&t.sibling())?;
    has_result(&second, 2)?;
    let data = t.prime(&mut first, t.lun, 4096)?;
    t.stored(&mut second, t.lun, &data)?;
    first.settle(t.lun)?;
    drop(first);
    t.works(&mut second)
}

fn conflicts(t: &Target, channel: &mut Channel) -> Result<()> {
    let buffer = t.sink(&[BLOCK])?;
    let response = channel.run(&t.command(scsi::read(0, BLOCK)).data_in(buffer.direct()))?;
    ensure!(
        response.status == scsi::RESERVATION_CONFLICT,
        "wanted RESERVATION CONFLICT, got {response}"
    );
    buffer.untouched()
}

/// A reservation covers every channel of the nexus, and outlives the one that made it.
fn reservation(t: &Target) -> Result<()> {
    let mut first = t.open()?;
    let mut second = t.open_with(&t.sibling())?;
    let mut stranger = t.open_with(&t.stranger())?;
    first.run(&t.command(scsi::reserve()))?.good()?;
    conflicts(t, &mut stranger)?;
    t.works(&mut second).context("on the other channel")?;
    log_out(t, first, 2)?;
    conflicts(t, &mut stranger).context("after its channel closed")?;
    second.run(&t.command(scsi::release()))?.good()?;
    t.works(&mut stranger)
}

/// A persistent reservation outlives every channel.
fn persistent(t: &Target) -> Result<()> {
    const REGISTER: usize = 0;
    const RESERVE: usize = 1;
    let key = crate::wire::get(&fresh(8), 0, 8) | 1;
    let reserve_out = |channel: &mut Channel, action, old, new| {
        let mut list = [0; 24];
        put(&mut list, 0, 8, old);
        put(&mut list, 8, 8, new);
        let buffer = t.source(&list)?;
        let command = t.command(scsi::persistent_reserve_out(action));
        channel.run(&command.data_out(buffer.direct()))?.good()
    };
    let mut stranger = t.open_with(&t.stranger())?;
    let mut channel = t.open()?;
    reserve_out(&mut channel, REGISTER, 0, key)?;
    reserve_out(&mut channel, RESERVE, key, 0)?;
    log_out(t, channel, 1)?;
    let held = conflicts(t, &mut stranger);
    let mut channel = t.open()?;
    let usable = t.works(&mut channel);
    reserve_out(&mut channel, REGISTER, key, 0)?;
    held.and(usable)?;
    t.works(&mut stranger)
}
