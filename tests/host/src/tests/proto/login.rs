// SPDX-License-Identifier: GPL-2.0

use crate::{
    invariants,
    proto::{
        login::{ConnectionManager, Immediate, Login, LoginParams, Refusal},
        name::{Guid, PortId},
    },
    tests::{bytes, for_all, mutations},
};

fn request(changes: &[(usize, &[u8])]) -> Vec<u8> {
    let usual: [(usize, &[u8]); 2] = [(16, &[0, 0, 0x20, 0x44]), (24, &[0, 6])];
    bytes(64, &[&usual, changes].concat())
}

fn negotiate(changes: &[(usize, &[u8])]) -> Result<LoginParams, Refusal> {
    Login::parse(ConnectionManager::Ib, &request(changes))?.negotiate(Guid(0), 8276)
}

#[test]
fn each_fault_has_its_reason() {
    let reason = |at, field: &[u8]| negotiate(&[(at, field)]).unwrap_err().rejection(0)[7];
    assert_eq!(reason(0, &[2]), 0);
    assert_eq!(reason(18, &[0, 63]), 0);
    assert_eq!(reason(18, &[0x20, 0x55]), 2);
    assert_eq!(reason(63, &[1]), 3);
    assert_eq!(reason(25, &[0x16]), 4);
    assert_eq!(reason(26, &[2]), 5);
}

#[test]
fn the_offset_decides_the_form_of_immediate_data() {
    let form = |fields: &[u8]| negotiate(&[(26, fields)]).unwrap().immediate;
    assert_eq!(form(&[0x80, 0, 0, 68]), Immediate::Counted(68));
    assert_eq!(form(&[0x80, 128, 0, 0]), Immediate::Implied(128));
    assert_eq!(form(&[0x80, 0, 0, 51]), Immediate::Never);
    assert_eq!(form(&[0x00, 0, 0, 68]), Immediate::Never);
}

#[test]
fn the_compact_form_has_its_own_layout() {
    let data = bytes(
        56,
        &[
            (7, &[9]),
            (10, &[0x81]),
            (14, &[1, 4]),
            (31, &[5]),
            (49, &[68]),
        ],
    );
    let login = Login::parse(ConnectionManager::Rdma, &data).unwrap();
    assert_eq!((login.tag, login.initiator), (9, PortId(5)));
    let response = login
        .negotiate(Guid(0), 8276)
        .unwrap()
        .acceptance(9, 128, true);
    let sizes = [0, 0, 3, 0xe4, 0, 0, 0, 52, 0, 6, 0x92];
    assert_eq!(
        response[..],
        bytes(52, &[(0, &[0xc0]), (7, &[128]), (15, &[9]), (16, &sizes)])
    );
}

#[test]
fn granted_terms_can_be_kept() {
    let sample = request(&[(26, &[0x80, 0, 0, 68])]);
    for_all(mutations(sample), |data| invariants::login(&data));
}

#[test]
fn requests_may_be_from_64_bytes_up_to_the_limit() {
    let granted = |len: u16| negotiate(&[(18, &len.to_be_bytes())]).map(|p| p.request_len);
    assert_eq!([64, 8276].map(granted), [Ok(996), Ok(8276)]);
}

#[test]
fn each_flag_solicits_its_own_notification() {
    let solicited = |flags| {
        let params = negotiate(&[(26, &[flags])]).unwrap();
        [
            params.solicit_logout,
            params.solicit_credit,
            params.solicit_event,
        ]
    };
    assert_eq!(solicited(0x10), [true, false, false]);
    assert_eq!(solicited(0x20), [false, true, false]);
    assert_eq!(solicited(0x40), [false, false, true]);
}

#[test]
fn the_response_says_what_became_of_the_other_channels() {
    let flags = |action, siblings| {
        negotiate(&[(26, &[action])])
            .unwrap()
            .acceptance(0, 128, siblings)[26]
    };
    assert_eq!(
        [flags(0, false), flags(0, true), flags(1, true)],
        [0x10, 0x11, 0x12]
    );
}

#[test]
fn a_rejection_lists_the_formats_and_a_refusal_has_words() {
    let fields: [(usize, &[u8]); 4] = [(0, &[0xc2]), (5, &[1, 0, 6]), (15, &[9]), (25, &[6])];
    assert_eq!(Refusal::NoAcl.rejection(9)[..], bytes(32, &fields));
    assert_eq!(Refusal::NoAcl.to_string(), "no ACL admits it");
    assert!(negotiate(&[(25, &[0x0e])]).is_ok());
}

#[test]
fn an_offset_for_immediate_data_lies_between_the_command_and_the_end() {
    let form = |fields: &[u8]| negotiate(&[(26, fields)]).unwrap().immediate;
    assert_eq!(form(&[0x80, 0, 0, 52]), Immediate::Counted(52));
    assert_eq!(form(&[0x80, 47, 0, 0]), Immediate::Never);
    assert_eq!(form(&[0x80, 128, 0, 51]), Immediate::Never);
}

#[test]
fn each_kind_of_refusal_is_counted_under_a_name_of_its_own() {
    let names = std::collections::BTreeSet::from(Refusal::KINDS.map(Refusal::kind));
    assert_eq!(names.len(), Refusal::KINDS.len());
    assert_eq!(Refusal::NoAcl.kind(), "no_acl");
}
