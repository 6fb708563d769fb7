// SPDX-License-Identifier: GPL-2.0

use crate::{scsi::transport_ids, tests::bytes};

const REGISTER: u8 = 0;
const REGISTER_AND_MOVE: u8 = 7;

fn are_whole(action: u8, list: &[u8]) -> bool {
    transport_ids::are_whole(action, list.iter().copied())
}

fn srp() -> Vec<u8> {
    bytes(24, &[(0, &[4]), (8, &[0xff; 16])])
}

fn iscsi(name: &[u8]) -> Vec<u8> {
    [&[0x45, 0][..], &(name.len() as u16).to_be_bytes(), name].concat()
}

#[test]
fn a_list_to_register_ends_only_between_transport_ids() {
    let head = bytes(28, &[(20, &[0x08])]);
    let list = [head, srp(), iscsi(b"iqn.2026-12.a:b,i,0x1234567\0"), srp()].concat();
    let whole: Vec<_> = (28..=list.len())
        .filter(|&len| are_whole(REGISTER, &list[..len]))
        .collect();
    assert_eq!(whole, [28, 52, 84, 108]);

    let without_the_bit = bytes(30, &[(20, &[0xf7])]);
    assert!(are_whole(REGISTER, &without_the_bit));
    assert!((0..=28).all(|len| are_whole(REGISTER, &list[..len])));
    assert!((1..7).all(|action| are_whole(action, &list[..30])));
}

#[test]
fn a_move_has_one_whole_transport_id_and_fits_a_page() {
    let moves = |id: &[u8]| are_whole(REGISTER_AND_MOVE | 0xe0, &[&[0; 24], id].concat());
    assert!(moves(&srp()) && moves(&iscsi(&[0; 20])) && moves(&iscsi(&[0; 484])));
    assert!((0..24).all(|len| !moves(&srp()[..len])));
    assert!(!moves(&iscsi(&[b'a'; 20])) && !moves(&iscsi(&[0; 16])) && !moves(&iscsi(&[0; 488])));
    assert!(moves(&[srp(), vec![0; 464]].concat()) && !moves(&[srp(), vec![0; 465]].concat()));
    assert!(!moves(&iscsi(b"iqn.2026-12.a:bc,i,0x123456\0")));
    assert!(are_whole(REGISTER_AND_MOVE, &[0; 23]));
}
