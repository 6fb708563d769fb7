// SPDX-License-Identifier: GPL-2.0

//! The STATUS and SENSE DATA fields of a response (6.9), whose values are those of SAM and SPC.

use crate::base::put;

pub(crate) const GOOD: u8 = 0x00;
pub(crate) const CHECK_CONDITION: u8 = 0x02;
pub(crate) const TASK_SET_FULL: u8 = 0x28;
pub(crate) const TASK_ABORTED: u8 = 0x40;

const MEDIUM_ERROR: u8 = 0x03;
const HARDWARE_ERROR: u8 = 0x04;
const ILLEGAL_REQUEST: u8 = 0x05;
const UNIT_ATTENTION: u8 = 0x06;
const DATA_PROTECT: u8 = 0x07;
const COPY_ABORTED: u8 = 0x0a;

/// Additional sense codes. The target core reports a backend's I/O error as the first.
const COMMUNICATION_FAILURE: u8 = 0x08;
const PROTECTION_CHECK_FAILED: u8 = 0x10;

/// The response codes of sense data for a current error. The next ones are for a deferred error.
const FIXED_FORMAT: u8 = 0x70;
const DESCRIPTOR_FORMAT: u8 = 0x72;
const SENSE_KEY_MASK: u8 = 0x0f;

/// A sense key, with an additional sense code and its qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AdditionalSense(u8, u8, u8);

impl AdditionalSense {
    pub(crate) const INVALID_FIELD_IN_IU: Self = Self(ILLEGAL_REQUEST, 0x0e, 0x03);
    pub(crate) const PARAMETER_LIST_LENGTH: Self = Self(ILLEGAL_REQUEST, 0x1a, 0x00);
    pub(crate) const INVALID_FIELD_IN_CDB: Self = Self(ILLEGAL_REQUEST, 0x24, 0x00);
    pub(crate) const LUN_NOT_SUPPORTED: Self = Self(ILLEGAL_REQUEST, 0x25, 0x00);
    pub(crate) const INVALID_FIELD_IN_PARAMETERS: Self = Self(ILLEGAL_REQUEST, 0x26, 0x00);
    pub(crate) const INVALID_MESSAGE: Self = Self(ILLEGAL_REQUEST, 0x49, 0x00);
    pub(crate) const WRITE_PROTECTED: Self = Self(DATA_PROTECT, 0x27, 0x00);
    const SPACE_ALLOCATION_FAILED: Self = Self(DATA_PROTECT, 0x27, 0x07);
    pub(crate) const COPY_TARGET_NOT_REACHABLE: Self = Self(COPY_ABORTED, 0x0d, 0x02);
    pub(crate) const CLEARED_BY_ANOTHER_INITIATOR: Self = Self(UNIT_ATTENTION, 0x2f, 0x00);
    pub(crate) const INQUIRY_DATA_CHANGED: Self = Self(UNIT_ATTENTION, 0x3f, 0x03);

    /// What sense data reports, in either format.
    fn of(sense: &[u8]) -> Option<Self> {
        let (key_offset, code_offset) = match sense.first()? & 0x7e {
            DESCRIPTOR_FORMAT => (1, 2),
            _ => (2, 12),
        };
        let key = sense.get(key_offset)? & SENSE_KEY_MASK;
        let &[code, qualifier] = sense.get(code_offset..)?.first_chunk()?;
        Some(Self(key, code, qualifier))
    }

    /// The unit attention that sense data reports, if it reports one.
    pub(crate) fn of_unit_attention(sense: &[u8]) -> Option<Self> {
        Self::of(sense).filter(|sense| sense.0 == UNIT_ATTENTION)
    }

    /// Sense data in the fixed format.
    pub(crate) fn data(self) -> [u8; 18] {
        let mut data = [0; 18];
        put(&mut data, 0, &[FIXED_FORMAT, 0, self.0, 0, 0, 0, 0, 10]);
        put(&mut data, 12, &[self.1, self.2]);
        data
    }
}

/// Whether sense data, in either format, reports a unit attention.
pub(crate) fn is_unit_attention(sense: &[u8]) -> bool {
    match sense {
        [code, key, ..] if code & 0x7e == DESCRIPTOR_FORMAT => {
            key & SENSE_KEY_MASK == UNIT_ATTENTION
        }
        [_, _, key, ..] => key & SENSE_KEY_MASK == UNIT_ATTENTION,
        _ => false,
    }
}

/// Whether sense data blames the logical unit, and not the command or the state of the path.
pub(crate) fn is_failure(sense: &[u8]) -> bool {
    matches!(
        AdditionalSense::of(sense),
        Some(
            AdditionalSense(MEDIUM_ERROR | HARDWARE_ERROR, ..)
                | AdditionalSense(_, COMMUNICATION_FAILURE | PROTECTION_CHECK_FAILED, _)
                | AdditionalSense::SPACE_ALLOCATION_FAILED
        )
    )
}
