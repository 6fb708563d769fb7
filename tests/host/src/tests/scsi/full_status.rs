// SPDX-License-Identifier: GPL-2.0

use crate::{
    proto::name::PortId,
    scsi::full_status::{self, Registrant},
    tests::for_all,
};
use proptest::prelude::*;

const ID: u128 = 0x0011_2233_4455_6677_8899_aabb_ccdd_eeff;

fn registrant(protocol: u8, acl: &str) -> Registrant<'_> {
    Registrant {
        key: 0x0102_0304_0506_0708,
        reservation: None,
        target_port: Some(0x0a0b),
        protocol,
        acl: acl.as_bytes(),
        session: b"",
        logged_in: None,
    }
}

fn data(registrants: &[Registrant]) -> Vec<u8> {
    let mut data = vec![0xee; 4096];
    let len = full_status::write(data.iter_mut(), 7, registrants.iter().copied());
    assert!(data
        .split_off(len as usize)
        .iter()
        .all(|&byte| byte == 0xee));
    data
}

fn transport_id(registrant: Registrant) -> Vec<u8> {
    let mut data = data(&[registrant]);
    let id = data.split_off(32);
    assert_eq!(data[28..], (id.len() as u32).to_be_bytes());
    id
}

#[test]
fn only_read_full_status_is_taken() {
    assert!(full_status::is_requested_by(&[0x5e, 0xe3]));
    assert!(!full_status::is_requested_by(&[0x5e, 2]));
    assert!(!full_status::is_requested_by(&[0x5f, 3]));
}

#[test]
fn a_descriptor_has_its_key_reservation_and_port() {
    let plain = registrant(4, "ib.00112233445566778899aabbccddeeff");
    let holder = Registrant {
        reservation: Some(5),
        target_port: None,
        ..plain
    };
    let data = data(&[plain, holder]);
    assert_eq!(
        data[..16],
        [0, 0, 0, 7, 0, 0, 0, 96, 1, 2, 3, 4, 5, 6, 7, 8]
    );
    assert_eq!(data[16..28], [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x0a, 0x0b]);
    assert_eq!(data[64..76], [0, 0, 0, 0, 3, 5, 0, 0, 0, 0, 0, 0]);
}

#[test]
fn every_kind_of_acl_has_an_srp_transport_id() {
    for (acl, absent, present) in [
        ("ib.00112233445566778899aabbccddeeff", ID, ID),
        ("8899:aabb:ccdd:eeff", 0x8899_aabb_ccdd_eeff, 1),
        ("192.0.2.1", 0xffff_c000_0201, 1),
        ("2001:db8::2", (0x2001_0db8 << 96) | 2, 1),
    ] {
        for (logged_in, wanted) in [(None, absent), (Some(PortId(1)), present)] {
            let id = transport_id(Registrant {
                logged_in,
                ..registrant(4, acl)
            });
            assert_eq!(id[..8], [4, 0, 0, 0, 0, 0, 0, 0]);
            assert_eq!(id[8..], wanted.to_be_bytes(), "{acl}");
        }
    }
}

#[test]
fn other_fabrics_have_their_own_transport_ids() {
    let name = [0x50, 1, 0x40, 0x50, 0, 0, 0, 0xab];
    let sas = transport_id(registrant(6, "naa.50014050000000ab"));
    assert_eq!(sas, [&[6, 0, 0, 0][..], &name, &[0; 12]].concat());
    let fibre_channel = transport_id(registrant(0, "50:01:40:50:00:00:00:ab"));
    assert_eq!(fibre_channel, [[0; 8], name, [0; 8]].concat());

    let short = registrant(5, "iqn.a");
    assert_eq!(
        transport_id(short),
        [&b"\x05\0\0\x14iqn.a"[..], &[0; 15]].concat()
    );
    let with_session = Registrant {
        session: b"00023d000001",
        ..registrant(5, "iqn.abc")
    };
    assert_eq!(
        transport_id(with_session),
        b"\x45\0\0\x1ciqn.abc,i,0x00023d000001\0\0\0\0"
    );
}

#[test]
fn a_short_buffer_gets_the_start_of_the_whole_list() {
    let names = prop::collection::vec((0..8u8, "[ -~]{0,223}"), 0..6);
    for_all((names, 0..400usize), |(names, room)| {
        let list: Vec<_> = (names
            .iter()
            .map(|(protocol, acl)| registrant(*protocol, acl)))
        .collect();
        let (whole, mut part) = (data(&list), vec![0; room]);
        let len = full_status::write(part.iter_mut(), 7, list.into_iter());
        assert_eq!(len as usize, whole.len());
        assert_eq!(
            part[..room.min(whole.len())],
            whole[..room.min(whole.len())]
        );
    });
}
