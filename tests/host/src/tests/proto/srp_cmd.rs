// SPDX-License-Identifier: GPL-2.0

use crate::{
    invariants::{self, params, plan_covers},
    proto::{
        descriptor::{self, Descriptor, Segment, Segments, Span},
        login::Immediate,
        request::{Lun, Request, SrpCmd, Violation},
        status::AdditionalSense,
    },
    tests::{bytes, for_all, mutations},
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

fn parse(iu: &[u8], immediate: Immediate) -> Result<SrpCmd, Violation> {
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
    for_all(
        (segments, 1..300u32, 0..=100u64),
        |(segments, kib, percent)| {
            let segments: Vec<_> = segments
                .into_iter()
                .map(|(at, len)| segment(at, len))
                .collect();
            let total: u64 = segments.iter().map(|s| u64::from(s.len)).sum();
            plan_covers(&segments, (total * percent / 100) as u32, kib << 10);
        },
    );
}

#[test]
fn a_table_is_accepted_only_if_it_adds_up() {
    let table = [&indirect(3)[20..], &[3, 255]].concat();
    for_all(mutations(table), |table| invariants::table(&table));
}

#[test]
fn a_count_in_the_other_field_is_believed_only_if_it_is_exact_and_that_buffer_is_absent() {
    let listed = |formats, counts, rest: &[u8]| {
        let command = parse(&command(formats, counts, rest), Immediate::Never).unwrap();
        (command.data_out.is_listed(), command.data_in.is_listed())
    };
    assert_eq!(listed(0x20, [0, 3], &indirect(3)), (true, false));
    assert_eq!(listed(0x20, [0, 3], &indirect(2)), (false, false));
    assert_eq!(listed(0x20, [0, 4], &indirect(4)), (false, false));
    let too_many = parse(&command(0x20, [0, 4], &indirect(4)), Immediate::Never);
    assert!(too_many.unwrap().data_out.segments().is_ok());
    let both = [indirect(0), indirect(3)].concat();
    assert_eq!(listed(0x22, [0, 3], &both), (false, true));
}

#[test]
fn only_a_buffer_with_data_and_all_its_segments_is_listed() {
    let direct = |len| {
        parse(
            &command(0x10, [0, 0], &wire(segment(5, len))),
            Immediate::Never,
        )
    };
    assert_eq!(
        direct(1).unwrap().data_out,
        Descriptor::Direct(segment(5, 1))
    );
    assert!(direct(1).unwrap().data_out.is_listed());
    assert!(!direct(0).unwrap().data_out.is_listed());
    assert!(!Descriptor::Immediate(Span { start: 68, len: 1 }).is_listed());
}

#[test]
fn a_table_has_at_most_4096_whole_entries_and_does_not_wrap() {
    let is_valid = |address, len| {
        let (table, partial) = (segment(address, len), Span { start: 0, len: 0 });
        Descriptor::Indirect {
            table,
            total: 0,
            partial,
        }
        .segments()
        .is_ok()
    };
    assert!(is_valid(0, 65536));
    assert!(!is_valid(0, 65552) && !is_valid(0, 17) && !is_valid(u64::MAX, 16));
}

#[test]
fn implied_immediate_data_needs_bytes_at_the_offset_and_no_descriptor() {
    let data_out = |iu: Vec<u8>| parse(&iu, Immediate::Implied(80)).unwrap().data_out;
    assert_eq!(data_out(command(0, [0, 0], &[9; 32])), Descriptor::Absent);
    let described = command(0x10, [0, 0], &bytes(40, &[(0, &wire(segment(5, 8)))]));
    assert_eq!(data_out(described), Descriptor::Direct(segment(5, 8)));
}

#[test]
fn a_table_is_read_in_whole_entries() {
    let table = [wire(segment(1, 2)), wire(segment(3, 4)), vec![0; 15]].concat();
    assert!(Segment::list(&table).eq([segment(1, 2), segment(3, 4)]));
}
