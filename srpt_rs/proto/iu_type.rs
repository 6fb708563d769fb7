// SPDX-License-Identifier: GPL-2.0

//! The values of the TYPE field, which is the first byte of every information unit (6.1).

pub(super) const SRP_LOGIN_REQ: u8 = 0x00;
pub(super) const SRP_TSK_MGMT: u8 = 0x01;
pub(super) const SRP_CMD: u8 = 0x02;
pub(super) const SRP_I_LOGOUT: u8 = 0x03;
pub(super) const SRP_CRED_RSP: u8 = 0x41;
pub(super) const SRP_AER_RSP: u8 = 0x42;
pub(super) const SRP_T_LOGOUT: u8 = 0x80;
pub(super) const SRP_CRED_REQ: u8 = 0x81;
pub(super) const SRP_AER_REQ: u8 = 0x82;
pub(super) const SRP_LOGIN_RSP: u8 = 0xc0;
pub(super) const SRP_RSP: u8 = 0xc1;
pub(super) const SRP_LOGIN_REJ: u8 = 0xc2;
