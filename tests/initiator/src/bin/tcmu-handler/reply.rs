// SPDX-License-Identifier: GPL-2.0

//! How a command ends, and what both devices answer alike.

pub const INVALID_OPERATION_CODE: Reply = Reply::illegal(0x20);
pub const LBA_OUT_OF_RANGE: Reply = Reply::illegal(0x21);
pub const INVALID_FIELD_IN_CDB: Reply = Reply::illegal(0x24);

pub const GOOD: Reply = Reply {
    sense: None,
    data_len: None,
};

#[derive(Clone, Copy)]
pub struct Reply {
    /// With this, the status is CHECK CONDITION.
    pub sense: Option<[u8; 18]>,
    /// How much data-in there is, if that may be less than the buffer.
    pub data_len: Option<usize>,
}

impl Reply {
    /// `flags` is the byte that holds the sense key, and `code` includes the qualifier.
    pub const fn check(flags: u8, code: u16, information: Option<i32>) -> Self {
        let (valid, [a, b, c, d]) = match information {
            Some(information) => (0x80, information.to_be_bytes()),
            None => (0, [0; 4]),
        };
        let ([e, f], format) = (code.to_be_bytes(), 0x70 | valid);
        Self {
            sense: Some([
                format, 0, flags, a, b, c, d, 10, 0, 0, 0, 0, e, f, 0, 0, 0, 0,
            ]),
            data_len: None,
        }
    }

    const fn illegal(code: u16) -> Self {
        Self::check(5, code << 8, None)
    }

    /// Returns as much of `bytes` as fits.
    pub fn with_data(self, bytes: &[u8], buffer: &mut [u8]) -> Self {
        let len = bytes.len().min(buffer.len());
        buffer[..len].copy_from_slice(&bytes[..len]);
        let data_len = Some(len);
        Self { data_len, ..self }
    }
}

pub fn number(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .fold(0, |sum, &byte| (sum << 8) | usize::from(byte))
}

pub fn inquiry(device_type: u8, cdb: &[u8], buffer: &mut [u8]) -> Reply {
    if cdb[1] != 0 {
        return INVALID_FIELD_IN_CDB;
    }
    let header = [device_type, 0, 5, 2, 31, 0, 0, 2];
    GOOD.with_data(
        &[&header[..], b"srpt_rs tcmu-handler    0001"].concat(),
        buffer,
    )
}
