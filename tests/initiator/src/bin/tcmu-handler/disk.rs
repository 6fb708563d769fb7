// SPDX-License-Identifier: GPL-2.0

//! A disk. It goes by the opcode, because TCMU does not tell it which way the data goes.

use crate::reply::*;

const BLOCK: usize = 512;
const SIZE: usize = 1 << 20;

pub struct Disk(Vec<u8>);

impl Disk {
    pub fn new() -> Self {
        Self(vec![0; SIZE])
    }

    /// `data` is the command's first buffer, and `data_in` the second of a bidirectional one.
    pub fn execute(&mut self, cdb: &[u8], data: &mut [u8], data_in: &mut [u8]) -> Reply {
        let (lba, blocks) = match cdb[0] {
            0x00 => return GOOD,
            0x12 => return inquiry(0, cdb, data),
            0x25 => {
                let capacity = [SIZE / BLOCK - 1, BLOCK].map(|field| (field as u32).to_be_bytes());
                return GOOD.with_data(&capacity.concat(), data);
            }
            0xc0 => {
                self.0.fill(0);
                return GOOD;
            }
            0x28 | 0x2a | 0x53 | 0xc1 | 0xc2 => (number(&cdb[2..6]), number(&cdb[7..9])),
            0x7f if cdb[7..10] == [0x18, 0, 7] => (number(&cdb[12..20]), number(&cdb[28..32])),
            _ => return INVALID_OPERATION_CODE,
        };
        let len = blocks * BLOCK;
        let rest = self.0.get_mut(lba.saturating_mul(BLOCK)..);
        let Some(medium) = rest.and_then(|rest| rest.get_mut(..len)) else {
            return LBA_OUT_OF_RANGE;
        };
        let Some(data) = data.get_mut(..len) else {
            return INVALID_FIELD_IN_CDB;
        };
        match (cdb[0], data_in.get_mut(..len)) {
            (0x28 | 0xc2, _) => data.copy_from_slice(medium),
            (0x2a | 0xc1, _) => medium.copy_from_slice(data),
            (_, None) => return INVALID_FIELD_IN_CDB,
            (_, Some(data_in)) => {
                for (index, byte) in data_in.iter_mut().enumerate() {
                    *byte = medium[index] ^ data[index];
                }
                medium.copy_from_slice(data);
            }
        }
        GOOD
    }
}
