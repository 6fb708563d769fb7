// SPDX-License-Identifier: GPL-2.0

use super::{bytes, for_all, mutations};
use crate::{
    invariants,
    proto::{
        mode_page::{ModeSelect, ModeSense},
        scsi::AdditionalSense,
    },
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
