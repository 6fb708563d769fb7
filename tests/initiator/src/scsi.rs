// SPDX-License-Identifier: GPL-2.0

//! The SCSI commands and codes that the cases use.

use crate::wire::{get, put};

/// The block size that the cases need of a logical unit.
pub const BLOCK: usize = 512;

pub const GOOD: u8 = 0x00;
pub const CHECK_CONDITION: u8 = 0x02;
pub const RESERVATION_CONFLICT: u8 = 0x18;
pub const TASK_ABORTED: u8 = 0x40;

pub const ILLEGAL_REQUEST: u8 = 5;
pub const UNIT_ATTENTION: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sense {
    pub key: u8,
    /// The additional sense code, then its qualifier.
    pub code: u16,
}

impl Sense {
    pub fn parse(data: &[u8]) -> Option<Self> {
        let (key, code) = match data.first()? & 0x7e {
            0x70 if data.len() >= 14 => (2, 12),
            0x72 if data.len() >= 4 => (1, 2),
            _ => return None,
        };
        Some(Self {
            key: data[key] & 0xf,
            code: get(data, code, 2) as u16,
        })
    }
}

/// A CDB of `len` bytes with fields given as (offset, length, value).
fn cdb(opcode: u8, len: usize, fields: &[(usize, usize, usize)]) -> Vec<u8> {
    let mut cdb = vec![0; len];
    cdb[0] = opcode;
    for &(offset, len, value) in fields {
        put(&mut cdb, offset, len, value as u64);
    }
    cdb
}

/// A 10-byte command for the blocks that hold `len` bytes.
fn transfer(opcode: u8, lba: usize, len: usize) -> Vec<u8> {
    assert!(len % BLOCK == 0 && len / BLOCK <= 0xffff);
    cdb(opcode, 10, &[(2, 4, lba), (7, 2, len / BLOCK)])
}

fn transfer_32(action: usize, lba: usize, len: usize) -> Vec<u8> {
    let fields = [
        (7, 1, 0x18),
        (8, 2, action),
        (12, 8, lba),
        (28, 4, len / BLOCK),
    ];
    cdb(0x7f, 32, &fields)
}

pub fn test_unit_ready() -> Vec<u8> {
    cdb(0x00, 6, &[])
}

/// An operation code that SCSI leaves to vendors.
pub fn unknown() -> Vec<u8> {
    cdb(0x02, 6, &[])
}

pub fn inquiry(len: usize) -> Vec<u8> {
    cdb(0x12, 6, &[(3, 2, len)])
}

pub fn inquiry_page(page: usize, len: usize) -> Vec<u8> {
    cdb(0x12, 6, &[(1, 1, 1), (2, 1, page), (3, 2, len)])
}

pub fn request_sense(len: usize) -> Vec<u8> {
    cdb(0x03, 6, &[(4, 1, len)])
}

pub fn report_luns(len: usize) -> Vec<u8> {
    cdb(0xa0, 12, &[(6, 4, len)])
}

pub fn read_capacity_16(len: usize) -> Vec<u8> {
    cdb(0x9e, 16, &[(1, 1, 0x10), (10, 4, len)])
}

pub fn read(lba: usize, len: usize) -> Vec<u8> {
    transfer(0x28, lba, len)
}

pub fn write(lba: usize, len: usize) -> Vec<u8> {
    transfer(0x2a, lba, len)
}

pub fn read_16(lba: usize, len: usize) -> Vec<u8> {
    cdb(0x88, 16, &[(2, 8, lba), (10, 4, len / BLOCK)])
}

pub fn write_16(lba: usize, len: usize) -> Vec<u8> {
    cdb(0x8a, 16, &[(2, 8, lba), (10, 4, len / BLOCK)])
}

pub fn write_same_32(lba: usize, len: usize) -> Vec<u8> {
    transfer_32(0x0d, lba, len)
}

pub fn xdwriteread(lba: usize, len: usize) -> Vec<u8> {
    transfer(0x53, lba, len)
}

pub fn xdwriteread_32(lba: usize, len: usize) -> Vec<u8> {
    transfer_32(0x07, lba, len)
}

/// MODE SENSE(6) without block descriptors. `page` includes the page control bits.
pub fn mode_sense_6(page: usize, len: usize) -> Vec<u8> {
    cdb(0x1a, 6, &[(1, 1, 0x08), (2, 1, page), (4, 1, len)])
}

/// MODE SENSE(10), which may return block descriptors.
pub fn mode_sense_10(page: usize, len: usize) -> Vec<u8> {
    cdb(0x5a, 10, &[(2, 1, page), (7, 2, len)])
}

pub fn mode_select_6(len: usize) -> Vec<u8> {
    cdb(0x15, 6, &[(1, 1, 0x10), (4, 1, len)])
}

pub fn mode_select_10(len: usize) -> Vec<u8> {
    cdb(0x55, 10, &[(1, 1, 0x10), (7, 2, len)])
}

pub fn reserve() -> Vec<u8> {
    cdb(0x16, 6, &[])
}

pub fn release() -> Vec<u8> {
    cdb(0x17, 6, &[])
}

/// PERSISTENT RESERVE OUT for exclusive access, with a parameter list of 24 bytes.
pub fn persistent_reserve_out(action: usize) -> Vec<u8> {
    cdb(0x5f, 10, &[(1, 1, action), (2, 1, 3), (5, 4, 24)])
}
