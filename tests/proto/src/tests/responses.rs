// SPDX-License-Identifier: GPL-2.0

use super::{bytes, for_all};
use crate::{
    invariants::params,
    proto::{
        login::Immediate,
        request::Origin,
        response::{Residual, Response, ResponseCode, ResponseStatus},
    },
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
