// SPDX-License-Identifier: GPL-2.0

use crate::{
    invariants::params,
    proto::{
        login::Immediate,
        request::{Lun, Origin},
        response::{Message, Residual, Response, ResponseCode, ResponseStatus, MAX_LEN},
        status::AdditionalSense,
    },
    tests::{bytes, for_all},
};
use proptest::prelude::*;

#[test]
fn each_buffer_has_its_own_residual() {
    let response = Response {
        origin: Origin {
            tag: 9,
            ..Origin::default()
        },
        data_out: Residual::new(100, 103),
        data_in: Residual::new(100, 96),
        ..Response::default()
    };
    let message = response.encode(&params(Immediate::Never), 2, &[]);
    let fields: [(usize, &[u8]); 6] = [
        (0, &[0xc1]),
        (7, &[2]),
        (15, &[9]),
        (18, &[0x24]),
        (23, &[3]),
        (27, &[4]),
    ];
    assert_eq!(message.bytes(), bytes(36, &fields));
    assert_eq!(response.encode_good(2).unwrap(), message.bytes());
    let busy = Response::untouched(response.origin, ResponseStatus::Status(8), 0, 0);
    assert_eq!(busy.encode_good(2), None);
}

#[test]
fn response_data_is_one_word() {
    let response = Response::untouched(
        Origin::default(),
        ResponseStatus::Code(ResponseCode::NotSupported),
        0,
        0,
    );
    let message = response.encode(&params(Immediate::Never), 0, &[]);
    assert_eq!(
        message.bytes(),
        bytes(40, &[(0, &[0xc1]), (18, &[1]), (35, &[4]), (39, &[4])])
    );
}

#[test]
fn sense_data_fits_the_terms_in_whole_words() {
    for_all(
        (prop::collection::vec(any::<u8>(), 8..=96), 40..200u32),
        |(sense, limit)| {
            let mut params = params(Immediate::Never);
            params.allow_responses_of(limit);
            let response = Response::untouched(Origin::default(), ResponseStatus::Status(2), 0, 0);
            let message = response.encode(&params, 1, &sense);
            let (fixed, data) = message.bytes().split_at(36);

            let mut whole = sense[..sense.len().min(8 + usize::from(sense[7]))].to_vec();
            whole.resize(whole.len().next_multiple_of(4), 0);
            whole.truncate((limit.max(52) as usize - 36) / 4 * 4);
            assert_eq!(data, whole);
            assert_eq!(fixed[28..32], (data.len() as u32).to_be_bytes());
        },
    );
}

#[test]
fn a_refusal_has_sense_data_and_leaves_both_buffers_unused() {
    let status = ResponseStatus::Check(AdditionalSense::INVALID_FIELD_IN_IU);
    let response = Response::untouched(Origin::default(), status, 5, 6);
    let fields: [(usize, &[u8]); 4] = [
        (0, &[0xc1]),
        (18, &[0x2a, 2, 0, 0, 0, 5, 0, 0, 0, 6, 0, 0, 0, 20]),
        (36, &[0x70, 0, 5, 0, 0, 0, 0, 10]),
        (48, &[0x0e, 3]),
    ];
    let message = response.encode(&params(Immediate::Never), 0, &[]);
    assert_eq!(message.bytes(), bytes(56, &fields));
}

#[test]
fn the_targets_requests_carry_credits_and_a_tag() {
    let params = params(Immediate::Never);
    let credit = Message::credit_request(&params, 3, 9);
    assert_eq!(
        credit.bytes(),
        bytes(16, &[(0, &[0x81]), (7, &[3]), (15, &[9])])
    );
    let sense = [0x72, 6, 0x29, 0, 0, 0, 0, 0];
    let event = Message::async_event(&params, 3, 9, Lun(0x0102), &sense);
    let fields: [(usize, &[u8]); 6] = [
        (0, &[0x82]),
        (7, &[3]),
        (15, &[9]),
        (20, &[1, 2]),
        (31, &[8]),
        (36, &sense),
    ];
    assert_eq!(event.bytes(), bytes(44, &fields));
}

#[test]
fn the_longest_response_has_the_stated_length() {
    let response = Response::untouched(Origin::default(), ResponseStatus::Status(2), 0, 0);
    let message = response.encode(&params(Immediate::Never), 0, &[0xff; 300]);
    assert_eq!(message.bytes().len(), MAX_LEN);
}

#[test]
fn only_the_backstores_own_faults_are_failures() {
    for (key, code, qualifier, is_failure) in [
        (2, 0x08, 0, true),
        (3, 0x11, 0, true),
        (4, 0x44, 0, true),
        (0xb, 0x10, 1, true),
        (7, 0x27, 7, true),
        (7, 0x27, 0, false),
        (2, 0x04, 0x0b, false),
        (5, 0x20, 0, false),
        (6, 0x29, 0, false),
    ] {
        let fixed = [0xf0, 0, key, 0, 0, 0, 0, 10, 0, 0, 0, 0, code, qualifier];
        for sense in [&fixed[..], &[0x72, key, code, qualifier]] {
            assert_eq!(crate::proto::status::is_failure(sense), is_failure);
        }
    }
}
