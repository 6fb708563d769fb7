// SPDX-License-Identifier: GPL-2.0

use super::{bytes, for_all, mutations};
use crate::{
    invariants::{self, CONTROLLER},
    proto::{
        login::{ConnectionManager, Immediate, Login, LoginParams, Refusal},
        name::{Guid, PortId},
    },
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
    let response = login.negotiate(Guid(0), 8276).unwrap().acceptance(9, true);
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

fn datagram(attribute: u8, modifier: u32) -> Vec<u8> {
    bytes(
        256,
        &[
            (0, &[1, 6, 1, 1]),
            (17, &[attribute]),
            (20, &modifier.to_be_bytes()),
        ],
    )
}

#[test]
fn discovery_names_the_service_and_no_other_slot() {
    let response = CONTROLLER.answer(&datagram(0x12, 1 << 16)).unwrap();
    assert_eq!(&response[64..89], b"SRP.T10:0002C90300ABCDEF\0");
    assert_eq!(
        CONTROLLER.answer(&datagram(0x11, 2)).unwrap()[4..6],
        [0, 0x1c]
    );
}

#[test]
fn any_datagram_gets_a_fitting_response_or_none() {
    let header = datagram(0x11, 1)[..32].to_vec();
    for_all(mutations(header), |request| invariants::datagram(&request));
}
