// SPDX-License-Identifier: GPL-2.0

//! Information units, laid out from the tables of SRP revision 12.
//!
//! Nothing here is shared with the target, so that one misreading cannot pass on both sides.

mod command;
mod login;
mod response;

pub use command::{attribute, function, task_request, Command, Data, Segment};
pub use login::{reject, Accept, Immediate, Login};
pub use response::{Residual, Response};

use crate::wire::put;

// TYPE codes, from tables 5 to 8.
pub const LOGIN_REQ: u8 = 0x00;
pub const TSK_MGMT: u8 = 0x01;
pub const CMD: u8 = 0x02;
pub const I_LOGOUT: u8 = 0x03;
pub const CRED_RSP: u8 = 0x41;
pub const AER_RSP: u8 = 0x42;
pub const T_LOGOUT: u8 = 0x80;
pub const CRED_REQ: u8 = 0x81;
pub const AER_REQ: u8 = 0x82;
pub const LOGIN_RSP: u8 = 0xc0;
pub const RSP: u8 = 0xc1;
pub const LOGIN_REJ: u8 = 0xc2;

// Byte 1 of SRP_CMD and SRP_TSK_MGMT.
pub const SCSOLNT: u8 = 1 << 1;
pub const UCSOLNT: u8 = 1 << 2;

/// The reasons of SRP_T_LOGOUT, from table 17.
pub mod logout {
    pub const NO_REASON: u64 = 0;
    pub const INACTIVE: u64 = 1;
    pub const BAD_TYPE: u64 = 2;
    pub const UNEXPECTED_RESPONSE: u64 = 3;
    pub const NEW_LOGIN: u64 = 4;
    pub const DATA_OUT_FORMAT: u64 = 6;
    pub const DATA_IN_FORMAT: u64 = 7;
    pub const BAD_LENGTH: u64 = 8;
}

/// An IU of `len` bytes that is zero but for its type and tag.
pub fn blank(kind: u8, tag: u64, len: usize) -> Vec<u8> {
    let mut iu = vec![0; len.max(16)];
    iu[0] = kind;
    put(&mut iu, 8, 8, tag);
    iu.truncate(len);
    iu
}

/// The LOGICAL UNIT NUMBER field for a unit with a peripheral device address.
pub fn lun_field(lun: u8) -> u64 {
    u64::from(lun) << 48
}
