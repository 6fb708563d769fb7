// SPDX-License-Identifier: GPL-2.0

use crate::{
    lio::DataDirection,
    proto::status::{is_unit_attention, AdditionalSense},
    scsi::{
        block_limits,
        buffers::{blocks_written, BufferLengths, BufferMismatch, CommandBuffers, TransferLength},
        medium::DeviceType,
        reserve_out, unit_attention,
    },
    tests::bytes,
};

type Outcome = Result<(u32, u32), BufferMismatch>;

const WRONG_BUFFER: Outcome = Err(BufferMismatch::Illegal(
    AdditionalSense::INVALID_FIELD_IN_IU,
));
const TOO_LONG: Outcome = Err(BufferMismatch::Illegal(
    AdditionalSense::INVALID_FIELD_IN_CDB,
));
const MAX: u32 = 32 << 20;

fn buffers(cdb: &[u8], out_len: u32, in_len: u32) -> CommandBuffers<'_> {
    CommandBuffers {
        cdb,
        out_len,
        in_len,
    }
}

fn lengths(cdb: &[u8], out_len: u32, in_len: u32, length: TransferLength) -> Outcome {
    let lengths = buffers(&bytes(16, &[(0, cdb)]), out_len, in_len).lengths(length);
    lengths.map(|BufferLengths { data_out, data_in }| (data_out, data_in))
}

#[test]
fn without_buffers_the_direction_comes_from_the_opcode() {
    let with_direction = |wanted, cdb: fn(u8) -> Vec<u8>| -> Vec<u8> {
        (0..=255)
            .filter(|&code| buffers(&cdb(code), 0, 0).direction() == wanted)
            .collect()
    };
    let (plain, variable) = (
        |code| vec![code],
        |action| bytes(10, &[(0, &[0x7f]), (9, &[action])]),
    );
    assert_eq!(
        with_direction(DataDirection::In, plain),
        b"\x03\x08\x12\x1a\x25\x28\x5a\x5e\x84\x88\x9e\xa0\xa3\xa8"
    );
    assert_eq!(
        with_direction(DataDirection::Out, plain),
        b"\x0a\x15\x2a\x2e\x41\x42\x53\x55\x56\x57\x5f\x83\x89\x8a\x8b\x8e\x93\x9c\xa4\xaa\xae"
    );
    assert_eq!(with_direction(DataDirection::In, variable), [9]);
    assert_eq!(
        with_direction(DataDirection::Out, variable),
        [7, 11, 12, 13, 14]
    );
    assert_eq!(
        buffers(&bytes(16, &[(0, &[0x56])]), 0, 0).direction(),
        DataDirection::None
    );
}

#[test]
fn a_cdb_has_to_be_whole() {
    let whole = |len, start: &[u8]| buffers(&bytes(len, &[(0, start)]), 0, 0).is_complete();
    let variable = [0x7f, 0, 0, 0, 0, 0, 0, 24];
    assert!(whole(16, &[0x28]) && !whole(15, &[0x28]));
    assert!(whole(32, &variable) && !whole(31, &variable));
}

#[test]
fn only_plain_writes_have_a_block_count() {
    let count =
        |opcode| blocks_written(&[opcode, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
    assert_eq!(
        [0x2a, 0xaa, 0x8a, 0x88].map(count),
        [Some(0x0708), Some(0x0607_0809), Some(0x0a0b_0c0d), None]
    );
}

#[test]
fn a_unit_attention_is_recognised_in_both_formats() {
    for sense in [[0x70, 0, 6], [0xf1, 0, 0x26], [0x72, 6, 0], [0x73, 0xf6, 0]] {
        assert!(is_unit_attention(&sense), "{sense:x?}");
    }
    for sense in [&[0x70, 6, 2][..], &[0x72, 2, 6], &[0x70, 6], &[]] {
        assert!(!is_unit_attention(sense), "{sense:x?}");
    }
}

#[test]
fn a_unit_attention_gives_its_code_in_both_formats() {
    let cleared = Some(AdditionalSense::CLEARED_BY_ANOTHER_INITIATOR);
    let fixed = |first, key| bytes(18, &[(0, &[first, 0, key]), (12, &[0x2f, 0])]);
    let of = AdditionalSense::of_unit_attention;
    assert_eq!([of(&fixed(0x70, 6)), of(&fixed(0xf1, 6))], [cleared; 2]);
    assert_eq!(
        [of(&[0x72, 6, 0x2f, 0]), of(&[0x73, 6, 0x2f, 0])],
        [cleared; 2]
    );
    assert_eq!([of(&fixed(0x70, 5)), of(&fixed(0x70, 6)[..13])], [None; 2]);
}

#[test]
fn three_commands_run_in_spite_of_a_unit_attention() {
    let spared = (0..=255).filter(|&code| !unit_attention::ends(&[code]));
    assert_eq!(spared.collect::<Vec<_>>(), [0x03, 0x12, 0xa0]);
}

#[test]
fn only_preempt_and_abort_is_taken_for_it() {
    let cdbs = [[0x5f, 5], [0x5f, 0xe5], [0x5f, 4], [0x5e, 5]];
    assert_eq!(
        cdbs.map(|cdb| reserve_out::is_preempt_and_abort(&cdb)),
        [true, true, false, false]
    );
}

#[test]
fn buffers_have_to_suit_the_opcode() {
    let block = TransferLength::Blocks(512);
    assert_eq!(lengths(&[0x28], 512, 0, block), WRONG_BUFFER);
    assert_eq!(lengths(&[0x28], 512, 512, block), WRONG_BUFFER);
    assert_eq!(lengths(&[0x53], 512, 512, block), WRONG_BUFFER);
    assert_eq!(lengths(&[0x28], 0, 100, block), Ok((0, 512)));
    assert_eq!(
        lengths(&[0x2a], 0, 0, block),
        Err(BufferMismatch::NeedsDataOut(512))
    );
    assert_eq!(lengths(&[0x2a], 512, 0, block), Ok((512, 0)));
    assert_eq!(lengths(&[0x2a], 600, 0, block), Ok((512, 0)));
    assert_eq!(
        lengths(&[0x35], 0, 0, TransferLength::Parameters(4096)),
        Ok((0, 0))
    );
}

#[test]
fn parameter_data_gets_ample_room_but_no_more() {
    let long = TransferLength::Parameters(100_000);
    assert_eq!(lengths(&[0xa0], 0, 8, long), Ok((0, 65536)));
    assert_eq!(lengths(&[0xa0], 0, 70_000, long), Ok((0, 70_000)));
    assert_eq!(lengths(&[0x5f], 100_000, 0, long), Ok((100_000, 0)));
}

#[test]
fn only_tcmu_takes_both_buffers_and_only_pscsi_any_direction() {
    let [pscsi, tcmu] =
        [false, true].map(|bidirectional| TransferLength::PassThrough { bidirectional });
    assert_eq!(lengths(&[0x53], 5, 6, tcmu), Ok((5, 6)));
    assert_eq!(lengths(&[0x53], 5, 6, pscsi), WRONG_BUFFER);
    assert_eq!(lengths(&[0x2a], 0, 512, tcmu), WRONG_BUFFER);
    assert_eq!(lengths(&[0x2a], 0, 512, pscsi), Ok((0, 512)));
    for means_otherwise_in_mmc in [0x42, 0xa4] {
        assert_eq!(lengths(&[means_otherwise_in_mmc], 0, 8, tcmu), Ok((0, 8)));
    }
    assert_eq!(lengths(&[0xa3], 8, 0, tcmu), Ok((8, 0)));
    assert_eq!(
        [pscsi, tcmu].map(|backend| lengths(&[0x53], 0, 0, backend)),
        [Ok((0, 0)); 2]
    );
    assert_eq!(lengths(&[0xc0], 0, MAX, tcmu), Ok((0, MAX)));
    assert_eq!(lengths(&[0xc0], 0, MAX + 1, tcmu), TOO_LONG);
}

#[test]
fn no_transfer_is_longer_than_32_mib_even_if_its_length_wraps_in_the_core() {
    let read = |count: u32, len| {
        let cdb = bytes(16, &[(0, &[0x88]), (10, &count.to_be_bytes())]);
        lengths(&cdb, 0, 512, TransferLength::Blocks(len))
    };
    assert_eq!(read(65536, MAX), Ok((0, MAX)));
    assert_eq!(read(8193, MAX + 4096), TOO_LONG);
    assert_eq!(read(65537, 512), TOO_LONG);
    assert_eq!(read(0x80_0001, 512), TOO_LONG);
    assert_eq!(
        lengths(&[0x28], 0, 512, TransferLength::TooManyBlocks),
        TOO_LONG
    );
}

#[test]
fn an_opcode_is_harmless_only_where_it_is_known_to_be() {
    let harmless_on = |cdb: &[u8]| -> Vec<u8> {
        let cdb = bytes(16, &[(0, cdb)]);
        (0..32)
            .filter(|&kind| DeviceType(kind).is_unharmed_by(&cdb))
            .collect()
    };
    let disks = [0x00, 0x04, 0x07, 0x0e, 0x14];
    let everywhere = [[0x12, 0], [0xa3, 0x0a], [0xa3, 0x1f]].map(|cdb| harmless_on(&cdb).len());
    assert_eq!(everywhere, [32, 32, 0]);
    for write in [
        0x04, 0x0a, 0x10, 0x19, 0x2a, 0x3b, 0x48, 0x53, 0x5b, 0x93, 0x94, 0xa1, 0xc0,
    ] {
        assert_eq!(harmless_on(&[write]), [], "{write:02x}h");
    }
    // These are REWIND and READ BLOCK LIMITS.
    assert_eq!([0x01, 0x05].map(|code| harmless_on(&[code])), [[1], [1]]);
    // On a disk, 42h is UNMAP and 07h is REASSIGN BLOCKS. On a changer, A5h is MOVE MEDIUM.
    assert_eq!(
        [0x42, 0xa5, 0x07].map(|code| harmless_on(&[code])),
        [[5], [5], [8]]
    );
    for reads in [
        &[0x35][..],
        &[0x9e, 0x10],
        &[0x95, 0],
        &[0x7f, 0, 0, 0, 0, 0, 0, 0, 0, 9],
    ] {
        assert_eq!(harmless_on(reads), disks);
    }
    for destroys in [
        &[0x9e, 0x18][..],
        &[0x95, 8],
        &[0x7f, 0, 0, 0, 0, 0, 0, 0, 0, 13],
    ] {
        assert_eq!(harmless_on(destroys), []);
    }
    let writes = |code| DeviceType(0).is_written_by(&[code]);
    assert_eq!(
        [0x2a, 0x93, 0x28, 0x5f, 0xa4].map(writes),
        [true, true, false, false, false]
    );
}

#[test]
fn only_a_request_for_the_block_limits_page_is_taken() {
    let cdbs = [
        [0x12, 1, 0xb0],
        [0x12, 2, 0xb0],
        [0x12, 1, 0xb1],
        [0x1a, 1, 0xb0],
    ];
    assert_eq!(
        cdbs.map(|cdb| block_limits::is_requested_by(&cdb)),
        [true, false, false, false]
    );
}

#[test]
fn the_optimal_transfer_length_is_at_most_the_maximum() {
    for (maximum, optimal, wanted) in [(256u32, 256u32, 256u32), (256, 257, 0), (0, 7, 7)] {
        let page = |optimal: u32| {
            bytes(
                64,
                &[(8, &maximum.to_be_bytes()), (12, &optimal.to_be_bytes())],
            )
        };
        let mut edited = page(optimal);
        block_limits::edit(&mut edited);
        assert_eq!(edited, page(wanted));
    }
}

#[test]
fn only_a_block_limits_page_that_ends_after_unmap_is_padded() {
    for (len, padded) in [(0x0c, None), (0x28, Some(64)), (0x3c, None)] {
        let mut page = [0, 0xb0, 0, len];
        assert_eq!(block_limits::pad(&mut page), padded);
        assert_eq!(page[3], padded.map_or(len, |_| 0x3c));
    }
}
