// SPDX-License-Identifier: GPL-2.0

//! The IUs that the target sends on an established channel (6.6, 6.9, 6.10, 6.12).

use super::{
    iu_type,
    status,
    AdditionalSense,
    LoginParams,
    Lun,
    Origin, //
};
use crate::base::put;

/// The longest sense data that is passed on.
const MAX_SENSE_LEN: usize = 96;
/// The part of SRP_RSP and SRP_AER_REQ that comes before their data.
const FIXED_LEN: usize = 36;
/// The longest IU that the target sends.
pub(crate) const MAX_LEN: usize = FIXED_LEN + MAX_SENSE_LEN;

/// The part that all IUs share.
const HEADER_LEN: usize = 16;

/// The flags of SRP_RSP.
const FLAGS_OFFSET: usize = 18;
const RSPVALID: u8 = 0x01;
const SNSVALID: u8 = 0x02;
const DOOVER: u8 = 0x04;
const DOUNDER: u8 = 0x08;
const DIOVER: u8 = 0x10;
const DIUNDER: u8 = 0x20;

/// The reason in SRP_T_LOGOUT (table 17), with the numbers that implementations agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogoutReason {
    Unspecified = 0,
    Inactive = 1,
    BadType = 2,
    UnexpectedResponse = 3,
    Relogin = 4,
    DataOutFormat = 6,
    DataInFormat = 7,
    BadLength = 8,
}

/// The RSP_CODE in response data (table 24).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResponseCode {
    Complete = 0,
    FieldsInvalid = 2,
    NotSupported = 4,
    Failed = 5,
}

/// A request that the target sends and the initiator answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TargetRequest {
    /// SRP_CRED_REQ.
    Credit,
    /// SRP_AER_REQ.
    AsyncEvent,
}

/// How the length of a buffer differed from what a command called for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Residual {
    #[default]
    Exact,
    Over(u32),
    Under(u32),
}

impl Residual {
    pub(crate) fn new(buffer: u32, needed: u32) -> Self {
        match buffer.abs_diff(needed) {
            0 => Self::Exact,
            count if needed > buffer => Self::Over(count),
            count => Self::Under(count),
        }
    }

    /// The over or under flag, and the count.
    fn encode(self, over: u8, under: u8) -> (u8, [u8; 4]) {
        match self {
            Self::Exact => (0, [0; 4]),
            Self::Over(count) => (over, count.to_be_bytes()),
            Self::Under(count) => (under, count.to_be_bytes()),
        }
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResponseStatus {
    /// A SCSI status, with whatever sense data comes with it.
    Status(u8),
    /// CHECK CONDITION, decided by the transport.
    Check(AdditionalSense),
    /// Response data.
    Code(ResponseCode),
}

impl ResponseStatus {
    /// The STATUS field.
    pub(crate) fn scsi_status(self) -> u8 {
        match self {
            Self::Status(status) => status,
            Self::Check(_) => status::CHECK_CONDITION,
            Self::Code(_) => status::GOOD,
        }
    }
}

impl From<AdditionalSense> for ResponseStatus {
    fn from(sense: AdditionalSense) -> Self {
        Self::Check(sense)
    }
}

impl Default for ResponseStatus {
    fn default() -> Self {
        Self::Status(status::GOOD)
    }
}

/// An SRP_RSP, less the credit that it returns.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Response {
    pub(crate) origin: Origin,
    pub(crate) status: ResponseStatus,
    pub(crate) data_out: Residual,
    pub(crate) data_in: Residual,
}

impl Response {
    /// The response to a request that moved none of the data in its buffers.
    pub(crate) fn untouched(
        origin: Origin,
        status: ResponseStatus,
        out_len: u32,
        in_len: u32,
    ) -> Self {
        Self {
            origin,
            status,
            data_out: Residual::new(out_len, 0),
            data_in: Residual::new(in_len, 0),
        }
    }

    pub(crate) fn is_success(&self) -> bool {
        matches!(
            self.status,
            ResponseStatus::Status(status::GOOD) | ResponseStatus::Code(ResponseCode::Complete)
        )
    }

    pub(crate) fn is_solicited(&self) -> bool {
        self.origin.solicit.applies(self.is_success())
    }

    /// The whole IU if its status is GOOD, which saves making room for sense data.
    #[inline(always)]
    pub(crate) fn encode_good(&self, credits: u32) -> Option<[u8; FIXED_LEN]> {
        (self.status == ResponseStatus::Status(status::GOOD)).then(|| self.fixed_part(credits))
    }

    #[inline(always)]
    fn fixed_part(&self, credits: u32) -> [u8; FIXED_LEN] {
        let (out_flag, out_count) = self.data_out.encode(DOOVER, DOUNDER);
        let (in_flag, in_count) = self.data_in.encode(DIOVER, DIUNDER);
        let mut bytes = header(
            iu_type::SRP_RSP,
            self.is_solicited(),
            credits,
            self.origin.tag,
        );
        put(
            &mut bytes,
            FLAGS_OFFSET,
            &[out_flag | in_flag, self.status.scsi_status()],
        );
        put(&mut bytes, 20, &out_count);
        put(&mut bytes, 24, &in_count);
        bytes
    }

    /// `sense` goes with a [`ResponseStatus::Status`] of CHECK CONDITION.
    pub(crate) fn encode(&self, params: &LoginParams, credits: u32, sense: &[u8]) -> Message {
        let mut message = Message {
            bytes: [0; MAX_LEN],
            len: FIXED_LEN,
        };
        put(&mut message.bytes, 0, &self.fixed_part(credits));
        let valid = match self.status {
            ResponseStatus::Status(status::CHECK_CONDITION) => message.add_sense(params, sense),
            ResponseStatus::Status(_) => 0,
            ResponseStatus::Check(sense) => message.add_sense(params, &sense.data()),
            ResponseStatus::Code(code) => {
                put(&mut message.bytes, 32, &[0, 0, 0, 4, 0, 0, 0, code as u8]);
                message.len = FIXED_LEN + 4;
                RSPVALID
            }
        };
        message.bytes[FLAGS_OFFSET] |= valid;
        message
    }
}

/// `N` bytes that begin with the part that all IUs share.
#[inline(always)]
fn header<const N: usize>(kind: u8, solicited: bool, word: u32, tag: u64) -> [u8; N] {
    let mut bytes = [0; N];
    put(&mut bytes, 0, &[kind, solicited.into()]);
    put(&mut bytes, 4, &word.to_be_bytes());
    put(&mut bytes, 8, &tag.to_be_bytes());
    bytes
}

/// An IU that is ready to send.
pub(crate) struct Message {
    bytes: [u8; MAX_LEN],
    len: usize,
}

impl Message {
    fn new(kind: u8, solicited: bool, word: u32, tag: u64) -> Self {
        Self {
            bytes: header(kind, solicited, word, tag),
            len: HEADER_LEN,
        }
    }

    /// An SRP_T_LOGOUT.
    pub(crate) fn logout(params: &LoginParams, reason: LogoutReason) -> Self {
        Self::new(
            iu_type::SRP_T_LOGOUT,
            params.solicit_logout,
            reason as u32,
            0,
        )
    }

    /// An SRP_CRED_REQ.
    pub(crate) fn credit_request(params: &LoginParams, credits: u32, tag: u64) -> Self {
        Self::new(iu_type::SRP_CRED_REQ, params.solicit_credit, credits, tag)
    }

    /// An SRP_AER_REQ.
    pub(crate) fn async_event(
        params: &LoginParams,
        credits: u32,
        tag: u64,
        lun: Lun,
        sense: &[u8],
    ) -> Self {
        let mut message = Self::new(iu_type::SRP_AER_REQ, params.solicit_event, credits, tag);
        message.len = FIXED_LEN;
        put(&mut message.bytes, 20, &lun.to_wire().to_be_bytes());
        message.add_sense(params, sense);
        message
    }

    /// Appends as much sense data as the login allows, in whole words. Returns SNSVALID.
    fn add_sense(&mut self, params: &LoginParams, sense: &[u8]) -> u8 {
        let Some(&additional) = sense.get(7) else {
            return 0;
        };
        let own_len = usize::from(additional).saturating_add(8);
        let sense = sense.get(..own_len).unwrap_or(sense);
        let room = (params.response_len as usize).saturating_sub(FIXED_LEN);
        let len = sense.len().saturating_add(3).min(room).min(MAX_SENSE_LEN) & !3;
        put(&mut self.bytes, 28, &(len as u32).to_be_bytes());
        put(&mut self.bytes, FIXED_LEN, sense);
        self.len = FIXED_LEN.saturating_add(len);
        SNSVALID
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }

    /// Whether to send it as a solicited event.
    pub(crate) fn is_solicited(&self) -> bool {
        self.bytes[1] != 0
    }
}
