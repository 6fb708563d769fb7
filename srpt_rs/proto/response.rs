// SPDX-License-Identifier: GPL-2.0

//! The IUs that the target sends on an established channel (6.6, 6.9, 6.10, 6.12).

use super::{
    login::Terms,
    put,
    request::Origin,
    scsi::{
        self,
        Lun,
        Sense, //
    }, //
};

/// The longest sense data that is passed on.
const MAX_SENSE_LEN: usize = 96;
/// The part of SRP_RSP and SRP_AER_REQ that comes before their data.
const FIXED_LEN: usize = 36;
/// The longest IU that the target sends.
pub(crate) const MAX_LEN: usize = FIXED_LEN + MAX_SENSE_LEN;

/// Table 17, with the numbers that implementations agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogoutReason {
    Unspecified = 0,
    Inactive = 1,
    BadType = 2,
    UnexpectedAnswer = 3,
    Relogin = 4,
    DataOutFormat = 6,
    DataInFormat = 7,
    BadLength = 8,
}

/// Table 24.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Complete = 0,
    FieldsInvalid = 2,
    NotSupported = 4,
    Failed = 5,
}

/// A request of the target's that the initiator answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inquiry {
    Credit,
    Event,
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
pub(crate) enum Verdict {
    /// A SCSI status, with whatever sense data comes with it.
    Status(u8),
    /// CHECK CONDITION, decided by the transport.
    Check(Sense),
    /// Response data.
    Code(Code),
}

impl Verdict {
    /// The STATUS field.
    pub(crate) fn status(self) -> u8 {
        match self {
            Self::Status(status) => status,
            Self::Check(_) => scsi::CHECK_CONDITION,
            Self::Code(_) => scsi::GOOD,
        }
    }
}

impl Default for Verdict {
    fn default() -> Self {
        Self::Status(scsi::GOOD)
    }
}

/// An SRP_RSP, less the credit that it returns.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Response {
    pub(crate) origin: Origin,
    pub(crate) verdict: Verdict,
    pub(crate) data_out: Residual,
    pub(crate) data_in: Residual,
}

impl Response {
    /// The response to a request that moved none of the data in its buffers.
    pub(crate) fn untouched(origin: Origin, verdict: Verdict, out_len: u32, in_len: u32) -> Self {
        Self {
            origin,
            verdict,
            data_out: Residual::new(out_len, 0),
            data_in: Residual::new(in_len, 0),
        }
    }

    pub(crate) fn is_success(&self) -> bool {
        matches!(
            self.verdict,
            Verdict::Status(scsi::GOOD) | Verdict::Code(Code::Complete)
        )
    }

    /// `sense` goes with a [`Verdict::Status`] of CHECK CONDITION.
    pub(crate) fn encode(&self, terms: &Terms, credits: u32, sense: &[u8]) -> Message {
        let solicited = self.origin.solicit.applies(self.is_success());
        let mut message = Message::new(0xc1, solicited, credits, self.origin.tag);
        message.len = FIXED_LEN;
        let status = self.verdict.status();
        let valid = match self.verdict {
            Verdict::Status(scsi::CHECK_CONDITION) => message.add_sense(terms, sense),
            Verdict::Status(_) => 0,
            Verdict::Check(sense) => message.add_sense(terms, &sense.data()),
            Verdict::Code(code) => {
                put(&mut message.bytes, 32, &[0, 0, 0, 4, 0, 0, 0, code as u8]);
                message.len = FIXED_LEN + 4;
                0x01
            }
        };
        let (out_flag, out_count) = self.data_out.encode(0x04, 0x08);
        let (in_flag, in_count) = self.data_in.encode(0x10, 0x20);
        put(
            &mut message.bytes,
            18,
            &[valid | out_flag | in_flag, status],
        );
        put(&mut message.bytes, 20, &out_count);
        put(&mut message.bytes, 24, &in_count);
        message
    }
}

/// An IU that is ready to send.
pub(crate) struct Message {
    bytes: [u8; MAX_LEN],
    len: usize,
}

impl Message {
    fn new(kind: u8, solicited: bool, word: u32, tag: u64) -> Self {
        let mut bytes = [0; MAX_LEN];
        put(&mut bytes, 0, &[kind, solicited.into()]);
        put(&mut bytes, 4, &word.to_be_bytes());
        put(&mut bytes, 8, &tag.to_be_bytes());
        Self { bytes, len: 16 }
    }

    /// An SRP_T_LOGOUT.
    pub(crate) fn logout(terms: &Terms, reason: LogoutReason) -> Self {
        Self::new(0x80, terms.solicit_logout, reason as u32, 0)
    }

    /// An SRP_CRED_REQ.
    pub(crate) fn credit(terms: &Terms, credits: u32, tag: u64) -> Self {
        Self::new(0x81, terms.solicit_credit, credits, tag)
    }

    /// An SRP_AER_REQ.
    pub(crate) fn event(terms: &Terms, credits: u32, tag: u64, lun: Lun, sense: &[u8]) -> Self {
        let mut message = Self::new(0x82, terms.solicit_event, credits, tag);
        message.len = FIXED_LEN;
        put(&mut message.bytes, 20, &lun.to_wire().to_be_bytes());
        message.add_sense(terms, sense);
        message
    }

    /// Appends as much sense data as the terms allow, in whole words. Returns SNSVALID.
    fn add_sense(&mut self, terms: &Terms, sense: &[u8]) -> u8 {
        let Some(&additional) = sense.get(7) else {
            return 0;
        };
        let own_len = usize::from(additional).saturating_add(8);
        let sense = sense.get(..own_len).unwrap_or(sense);
        let room = (terms.response_len as usize).saturating_sub(FIXED_LEN);
        let len = sense.len().saturating_add(3).min(room).min(MAX_SENSE_LEN) & !3;
        put(&mut self.bytes, 28, &(len as u32).to_be_bytes());
        put(&mut self.bytes, FIXED_LEN, sense);
        self.len = FIXED_LEN.saturating_add(len);
        0x02
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }

    /// Whether to send it as a solicited event.
    pub(crate) fn is_solicited(&self) -> bool {
        self.bytes[1] != 0
    }
}
