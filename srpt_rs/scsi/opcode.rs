// SPDX-License-Identifier: GPL-2.0

//! The SCSI operation codes that the transport has to know, as SPC and SBC name them.

pub(super) const REQUEST_SENSE: u8 = 0x03;
pub(super) const READ_6: u8 = 0x08;
pub(super) const WRITE_6: u8 = 0x0a;
pub(super) const INQUIRY: u8 = 0x12;
pub(super) const MODE_SELECT_6: u8 = 0x15;
pub(super) const MODE_SENSE_6: u8 = 0x1a;
pub(super) const READ_CAPACITY_10: u8 = 0x25;
pub(super) const READ_10: u8 = 0x28;
pub(super) const WRITE_10: u8 = 0x2a;
pub(super) const WRITE_AND_VERIFY_10: u8 = 0x2e;
pub(super) const SYNCHRONIZE_CACHE_10: u8 = 0x35;
pub(super) const WRITE_SAME_10: u8 = 0x41;
pub(super) const UNMAP: u8 = 0x42;
pub(super) const XDWRITEREAD_10: u8 = 0x53;
pub(super) const MODE_SELECT_10: u8 = 0x55;
pub(super) const RESERVE_10: u8 = 0x56;
pub(super) const RELEASE_10: u8 = 0x57;
pub(super) const MODE_SENSE_10: u8 = 0x5a;
pub(super) const PERSISTENT_RESERVE_IN: u8 = 0x5e;
pub(super) const PERSISTENT_RESERVE_OUT: u8 = 0x5f;
pub(super) const VARIABLE_LENGTH: u8 = 0x7f;
pub(super) const EXTENDED_COPY: u8 = 0x83;
pub(super) const RECEIVE_COPY_RESULTS: u8 = 0x84;
pub(super) const READ_16: u8 = 0x88;
pub(super) const COMPARE_AND_WRITE: u8 = 0x89;
pub(super) const WRITE_16: u8 = 0x8a;
pub(super) const ORWRITE_16: u8 = 0x8b;
pub(super) const WRITE_AND_VERIFY_16: u8 = 0x8e;
pub(super) const SYNCHRONIZE_CACHE_16: u8 = 0x91;
pub(super) const WRITE_SAME_16: u8 = 0x93;
pub(super) const ZBC_IN: u8 = 0x95;
pub(super) const WRITE_ATOMIC_16: u8 = 0x9c;
pub(super) const SERVICE_ACTION_IN_16: u8 = 0x9e;
pub(super) const REPORT_LUNS: u8 = 0xa0;
pub(super) const MAINTENANCE_IN: u8 = 0xa3;
pub(super) const MAINTENANCE_OUT: u8 = 0xa4;
pub(super) const READ_12: u8 = 0xa8;
pub(super) const WRITE_12: u8 = 0xaa;
pub(super) const WRITE_AND_VERIFY_12: u8 = 0xae;

/// Most commands that have a service action keep it in these bits of their second byte.
pub(super) const SERVICE_ACTION_MASK: u8 = 0x1f;
/// This is a service action of `ZBC_IN`.
pub(super) const REPORT_ZONES: u8 = 0x00;
/// This is a service action of `PERSISTENT_RESERVE_IN`.
pub(super) const READ_FULL_STATUS: u8 = 0x03;

// These are service actions of `PERSISTENT_RESERVE_OUT`.
pub(super) const REGISTER: u8 = 0x00;
pub(super) const PREEMPT_AND_ABORT: u8 = 0x05;
pub(super) const REGISTER_AND_MOVE: u8 = 0x07;

// These are the low bytes of service actions of `VARIABLE_LENGTH`.
pub(super) const XDWRITEREAD_32: u8 = 0x07;
pub(super) const READ_32: u8 = 0x09;
pub(super) const VERIFY_32: u8 = 0x0a;
pub(super) const WRITE_32: u8 = 0x0b;
pub(super) const WRITE_AND_VERIFY_32: u8 = 0x0c;
pub(super) const WRITE_SAME_32: u8 = 0x0d;
pub(super) const ORWRITE_32: u8 = 0x0e;
