// SPDX-License-Identifier: GPL-2.0

//! Device management datagrams (B.6.2, B.7). The layouts are those of InfiniBand volume 1, 16.3.

use super::{case, Case, IB_CM, MAD};
use crate::iu::reject;
use crate::rdma::{Answer, MadPort, Service, MAD_SIZE};
use crate::target::Target;
use crate::wire::{get, hex, is_zero, put};
use anyhow::{ensure, Context, Result};

pub const CASES: &[Case] = &[
    case("B.7/class-port-info", MAD, class_port_info),
    case("B.7/io-unit-info", MAD, io_unit_info),
    case("B.7/controller-profile", MAD, controller_profile),
    case("B.7/send-size-is-true", MAD | IB_CM, send_size),
    case("B.7/service-entries", MAD, service_entries),
    case("B.7/bad-slot", MAD, bad_slot),
    case("B.7/bad-attribute", MAD, bad_attribute),
    case("B.7/bad-method", MAD, bad_method),
    case("B.6.2/discover-and-log-in", MAD | IB_CM, discover),
];

const GET: u8 = 0x01;
const SET: u8 = 0x02;
const GET_RESPONSE: u8 = 0x81;

const CLASS_PORT_INFO: u64 = 0x01;
const IO_UNIT_INFO: u64 = 0x10;
const CONTROLLER_PROFILE: u64 = 0x11;
const SERVICE_ENTRIES: u64 = 0x12;

// Bits 2 to 4 of the status.
const BAD_METHOD: u64 = 2 << 2;
const BAD_COMBINATION: u64 = 3 << 2;

/// The modifier that asks for the first entry of the controller in slot 1.
const FIRST_ENTRY: u64 = 1 << 16;

/// Sends one request, checks the response's header, and returns its status and data.
fn ask(t: &Target, method: u8, attribute: u64, modifier: u64) -> Result<(u64, Vec<u8>)> {
    // The data is not zero, so that a response that echoes it is caught.
    let mut request = [0xee; MAD_SIZE];
    request[..64].fill(0);
    request[..4].copy_from_slice(&[1, 0x06, 1, method]);
    put(&mut request, 12, 4, fastrand::u32(..).into());
    put(&mut request, 16, 2, attribute);
    put(&mut request, 20, 4, modifier);
    let response = MadPort::open(&t.device)?.call(&request, t.options.patience)?;
    let response = response.context("the request was not answered")?;
    ensure!(
        response.len() == MAD_SIZE
            && response[..4] == [1, 0x06, 1, GET_RESPONSE]
            && response[12..24] == request[12..24]
            && is_zero(&response[24..64]),
        "a bad header: {}",
        hex(&response)
    );
    Ok((get(&response, 4, 2), response[64..].to_vec()))
}

fn fetch(t: &Target, attribute: u64, modifier: u64) -> Result<Vec<u8>> {
    let (status, data) = ask(t, GET, attribute, modifier)?;
    ensure!(
        status == 0,
        "attribute {attribute:x}h has status {status:04x}h"
    );
    Ok(data)
}

fn class_port_info(t: &Target) -> Result<()> {
    let info = fetch(t, CLASS_PORT_INFO, 0)?;
    let response_time = info[7] & 0x1f;
    ensure!(
        info[..2] == [1, 1] && response_time > 0 && is_zero(&info[8..]),
        "got {}",
        hex(&info)
    );
    Ok(())
}

/// The state of each slot: 0 empty, 1 present, 15 nonexistent.
fn slots(t: &Target) -> Result<Vec<u8>> {
    let info = fetch(t, IO_UNIT_INFO, 0)?;
    ensure!(
        is_zero(&info[132..]),
        "bytes follow IOUnitInfo: {}",
        hex(&info[132..])
    );
    let states = info[4..132].iter().flat_map(|pair| [pair >> 4, pair & 0xf]);
    Ok(states.take(info[2].into()).collect())
}

fn io_unit_info(t: &Target) -> Result<()> {
    let slots = slots(t)?;
    let others_absent = slots.iter().skip(1).all(|state| matches!(state, 0 | 15));
    ensure!(
        slots.first() == Some(&1) && others_absent,
        "the slots are {slots:?}"
    );
    Ok(())
}

fn controller_profile(t: &Target) -> Result<()> {
    /// Sends to and from the controller, and RDMA reads and writes from it.
    const OPERATIONS: u64 = 0b10_1011;
    let profile = fetch(t, CONTROLLER_PROFILE, 1)?;
    let field = |offset, len| get(&profile, offset, len);
    let id_string = &profile[64..128];
    let rules = [
        ("GUID", field(0, 8) == t.options.target as u64),
        ("I/O class", field(28, 2) == 0x0100),
        ("I/O subclass", field(30, 2) == 0x609e),
        ("protocol", field(32, 2) == 0x0108),
        ("protocol version", field(34, 2) == 1),
        ("RDMA read depth", field(43, 1) > 0),
        ("operations mask", field(52, 1) & OPERATIONS == OPERATIONS),
        ("service entries", field(54, 1) > 0),
        ("ID string", id_string.is_ascii() && id_string[0] != 0),
        ("padding", is_zero(&profile[128..])),
        ("service connections", field(36, 2) > 0),
        ("initiators supported", field(38, 2) > 0),
    ];
    let broken: Vec<_> = rules
        .iter()
        .filter(|rule| !rule.1)
        .map(|rule| rule.0)
        .collect();
    ensure!(broken.is_empty(), "wrong {broken:?} in {}", hex(&profile));
    Ok(())
}

fn send_size(t: &Target) -> Result<()> {
    let size = get(&fetch(t, CONTROLLER_PROFILE, 1)?, 44, 4) as u32;
    let granted = t
        .open_with(&t.login().with_iu_length(size))?
        .accept
        .max_request;
    ensure!(
        granted == size as usize,
        "the profile says {size}, and the login {granted}"
    );
    t.refuses(&t.login().with_iu_length(size + 1), reject::IU_TOO_LARGE)
}

/// The identifier extension and the service ID of the first entry, which must obey table B.8.
fn first_entry(t: &Target) -> Result<(u64, u64)> {
    let entries = fetch(t, SERVICE_ENTRIES, FIRST_ENTRY)?;
    let name = String::from_utf8_lossy(&entries[..40]);
    let name = name.trim_end_matches('\0');
    let is_digit = |c| matches!(c, '0'..='9' | 'A'..='F');
    let digits = name.strip_prefix("SRP.T10:");
    let digits = digits.filter(|digits| digits.len() == 16 && digits.chars().all(is_digit));
    let digits = digits.with_context(|| format!("the service name is {name:?}"))?;
    ensure!(
        is_zero(&entries[48..]),
        "bytes follow the entry: {}",
        hex(&entries)
    );
    Ok((u64::from_str_radix(digits, 16)?, get(&entries, 40, 8)))
}

fn service_entries(t: &Target) -> Result<()> {
    let (extension, _) = first_entry(t)?;
    ensure!(
        extension == (t.options.target >> 64) as u64,
        "the extension is {extension:x}h"
    );
    Ok(())
}

fn bad_slot(t: &Target) -> Result<()> {
    let requests = [
        (CONTROLLER_PROFILE, 0),
        (CONTROLLER_PROFILE, 2),
        (CONTROLLER_PROFILE, 0xffff_ffff),
        (SERVICE_ENTRIES, 0),
        (SERVICE_ENTRIES, 2 << 16),
        (SERVICE_ENTRIES, FIRST_ENTRY | 0x0001),
        (SERVICE_ENTRIES, FIRST_ENTRY | 0xffff),
    ];
    for (attribute, modifier) in requests {
        let (status, data) = ask(t, GET, attribute, modifier)?;
        ensure!(
            status != 0 && is_zero(&data),
            "attribute {attribute:x}h, modifier {modifier:x}h: status {status:x}h, {}",
            hex(&data)
        );
    }
    Ok(())
}

fn bad_attribute(t: &Target) -> Result<()> {
    for attribute in [0, 0x13, 0xffff] {
        let (status, _) = ask(t, GET, attribute, 1)?;
        ensure!(
            status == BAD_COMBINATION,
            "attribute {attribute:x}h: status {status:x}h"
        );
    }
    Ok(())
}

/// The attributes cannot be set. Other methods never reach the agent; the MAD layer drops them.
fn bad_method(t: &Target) -> Result<()> {
    for attribute in [IO_UNIT_INFO, CONTROLLER_PROFILE] {
        let (status, _) = ask(t, SET, attribute, 1)?;
        ensure!(
            matches!(status, BAD_METHOD | BAD_COMBINATION),
            "status {status:x}h"
        );
    }
    Ok(())
}

/// Logs in with nothing but what the datagrams say.
fn discover(t: &Target) -> Result<()> {
    ensure!(slots(t)?.first() == Some(&1), "slot 1 has no controller");
    let guid = get(&fetch(t, CONTROLLER_PROFILE, 1)?, 0, 8);
    let (extension, service_id) = first_entry(t)?;
    let mut login = t.login();
    login.target = (u128::from(extension) << 64) | u128::from(guid);
    let (service, data) = (Service::Id(service_id), login.standard_form());
    match t.offer_to(service, &data, true)? {
        Answer::Accepted(link, _) => link.confirm(),
        Answer::Rejected { reason, .. } => anyhow::bail!("refused with CM reason {reason}"),
    }
}
