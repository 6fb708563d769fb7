// SPDX-License-Identifier: GPL-2.0

use crate::{
    scsi::{extended_copy::CopySegment, extent},
    tests::bytes,
};

#[test]
fn each_form_of_write_names_its_blocks() {
    let of = |cdb: &[u8]| extent::of_cdb(&bytes(16, &[(0, cdb)]).try_into().unwrap());
    let long =
        |code, count: [u8; 4]| of(&[&[code, 0, 1, 0, 0, 0, 0, 0, 0, 2][..], &count].concat());
    let far = (1 << 56) + 2;
    assert_eq!(of(&[0x0a, 0xe1, 0, 2, 3]), Some((0x1_0002, 0x1_0005)));
    assert_eq!(of(&[0x0a, 0, 0, 2, 0]), Some((2, 258)));
    assert_eq!(
        of(&[0x2a, 0, 1, 0, 0, 2, 9, 1, 0]),
        Some((0x100_0002, 0x100_0102))
    );
    assert_eq!(of(&[0xaa, 0, 0, 0, 0, 2, 0, 1, 0, 0]), Some((2, 0x1_0002)));
    assert_eq!(long(0x8a, [0, 1, 0, 0]), Some((far, far + 0x1_0000)));
    // These are COMPARE AND WRITE, WRITE ATOMIC, and a WRITE SAME that goes to the end.
    assert_eq!(long(0x89, [9, 9, 9, 1]), Some((far, far + 1)));
    assert_eq!(long(0x9c, [9, 9, 1, 0]), Some((far, far + 256)));
    assert_eq!(long(0x93, [0; 4]), Some((far, u64::MAX)));
    assert_eq!(
        of(&[&[0x8a][..], &[0xff; 15]].concat()),
        Some((u64::MAX, u64::MAX))
    );
    assert_eq!(of(&[0x04]), None);
}

#[test]
fn an_unmap_covers_all_of_its_descriptors_that_have_blocks() {
    let list = bytes(
        56,
        &[(15, &[50]), (19, &[5]), (31, &[1]), (47, &[20]), (51, &[2])],
    );
    assert_eq!(extent::of_unmap_list(&list), (20, 55));
    assert_eq!(extent::of_unmap_list(&list[..7]), (0, 0));
}

#[test]
fn a_copy_is_read_by_the_indices_of_its_segment_and_only_when_whole() {
    let cscd = |name| bytes(32, &[(0, &[0xe4]), (23, &[name])]);
    let segment = bytes(
        28,
        &[(0, &[2]), (5, &[1]), (11, &[8]), (19, &[99]), (27, &[16])],
    );
    let list = [bytes(16, &[(3, &[64])]), cscd(7), cscd(9), segment].concat();
    let expected = CopySegment {
        source: 9,
        destination: 7,
        blocks: (16, 24),
    };
    assert_eq!(CopySegment::parse(&list), Some(expected));
    assert!((0..list.len()).all(|len| CopySegment::parse(&list[..len]).is_none()));
}
