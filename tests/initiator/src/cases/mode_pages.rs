// SPDX-License-Identifier: GPL-2.0

//! The mode pages of clause 7.

use super::{case, Case, ANY, WRITE};
use crate::channel::Channel;
use crate::iu::Response;
use crate::scsi;
use crate::target::Target;
use crate::wire::{get, hex, is_zero};
use anyhow::{ensure, Context, Result};

pub const CASES: &[Case] = &[
    case("7.2/mode-sense", ANY, mode_sense),
    case("7.2/within-all-pages", ANY, within_all_pages),
    case("7.2/allocation-length", ANY, allocation_length),
    case("7.2/changeable-values", ANY, changeable),
    case("7.2/mode-select", WRITE, mode_select),
    case("7.2/unused-fields-refused", WRITE, unused_fields),
    case("7.3/protocol-pages-absent", ANY, protocol_pages),
];

const DISCONNECT_RECONNECT: usize = 0x02;
const ALL_PAGES: usize = 0x3f;
const CHANGEABLE: usize = 0x40;
const DEFAULT: usize = 0x80;

#[derive(Clone, Copy)]
pub enum Form {
    Six,
    Ten,
}

/// Runs MODE SENSE, checks the header against what was transferred, and splits the pages.
pub fn pages(t: &Target, channel: &mut Channel, form: Form, page: usize) -> Result<Vec<Vec<u8>>> {
    let (cdb, width) = match form {
        Form::Six => (scsi::mode_sense_6(page, 255), 1),
        Form::Ten => (scsi::mode_sense_10(page, 255), 2),
    };
    let data = t.fetch(channel, t.command(cdb), 255)?;
    ensure!(
        data.len() >= 4 * width && get(&data, 0, width) as usize + width == data.len(),
        "the mode data length is not what was transferred: {}",
        hex(&data)
    );
    let descriptors = get(&data, 3 * width, width) as usize;
    let broken = || format!("the pages do not add up: {}", hex(&data));
    let mut rest = data.get(4 * width + descriptors..).with_context(broken)?;
    let mut pages = Vec::new();
    while !rest.is_empty() {
        let len = 2 + usize::from(*rest.get(1).with_context(broken)?);
        let (page, after) = rest.split_at_checked(len).with_context(broken)?;
        pages.push(page.to_vec());
        rest = after;
    }
    Ok(pages)
}

fn page(t: &Target, channel: &mut Channel, form: Form, control: usize) -> Result<Vec<u8>> {
    let mut pages = pages(t, channel, form, control | DISCONNECT_RECONNECT)?;
    ensure!(pages.len() == 1, "{} pages came back", pages.len());
    let page = pages.remove(0);
    // All that SRP leaves of the page is MAXIMUM BURST SIZE and EMDP.
    ensure!(
        page[0] & 0x7f == 0x02
            && page[1] == 0x0e
            && is_zero(&page[2..10])
            && page[12] & 0x7f == 0
            && is_zero(&page[13..]),
        "not a disconnect-reconnect page for SRP: {}",
        hex(&page)
    );
    Ok(page)
}

fn mode_sense(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let current = page(t, &mut channel, Form::Six, 0)?;
    for (form, control) in [(Form::Ten, 0), (Form::Six, DEFAULT)] {
        let other = page(t, &mut channel, form, control)?;
        ensure!(other == current, "{} and {}", hex(&current), hex(&other));
    }
    Ok(())
}

fn within_all_pages(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let alone = page(t, &mut channel, Form::Six, 0)?;
    for form in [Form::Six, Form::Ten] {
        let all = pages(t, &mut channel, form, ALL_PAGES)?;
        let codes: Vec<_> = all.iter().map(|page| page[0] & 0x3f).collect();
        ensure!(
            all.contains(&alone) && all.len() > 1 && codes.is_sorted_by(|a, b| a < b),
            "the pages are {codes:02x?}"
        );
    }
    Ok(())
}

/// A short allocation length cuts the data, and changes nothing in it.
fn allocation_length(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for page in [DISCONNECT_RECONNECT, ALL_PAGES] {
        let sense = |len| t.command(scsi::mode_sense_6(page, len));
        let whole = t.fetch(&mut channel, sense(255), 255)?;
        for len in [1, 4, 19] {
            let part = t.fetch(&mut channel, sense(len), len)?;
            ensure!(
                part.len() == len && whole.starts_with(&part),
                "{} does not start {}",
                hex(&part),
                hex(&whole)
            );
        }
    }
    Ok(())
}

/// Choice: nothing can be changed.
fn changeable(t: &Target) -> Result<()> {
    let mask = page(t, &mut t.open()?, Form::Six, CHANGEABLE)?;
    ensure!(is_zero(&mask[2..]), "the mask is {}", hex(&mask));
    Ok(())
}

fn select(t: &Target, channel: &mut Channel, form: Form, page: &[u8]) -> Result<Response> {
    let (header, cdb) = match form {
        Form::Six => (4, scsi::mode_select_6(4 + page.len())),
        Form::Ten => (8, scsi::mode_select_10(8 + page.len())),
    };
    let buffer = t.source(&[&vec![0; header], page].concat())?;
    channel.run(&t.command(cdb).data_out(buffer.direct()))
}

fn mode_select(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let current = page(t, &mut channel, Form::Six, 0)?;
    select(t, &mut channel, Form::Six, &current)?.good()?;
    select(t, &mut channel, Form::Ten, &current)?.good()?;
    select(t, &mut channel, Form::Six, &current[..15])?.illegal_request()
}

fn unused_fields(t: &Target) -> Result<()> {
    const INVALID_FIELD_IN_PARAMETER_LIST: u16 = 0x2600;
    let mut channel = t.open()?;
    let current = page(t, &mut channel, Form::Six, 0)?;
    for byte in (2..10).chain(12..16) {
        let mut changed = current.clone();
        changed[byte] |= 1;
        let response = select(t, &mut channel, Form::Six, &changed)?;
        let sense = response.check_condition(scsi::ILLEGAL_REQUEST)?;
        ensure!(
            sense.code == INVALID_FIELD_IN_PARAMETER_LIST,
            "got {response}"
        );
    }
    Ok(())
}

/// 7.3 and 7.4 forbid pages 18h and 19h.
fn protocol_pages(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for page in [0x18, 0x19] {
        let buffer = t.sink(&[255])?;
        let command = t.command(scsi::mode_sense_6(page, 255));
        channel
            .run(&command.data_in(buffer.direct()))?
            .illegal_request()?;
        buffer.untouched()?;
    }
    Ok(())
}
