// SPDX-License-Identifier: GPL-2.0

use super::{bytes, for_all, mutations};
use crate::{
    invariants::{self, params, plan_covers},
    proto::{
        descriptor::{self, Descriptor, Segment, Segments, Span},
        login::Immediate,
        plan::Limits,
        request::{Command, Request, Violation},
        scsi::{
            AdditionalSense, BufferLengths, BufferMismatch, CommandBuffers, Lun, TransferLength,
        },
    },
};
use proptest::prelude::*;

fn segment(address: u64, len: u32) -> Segment {
    Segment {
        address,
        key: 7,
        len,
    }
}

fn wire(segment: Segment) -> Vec<u8> {
    let Segment { address, key, len } = segment;
    [
        &address.to_be_bytes()[..],
        &key.to_be_bytes(),
        &len.to_be_bytes(),
    ]
    .concat()
}

fn command(formats: u8, counts: [u8; 2], rest: &[u8]) -> Vec<u8> {
    bytes(
        48 + rest.len(),
        &[(0, &[2]), (5, &[formats]), (6, &counts), (48, rest)],
    )
}

/// An indirect descriptor for a table of three, with `listed` of them in the IU.
fn indirect(listed: u64) -> Vec<u8> {
    let list = (0..listed).flat_map(|n| wire(segment(n << 12, 100)));
    [
        wire(segment(0x9000, 48)),
        300u32.to_be_bytes().into(),
        list.collect(),
    ]
    .concat()
}

fn parse(iu: &[u8], immediate: Immediate) -> Result<Command, Violation> {
    match Request::parse(iu, &params(immediate))? {
        Request::Command(command) => Ok(command),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_partial_list_means_fetching_the_table() {
    for listed in [0, 2] {
        let iu = command(0x02, [0, listed], &indirect(listed.into()));
        let buffer = parse(&iu, Immediate::Never).unwrap().data_in;
        assert_eq!(buffer.segments(), Ok(Segments::Remote(segment(0x9000, 48))));
        assert_eq!(buffer.len(), 300);
    }
}

#[test]
fn a_whole_list_is_used_even_if_counted_in_the_other_field() {
    for counts in [[0, 3], [3, 0]] {
        let buffer = parse(&command(0x02, counts, &indirect(3)), Immediate::Never)
            .unwrap()
            .data_in;
        assert_eq!(
            buffer.segments(),
            Ok(Segments::InIu(Span { start: 68, len: 48 }))
        );
    }
}

#[test]
fn a_count_past_the_iu_or_the_table_is_an_error() {
    let past_iu = parse(&command(0x20, [3, 0], &indirect(2)), Immediate::Never);
    assert_eq!(past_iu.err(), Some(Violation::Length));
    let past_table = parse(&command(0x20, [4, 0], &indirect(4)), Immediate::Never).unwrap();
    assert_eq!(
        past_table.data_out.segments(),
        Err(AdditionalSense::INVALID_FIELD_IN_IU)
    );
}

#[test]
fn lengths_may_not_wrap() {
    assert!(descriptor::check(&[segment(0, u32::MAX), segment(0, 2)], 1).is_err());
    assert!(descriptor::check(&[segment(u64::MAX, 2)], 2).is_err());
    assert!(descriptor::check(&[segment(u64::MAX, 1)], 1).is_ok());
}

#[test]
fn immediate_data_has_to_be_negotiated_and_present() {
    let iu = |len: u32| command(0x30, [0, 0], &bytes(30, &[(0, &len.to_be_bytes())]));
    let data = |len| parse(&iu(len), Immediate::Counted(68)).map(|c| c.data_out);
    assert_eq!(
        data(10),
        Ok(Descriptor::Immediate(Span { start: 68, len: 10 }))
    );
    assert_eq!(data(11), Err(Violation::Length));
    assert_eq!(data(u32::MAX), Err(Violation::Length));
    assert_eq!(
        parse(&iu(10), Immediate::Never).err(),
        Some(Violation::DataOutFormat)
    );
}

#[test]
fn implied_immediate_data_runs_to_the_end() {
    let data_out = parse(&command(0, [0, 0], &[9; 40]), Immediate::Implied(80))
        .unwrap()
        .data_out;
    assert_eq!(data_out, Descriptor::Immediate(Span { start: 80, len: 8 }));
}

#[test]
fn luns_are_numbered_as_linux_does() {
    let iu = bytes(48, &[(0, &[2]), (20, &[1, 2, 3, 4, 5, 6, 7, 8])]);
    assert_eq!(
        parse(&iu, Immediate::Never).unwrap().lun,
        Lun(0x0708_0506_0304_0102)
    );
}

#[test]
fn buffers_have_to_suit_the_opcode() {
    let lengths = |opcode, out_len, in_len, length| {
        let cdb = &bytes(16, &[(0, &[opcode])]);
        CommandBuffers {
            cdb,
            out_len,
            in_len,
        }
        .lengths(length)
    };
    let wrong = Err(BufferMismatch::Illegal(
        AdditionalSense::INVALID_FIELD_IN_IU,
    ));
    let (block, tcmu) = (
        TransferLength::Blocks(512),
        TransferLength::PassThrough {
            bidirectional: true,
        },
    );
    assert_eq!(lengths(0x28, 512, 0, block), wrong);
    assert_eq!(lengths(0x28, 512, 512, block), wrong);
    assert_eq!(lengths(0x2a, 0, 512, tcmu), wrong);
    assert_eq!(
        lengths(0x2a, 0, 0, block),
        Err(BufferMismatch::NeedsDataOut(512))
    );
    assert_eq!(
        lengths(0x2a, 600, 0, block),
        Ok(BufferLengths {
            data_out: 512,
            data_in: 0
        })
    );
    assert_eq!(
        lengths(0x28, 0, 100, block),
        Ok(BufferLengths {
            data_out: 0,
            data_in: 512
        })
    );
    assert_eq!(
        lengths(0x53, 5, 6, tcmu),
        Ok(BufferLengths {
            data_out: 5,
            data_in: 6
        })
    );
    assert_eq!(
        lengths(0x35, 0, 0, TransferLength::Parameters(4096)),
        Ok(BufferLengths::default())
    );
}

#[test]
fn a_block_count_that_wraps_in_the_core_is_refused() {
    let cdb = &bytes(16, &[(0, &[0x8a]), (10, &[0, 0x80, 0, 1])]);
    let sizes = CommandBuffers {
        cdb,
        out_len: 512,
        in_len: 0,
    }
    .lengths(TransferLength::Blocks(512));
    assert_eq!(
        sizes,
        Err(BufferMismatch::Illegal(
            AdditionalSense::INVALID_FIELD_IN_CDB
        ))
    );
}

#[test]
fn whatever_parses_lies_within_the_iu() {
    let both = command(0x22, [2, 3], &[indirect(2), indirect(3)].concat());
    let counted = command(0x31, [0, 0], &bytes(60, &[(3, &[40])]));
    for_all(prop_oneof![mutations(both), mutations(counted)], |iu| {
        invariants::request(&iu)
    });
}

#[test]
fn a_plan_covers_each_byte_once_within_the_limits() {
    let len = prop_oneof![Just(0), 1..600u32, 1..200_000u32];
    let segments = prop::collection::vec((0..1u64 << 48, len), 0..40);
    let limits = (1..300u32, 1..17u32, 12..20u32);
    for_all(
        (segments, limits, 0..=100u64),
        |(segments, (kib, runs, order), percent)| {
            let segments: Vec<_> = segments
                .into_iter()
                .map(|(at, len)| segment(at, len))
                .collect();
            let total: u64 = segments.iter().map(|s| u64::from(s.len)).sum();
            let limits = Limits {
                bytes: kib << 10,
                runs,
                run_len: 1 << order,
            };
            plan_covers(&segments, (total * percent / 100) as u32, limits);
        },
    );
}

#[test]
fn a_table_is_accepted_only_if_it_adds_up() {
    let table = [&indirect(3)[20..], &[3, 1, 0, 255]].concat();
    for_all(mutations(table), |table| invariants::table(&table));
}
