// SPDX-License-Identifier: GPL-2.0

use crate::{
    invariants,
    proto::status::AdditionalSense,
    scsi::{
        mode_page::{ModeSelect, ModeSense},
        write_protection,
    },
    tests::{bytes, for_all, mutations},
};

const PAGE: [u8; 16] = [2, 14, 0, 0, 0, 0, 0, 0, 0, 0, 0, 128, 0, 0, 0, 0];
/// A header and pages 01h and 08h.
const LIST: [u8; 13] = [12, 0, 0, 0, 1, 2, 0xaa, 0xbb, 8, 3, 0xcc, 0xdd, 0xee];

fn sense(code: u8, allocation: u8) -> Vec<u8> {
    let mut cdb = bytes(16, &[(0, &[0x1a, 8, code, 0, allocation])]);
    let edit = ModeSense::intercept(&mut cdb).unwrap();
    assert_eq!(cdb[2] & 0x3f, 0x3f);
    let len = LIST.len().min(cdb[4].into());
    let mut buffer = bytes(4096, &[(0, &LIST[..len])]);
    let len = edit.edit(&mut buffer, len, 65536);
    buffer[..len].to_vec()
}

#[test]
fn the_page_alone() {
    assert_eq!(sense(0x02, 255), [&[19, 0, 0, 0][..], &PAGE].concat());
}

#[test]
fn nothing_is_changeable() {
    assert_eq!(sense(0x42, 255), bytes(20, &[(0, &[19]), (4, &[2, 14])]));
}

#[test]
fn the_page_takes_its_place_among_all_however_short_the_allocation() {
    let whole = [&[28], &LIST[1..8], &PAGE, &LIST[8..]].concat();
    for allocation in 1..40 {
        assert_eq!(
            sense(0x3f, allocation),
            whole[..whole.len().min(allocation.into())]
        );
    }
}

#[test]
fn only_the_current_values_can_be_selected() {
    let select = ModeSelect::recognise(&[0x15, 0x10]).unwrap();
    let list = bytes(20, &[(4, &PAGE)]);
    assert_eq!(select.selects_page(&list, 65536), Ok(true));
    assert_eq!(
        select.selects_page(&list, 131072),
        Err(AdditionalSense::INVALID_FIELD_IN_PARAMETERS)
    );
    assert_eq!(
        select.selects_page(&list[..19], 65536),
        Err(AdditionalSense::PARAMETER_LIST_LENGTH)
    );
    assert_eq!(select.selects_page(&LIST, 65536), Ok(false));
}

#[test]
fn an_edit_stays_within_bounds() {
    let sample = bytes(
        29,
        &[(0, &[0x1a, 0, 0x3f, 0, 40]), (15, &[16]), (16, &LIST)],
    );
    for_all(mutations(sample), |data| invariants::mode_page(&data));
}

/// What becomes of the list that a logical unit returns for all pages.
fn edited(cdb: &[u8], list: &[u8]) -> Vec<u8> {
    let edit = ModeSense::intercept(&mut bytes(16, &[(0, cdb)])).unwrap();
    let mut buffer = bytes(4096, &[(0, list)]);
    let len = edit.edit(&mut buffer, list.len(), 65536);
    buffer[..len].to_vec()
}

#[test]
fn only_a_request_for_the_page_alone_is_rewritten() {
    let rewritten = |start: &[u8]| {
        let mut cdb = bytes(10, &[(0, start)]);
        ModeSense::intercept(&mut cdb).map(|_| cdb)
    };
    let ten = |code, len| bytes(10, &[(0, &[0x5a, 0, code]), (8, &[len])]);
    assert_eq!(rewritten(&ten(0x82, 9)), Some(ten(0xbf, 255)));
    assert_eq!(rewritten(&ten(0x3f, 9)), Some(ten(0x3f, 9)));
    assert_eq!(rewritten(&ten(0x08, 9)), None);
    assert_eq!(rewritten(&[0x1a, 0, 2, 1]), None);
    assert!(ModeSelect::recognise(&[0x15, 0xef]).is_none());
}

#[test]
fn the_longer_commands_have_a_longer_header_and_block_descriptors_stay() {
    let list = [0, 12, 0, 0, 0, 0, 0, 4, 9, 9, 9, 9, 8, 0];
    assert_eq!(
        edited(&[0x5a, 0, 0x3f, 0, 0, 0, 0, 1, 0], &list),
        [&[0, 28], &list[2..12], &PAGE, &list[12..]].concat()
    );
    let select = ModeSelect::recognise(&[0x55, 0x10]).unwrap();
    assert_eq!(
        select.selects_page(&[&list[..12], &PAGE].concat(), 65536),
        Ok(true)
    );
    assert_eq!(
        select.selects_page(&bytes(7, &[(4, &[2])]), 65536),
        Ok(false)
    );
    assert_eq!(edited(&[0x5a, 0, 0x3f, 0, 0, 0, 0, 1, 0], &[9]), [9]);
}

#[test]
fn the_page_follows_every_form_of_page_one_and_is_never_listed_twice() {
    const ALL: [u8; 5] = [0x1a, 0, 0x3f, 0, 255];
    let list = [14, 0, 0, 0, 0x81, 0, 0xc1, 1, 0, 1, 7, 0x48, 1, 0, 0];
    assert_eq!(
        edited(&ALL, &list),
        [&[30], &list[1..11], &PAGE, &list[11..]].concat()
    );
    let has_it = [7, 0, 0, 0, 0x82, 2, 0, 0];
    assert_eq!(edited(&ALL, &has_it), has_it);
}

#[test]
fn write_protection_sets_one_bit_of_either_header() {
    let protected = |opcode, header: &[u8]| {
        let mut header = header.to_vec();
        write_protection::set_bit(&[opcode], &mut header);
        header
    };
    assert_eq!(protected(0x1a, &[3, 0, 0x10, 0]), [3, 0, 0x90, 0]);
    assert_eq!(protected(0x5a, &[0, 6, 0, 0x10]), [0, 6, 0, 0x90]);
    assert_eq!(protected(0x1a, &[3, 0, 0x80, 0]), [3, 0, 0x80, 0]);
    assert_eq!(protected(0x5a, &[0, 6, 0]), [0, 6, 0]);
    assert_eq!(protected(0x12, &[3, 0, 0, 0]), [3, 0, 0, 0]);
}
