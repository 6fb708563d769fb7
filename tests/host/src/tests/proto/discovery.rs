// SPDX-License-Identifier: GPL-2.0

use crate::{
    invariants::{self, CONTROLLER},
    tests::{bytes, for_all, mutations},
};

fn datagram(attribute: u8, modifier: u32) -> Vec<u8> {
    let modifier = modifier.to_be_bytes();
    bytes(
        256,
        &[(0, &[1, 6, 1, 1]), (17, &[attribute]), (20, &modifier)],
    )
}

/// The data of the response, or its status.
fn get(request: &[u8]) -> Result<Vec<u8>, u8> {
    let response = CONTROLLER.answer(request).unwrap();
    match response[4..6] {
        [0, 0] => Ok(response[64..].into()),
        _ => Err(response[5]),
    }
}

#[test]
fn the_slot_is_empty_while_the_port_takes_no_logins() {
    let mut controller = CONTROLLER;
    controller.is_present = false;
    let response = controller.answer(&datagram(0x10, 0)).unwrap();
    assert_eq!(response[64..70], [0, 0, 1, 0, 0x0f, 0xff]);
}

#[test]
fn the_unit_has_one_slot_with_one_service() {
    let guid = CONTROLLER.guid.0.to_be_bytes();
    assert_eq!(
        get(&datagram(0x01, 0)),
        Ok(bytes(192, &[(0, &[1, 1]), (7, &[20])]))
    );
    assert_eq!(
        get(&datagram(0x10, 0)),
        Ok(bytes(192, &[(4, &[0xff; 128]), (0, &[0, 1, 1, 0, 0x1f])]))
    );
    assert_eq!(
        get(&datagram(0x12, 0x1_0300)),
        Ok(bytes(192, &[(0, b"SRP.T10:0002C90300ABCDEF"), (40, &guid)]))
    );
    for (attribute, modifier) in [(0x11, 2), (0x12, 2 << 16), (0x12, 0x1_0001)] {
        assert_eq!(get(&datagram(attribute, modifier)), Err(0x1c));
    }
}

#[test]
fn the_profile_is_that_of_table_b7() {
    let fields: [(usize, &[u8]); 7] = [
        (0, &CONTROLLER.guid.0.to_be_bytes()),
        (8, &[0, 0x02, 0xc9, 0, 0, 0, 0x10, 0x17, 0, 1]),
        (20, &[0, 0x02, 0xc9, 0]),
        (
            28,
            &[
                1, 0, 0x60, 0x9e, 1, 8, 0, 1, 0x10, 0, 0x10, 0, 0, 128, 0, 16,
            ],
        ),
        (44, &[0, 0, 0x20, 0x54, 0, 1, 0, 0]),
        (52, &[0x2b, 0, 1]),
        (64, b"Linux SRP target"),
    ];
    assert_eq!(get(&datagram(0x11, 1)), Ok(bytes(192, &fields)));
}

#[test]
fn only_a_get_of_the_known_class_and_version_succeeds() {
    let with = |at: usize, byte| {
        let mut request = datagram(0x01, 0);
        request[at] = byte;
        request
    };
    assert_eq!(get(&with(0, 2)), Err(0x04));
    assert_eq!(get(&with(2, 2)), Err(0x04));
    assert_eq!(get(&with(3, 2)), Err(0x0c));
    assert_eq!(get(&with(17, 0x13)), Err(0x0c));
    assert_eq!(CONTROLLER.answer(&with(1, 7)), None);
    assert_eq!(CONTROLLER.answer(&with(3, 0x81)), None);
}

#[test]
fn any_datagram_gets_a_fitting_response_or_none() {
    let header = datagram(0x11, 1)[..32].to_vec();
    for_all(mutations(header), |request| invariants::datagram(&request));
}
