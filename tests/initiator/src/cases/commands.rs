// SPDX-License-Identifier: GPL-2.0

//! The fields of SRP_CMD and SRP_RSP, and credits (5.3, 6.1, 6.8, 6.9).

use super::{case, Case, ADMIN, ANY, WRITE};
use crate::buffer::fresh;
use crate::iu::{Command, Response};
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use crate::wire::hex;
use anyhow::{ensure, Result};

pub const CASES: &[Case] = &[
    case("5.3/every-credit-usable", ANY, every_credit),
    case("6.1/tags", ANY, tags),
    case("6.8/32-byte-cdb", WRITE, long_cdb),
    case("6.8/longest-additional-cdb", WRITE, padded_cdb),
    case("6.8/missing-lun", ANY, missing_lun),
    case("6.9/good-status", ANY, good_status),
    case("6.9/sense-data", ANY, sense_data),
    case("6.9/sense-truncated", ADMIN, sense_truncated),
    case("C/aliases-refused", ANY, aliases_refused),
];

/// A LUN that the target is assumed not to have.
pub const MISSING_LUN: u8 = 201;

fn every_credit(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let probe = t.command(scsi::test_unit_ready());
    for _ in 0..3 {
        let tags = (0..channel.credits).map(|_| channel.submit(&probe));
        let tags = tags.collect::<Result<Vec<_>>>()?;
        channel
            .responses(&tags)?
            .iter()
            .try_for_each(Response::good)?;
    }
    channel.settle(t.lun)
}

/// No value is special, and a tag is free again as soon as its response is sent.
fn tags(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for tag in [0, u64::MAX, 1 << 63, 0xffff_ffff, 7, 7, 7, 7, 7, 7] {
        channel.request(&t.command(scsi::test_unit_ready()).encode(tag))?;
        channel.response(tag)?.good()?;
    }
    Ok(())
}

/// WRITE SAME(32) has its address and length in the additional bytes.
fn long_cdb(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let mut wanted = t.prime(&mut channel, t.lun, 8 * BLOCK)?;
    let block = fresh(BLOCK);
    let buffer = t.source(&block)?;
    let command = t.command(scsi::write_same_32(2, 3 * BLOCK));
    channel.run(&command.data_out(buffer.direct()))?.good()?;
    wanted[2 * BLOCK..5 * BLOCK].copy_from_slice(&block.repeat(3));
    t.stored(&mut channel, t.lun, &wanted)
}

/// The descriptor follows the whole field, however little of it the CDB uses.
fn padded_cdb(t: &Target) -> Result<()> {
    let mut channel = t.open_with(&t.login().with_iu_length(580))?;
    let data = t.prime(&mut channel, t.lun, BLOCK)?;
    for words in [1, 63] {
        let mut cdb = scsi::read(0, BLOCK);
        cdb.resize(16 + 4 * words, 0);
        let buffer = t.sink(&[BLOCK])?;
        channel
            .run(&t.command(cdb).data_in(buffer.direct()))?
            .good()?;
        buffer.holds(&data)?;
    }
    Ok(())
}

fn missing_lun(t: &Target) -> Result<()> {
    const LOGICAL_UNIT_NOT_SUPPORTED: u16 = 0x2500;
    let mut channel = t.open()?;
    let buffer = t.sink(&[BLOCK])?;
    let read = Command::new(MISSING_LUN, scsi::read(0, BLOCK));
    let response = channel.run(&read.data_in(buffer.direct()))?;
    let sense = response.check_condition(scsi::ILLEGAL_REQUEST)?;
    ensure!(sense.code == LOGICAL_UNIT_NOT_SUPPORTED, "got {response}");
    buffer.untouched()?;
    channel.settle(t.lun)
}

fn good_status(t: &Target) -> Result<()> {
    let response = t.open()?.probe(t.lun)?;
    ensure!(response.bytes.len() == 36, "not 36 bytes: {response}");
    response.good()?;
    response.well_formed()
}

fn sense_data(t: &Target) -> Result<()> {
    const INVALID_OPERATION_CODE: u16 = 0x2000;
    let response = t.open()?.run(&t.command(scsi::unknown()))?;
    let sense = response.check_condition(scsi::ILLEGAL_REQUEST)?;
    ensure!(sense.code == INVALID_OPERATION_CODE, "got {response}");
    ensure!(
        response.sense.len() >= 8 + usize::from(response.sense[7]),
        "the sense data is cut short: {}",
        hex(&response.sense)
    );
    response.well_formed()
}

/// Fixed-format sense data has 18 bytes, which these limits do not leave room for.
fn sense_truncated(t: &Target) -> Result<()> {
    for limit in [52, 55] {
        let _limit = t.admin().set("attrib/srp_max_rsp_size", limit)?;
        let mut channel = t.open()?;
        let granted = channel.accept.max_response;
        ensure!(granted == limit, "the limit is {granted}, not {limit}");
        let response = channel.run(&t.command(scsi::unknown()))?;
        response.illegal_request()?;
        ensure!(response.bytes.len() == 52, "not 52 bytes: {response}");
        response.well_formed()?;
    }
    Ok(())
}

/// Choice: the alias commands are optional, and REPORT ALIASES is refused.
fn aliases_refused(t: &Target) -> Result<()> {
    let buffer = t.sink(&[BLOCK])?;
    let report_aliases = t.command(vec![0xa3, 0x0b, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0]);
    let response = t.open()?.run(&report_aliases.data_in(buffer.direct()))?;
    response.illegal_request()?;
    buffer.untouched()
}
