// SPDX-License-Identifier: GPL-2.0

use crate::{
    invariants::{self, params},
    proto::{
        login::Immediate,
        request::{Lun, Request, TaskAttribute, TmfCode, Violation},
        response::{Message, Response, ResponseCode, ResponseStatus, TargetRequest},
    },
    tests::{bytes, for_all, mutations},
};

fn parse(len: usize, fields: &[(usize, &[u8])]) -> Result<Request, Violation> {
    Request::parse(&bytes(len, fields), &params(Immediate::Never))
}

#[test]
fn each_type_of_iu_has_its_lengths() {
    for (kind, least, most) in [
        (1, 48, 64),
        (2, 48, 8276),
        (3, 16, 16),
        (0x41, 16, 64),
        (0x42, 16, 16),
    ] {
        let error = |len| parse(len, &[(0, &[kind])]).err();
        assert_eq!([least, most].map(error), [None; 2], "{kind}");
        assert_eq!(
            [least - 1, most + 1].map(error),
            [Some(Violation::Length); 2],
            "{kind}"
        );
    }
    assert_eq!(parse(16, &[(0, &[4])]).err(), Some(Violation::Type(4)));
}

#[test]
fn a_response_says_which_request_it_answers() {
    let response = |kind| parse(16, &[(0, &[kind]), (15, &[9])]);
    assert!(matches!(
        response(0x41),
        Ok(Request::Response(TargetRequest::Credit, 9))
    ));
    assert!(matches!(
        response(0x42),
        Ok(Request::Response(TargetRequest::AsyncEvent, 9))
    ));
}

#[test]
fn the_functions_are_those_of_table_19() {
    use TmfCode::*;

    let function = |code| match parse(48, &[(0, &[1]), (21, &[3]), (30, &[code]), (39, &[7])]) {
        Ok(Request::TaskManagement(request)) if request.lun == Lun(3) => request.code,
        other => panic!("{other:?}"),
    };
    assert_eq!(
        [1, 2, 4, 8, 0x40, 3].map(function),
        [
            AbortTask(7),
            AbortTaskSet,
            ClearTaskSet,
            LogicalUnitReset,
            ClearAca,
            Other
        ]
    );
}

#[test]
fn the_attribute_and_the_length_of_the_cdb_ignore_reserved_bits() {
    use TaskAttribute::*;

    for (code, attribute) in (0xf8..).zip([Simple, HeadOfQueue, Ordered, Reserved, Aca]) {
        let Ok(Request::Command(command)) = parse(52, &[(0, &[2]), (29, &[code, 0, 7])]) else {
            panic!("{code}");
        };
        assert_eq!((command.attribute, command.cdb.len), (attribute, 20));
    }
}

#[test]
fn unknown_formats_are_violations() {
    let error = |formats| parse(200, &[(0, &[2]), (5, &[formats])]).err();
    assert_eq!(error(0x03), Some(Violation::DataInFormat));
    assert_eq!(error(0x40), Some(Violation::DataOutFormat));
}

#[test]
fn a_response_is_solicited_as_its_request_asked() {
    let solicited = |bits| {
        let Ok(Request::Command(command)) = parse(48, &[(0, &[2, bits])]) else {
            panic!("{bits}");
        };
        let statuses = [
            ResponseStatus::Status(0),
            ResponseStatus::Code(ResponseCode::Complete),
            ResponseStatus::Status(8),
        ];
        statuses.map(|status| {
            let response = Response::untouched(command.origin, status, 0, 0);
            response
                .encode(&params(Immediate::Never), 0, &[])
                .is_solicited()
        })
    };
    assert_eq!(solicited(0), [false; 3]);
    assert_eq!(solicited(2), [true, true, false]);
    assert_eq!(solicited(4), [false, false, true]);
}

#[test]
fn each_violation_has_its_words_and_its_reason_for_logout() {
    for (violation, words, reason) in [
        (Violation::Type(9), "invalid type 0x09", 2),
        (Violation::Length, "wrong length", 8),
        (Violation::DataOutFormat, "data-out format", 6),
        (Violation::DataInFormat, "data-in format", 7),
        (Violation::UnexpectedResponse, "nothing asked for", 3),
        (Violation::NoCredit, "without credit", 0),
    ] {
        assert!(violation.to_string().contains(words));
        let logout = Message::logout(&params(Immediate::Never), violation.reason());
        assert_eq!(logout.bytes(), bytes(16, &[(0, &[0x80]), (7, &[reason])]));
    }
}

#[test]
fn a_command_with_one_buffer_has_to_be_whole_and_within_the_limit() {
    for (formats, len, rest) in [(0x01, 64, 0x55), (0x10, 64, 0x55), (0x30, 100, 0)] {
        let fields: [(usize, &[u8]); 6] = [
            (0, &[2, 6]),
            (5, &[formats]),
            (15, &[9]),
            (21, &[3]),
            (48, &[rest, rest, rest, 32]),
            (60, &[rest; 4]),
        ];
        let iu = bytes(len, &fields);
        let parses = |iu: &[u8], form| Request::parse(iu, &params(form)).is_ok();
        assert!(parses(&iu, Immediate::Counted(68)));
        assert!(!parses(&iu[..len - 1], Immediate::Counted(68)));
        let padded = |len| [&iu[..], &vec![0; len - iu.len()]].concat();
        assert!(parses(&padded(8276), Immediate::Counted(52)));
        assert!(!parses(&padded(8277), Immediate::Counted(52)));
        assert_eq!(parses(&iu, Immediate::Counted(51)), formats != 0x30);
        for iu in [iu.clone(), padded(120), padded(8276), padded(8277)] {
            invariants::request(&iu);
        }
        for_all(mutations(iu), |iu| invariants::request(&iu));
    }
}
