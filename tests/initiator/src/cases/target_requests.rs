// SPDX-License-Identifier: GPL-2.0

//! SRP_CRED_REQ and SRP_AER_REQ, with their responses (5.3, 6.10 to 6.13).
//!
//! Choice: each is sent only when its port group attribute is set.

use super::solicited::{was_solicited, watch};
use super::tasks::completes;
use super::{case, Case, ADMIN, SLOW, WRITE};
use crate::channel::Channel;
use crate::iu::{self, function, logout, lun_field, Command, Login};
use crate::scsi::{self, Sense, BLOCK};
use crate::target::{Target, MOMENT};
use crate::wire::{get, hex, is_zero};
use anyhow::{ensure, Result};
use std::time::Duration;

pub const CASES: &[Case] = &[
    case("6.10/off-by-default", SLOW, no_credit_request),
    case("6.10/returns-credits", WRITE | SLOW | ADMIN, credit_request),
    case("6.11/wrong-tag", SLOW | ADMIN, wrong_tag),
    case("5.3/last-credit-aborted", WRITE | SLOW, starved),
    case("6.10/last-credit-aborted", WRITE | SLOW | ADMIN, refilled),
    case("6.12/off-by-default", ADMIN, no_event_request),
    case("6.12/reports-unit-attention", ADMIN, event_request),
    case("6.12/unanswered", WRITE | ADMIN, unanswered_event),
    case("6.13/wrong-type", ADMIN, wrong_type),
];

/// Longer than the target takes to notice a unit attention.
const EVENT_DELAY: Duration = Duration::from_secs(3);
const REPORTED_LUNS_CHANGED: Sense = Sense {
    key: scsi::UNIT_ATTENTION,
    code: 0x3f0e,
};

/// Opens a channel with `flags`, and another from which to abort its tasks.
fn pair(t: &Target, flags: u8) -> Result<(Channel, Channel)> {
    let mut channel = t.open_with(&t.login().with_flags(flags))?;
    channel.ready(t.slow_lun())?;
    Ok((channel, t.open_with(&t.sibling())?))
}

/// Leaves `channel` owed one credit, with no response due that could carry it.
fn lose_a_credit(t: &Target, channel: &mut Channel, manager: &mut Channel) -> Result<()> {
    let (read, _buffer) = t.start_slow_read(channel)?;
    completes(manager, t.slow_lun(), function::ABORT_TASK, read)
}

fn answer(channel: &mut Channel, kind: u8, request: &[u8]) -> Result<()> {
    // A response costs no credit.
    channel.link.send(&iu::blank(kind, get(request, 8, 8), 16))
}

fn expect_credits(channel: &mut Channel, delta: u64) -> Result<Vec<u8>> {
    let iu = channel.expect(iu::CRED_REQ)?;
    ensure!(
        iu.len() == 16 && is_zero(&[iu[1] & !1, iu[2], iu[3]]) && get(&iu, 4, 4) == delta,
        "not an SRP_CRED_REQ for {delta}: {}",
        hex(&iu)
    );
    Ok(iu)
}

fn no_credit_request(t: &Target) -> Result<()> {
    let (mut channel, mut manager) = pair(t, 0)?;
    lose_a_credit(t, &mut channel, &mut manager)?;
    channel.quiet(3 * MOMENT)?;
    channel.settle(t.lun)
}

/// A second request waits for the answer to the first, and meanwhile I/O goes on.
fn credit_request(t: &Target) -> Result<()> {
    let _on = t.admin().set("use_cred_req", 1)?;
    let (mut channel, mut manager) = pair(t, Login::CRSOLNT)?;
    watch(t, &mut channel)?;
    lose_a_credit(t, &mut channel, &mut manager)?;
    let first = expect_credits(&mut channel, 1)?;
    was_solicited(&mut channel, &first, true)?;
    t.works(&mut channel)?;

    lose_a_credit(t, &mut channel, &mut manager)?;
    channel.quiet(2 * MOMENT)?;
    answer(&mut channel, iu::CRED_RSP, &first)?;
    let second = expect_credits(&mut channel, 1)?;
    answer(&mut channel, iu::CRED_RSP, &second)?;
    channel.settle(t.lun)
}

fn wrong_tag(t: &Target) -> Result<()> {
    let _on = t.admin().set("use_cred_req", 1)?;
    let (mut channel, mut manager) = pair(t, Login::AESOLNT | Login::LOSOLNT)?;
    watch(t, &mut channel)?;
    lose_a_credit(t, &mut channel, &mut manager)?;
    let mut request = expect_credits(&mut channel, 1)?;
    was_solicited(&mut channel, &request, false)?;
    request[8] ^= 0x80;
    answer(&mut channel, iu::CRED_RSP, &request)?;
    channel.logged_out(logout::UNEXPECTED_RESPONSE).map(drop)
}

/// Spends every credit of a channel on tasks, and aborts them from another.
fn starve(t: &Target) -> Result<Channel> {
    let (mut channel, mut manager) = pair(t, 0)?;
    let buffer = t.sink(&[BLOCK])?;
    let read = Command::new(t.slow_lun(), scsi::read(0, BLOCK)).data_in(buffer.direct());
    while channel.credits > 0 {
        channel.submit(&read)?;
    }
    ensure!(channel.link.flush()?, "the commands were not delivered");
    channel.quiet(MOMENT / 2)?;
    completes(&mut manager, t.slow_lun(), function::ABORT_TASK_SET, 0)?;
    buffer.untouched().map(|()| channel)
}

/// Choice: a channel that could never send again is logged out.
fn starved(t: &Target) -> Result<()> {
    starve(t)?.logged_out(logout::INACTIVE).map(drop)
}

fn refilled(t: &Target) -> Result<()> {
    let _on = t.admin().set("use_cred_req", 1)?;
    let mut channel = starve(t)?;
    while channel.credits < channel.accept.credits {
        let request = channel.expect(iu::CRED_REQ)?;
        answer(&mut channel, iu::CRED_RSP, &request)?;
    }
    channel.settle(t.lun)
}

/// Opens a channel with no unit attention pending on any LUN. Returns those LUNs too.
fn open_calm(t: &Target, flags: u8) -> Result<(Channel, Vec<u8>)> {
    let mut channel = t.open()?;
    let list = t.fetch(&mut channel, t.command(scsi::report_luns(2048)), 2048)?;
    let luns: Vec<u8> = list.chunks_exact(8).skip(1).map(|entry| entry[1]).collect();
    luns.iter().try_for_each(|&lun| channel.ready(lun))?;
    if flags != 0 {
        let _on = t.admin().set("use_aer", 1)?;
        channel = t.open_with(&t.login().with_flags(flags))?;
    }
    Ok((channel, luns))
}

/// Requires an SRP_AER_REQ about a change in the LUNs. Returns it, and the LUN that it is for.
fn expect_event(channel: &mut Channel) -> Result<(Vec<u8>, u8)> {
    let iu = channel.expect(iu::AER_REQ)?;
    ensure!(
        iu.len() >= 36
            && iu.len() % 4 == 0
            && get(&iu, 28, 4) as usize == iu.len() - 36
            && is_zero(&[&[iu[1] & !1], &iu[2..4], &iu[16..20], &iu[32..36]].concat())
            && get(&iu, 20, 8) == lun_field(iu[21])
            && Sense::parse(&iu[36..]) == Some(REPORTED_LUNS_CHANGED),
        "not an SRP_AER_REQ for a change in the LUNs: {}",
        hex(&iu)
    );
    let lun = iu[21];
    Ok((iu, lun))
}

fn no_event_request(t: &Target) -> Result<()> {
    let (mut channel, _) = open_calm(t, 0)?;
    let _mapped = t.admin().change("map-lun", "unmap-lun")?;
    channel.quiet(EVENT_DELAY)?;
    let sense = channel
        .probe(t.lun)?
        .check_condition(scsi::UNIT_ATTENTION)?;
    ensure!(sense == REPORTED_LUNS_CHANGED, "got {sense:x?}");
    Ok(())
}

/// Each LUN is reported once, and its unit attention is then gone.
fn event_request(t: &Target) -> Result<()> {
    let (mut channel, mut luns) = open_calm(t, Login::AESOLNT)?;
    watch(t, &mut channel)?;
    let _mapped = t.admin().change("map-lun", "unmap-lun")?;
    while !luns.is_empty() {
        let (request, lun) = expect_event(&mut channel)?;
        was_solicited(&mut channel, &request, true)?;
        ensure!(
            luns.contains(&lun),
            "LUN {lun} was reported, with {luns:?} to go"
        );
        luns.retain(|&other| other != lun);
        answer(&mut channel, iu::AER_RSP, &request)?;
    }
    channel.probe(t.lun)?.good()?;
    channel.settle(t.lun)
}

/// No second request follows, and I/O goes on. Choice: without AESOLNT, the event stays pending.
fn unanswered_event(t: &Target) -> Result<()> {
    let (mut channel, _) = open_calm(t, Login::CRSOLNT | Login::LOSOLNT)?;
    watch(t, &mut channel)?;
    let _mapped = t.admin().change("map-lun", "unmap-lun")?;
    let (request, lun) = expect_event(&mut channel)?;
    was_solicited(&mut channel, &request, false)?;
    channel.quiet(EVENT_DELAY)?;
    let sense = channel.probe(lun)?.check_condition(scsi::UNIT_ATTENTION)?;
    ensure!(sense == REPORTED_LUNS_CHANGED, "got {sense:x?}");
    channel.ready(t.lun)?;
    t.works(&mut channel)
}

fn wrong_type(t: &Target) -> Result<()> {
    let (mut channel, _) = open_calm(t, Login::AESOLNT)?;
    let _mapped = t.admin().change("map-lun", "unmap-lun")?;
    let (request, _) = expect_event(&mut channel)?;
    answer(&mut channel, iu::CRED_RSP, &request)?;
    channel.logged_out(logout::UNEXPECTED_RESPONSE).map(drop)
}
