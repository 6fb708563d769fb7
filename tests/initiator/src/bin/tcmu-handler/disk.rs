// SPDX-License-Identifier: GPL-2.0

//! The commands.

const BLOCK: usize = 512;
const SIZE: usize = 1 << 20;

/// The additional sense code of an ILLEGAL REQUEST.
pub type Refusal = u8;

const INVALID_OPERATION_CODE: Refusal = 0x20;
const LBA_OUT_OF_RANGE: Refusal = 0x21;
const INVALID_FIELD_IN_CDB: Refusal = 0x24;

pub struct Disk(Vec<u8>);

fn number(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .fold(0, |sum, &byte| (sum << 8) | usize::from(byte))
}

impl Disk {
    pub fn new() -> Self {
        Self(vec![0; SIZE])
    }

    /// `data` is the command's first buffer, and `data_in` the second of a bidirectional one.
    pub fn execute(
        &mut self,
        cdb: &[u8],
        data: &mut [u8],
        data_in: &mut [u8],
    ) -> Result<(), Refusal> {
        let (lba, blocks) = match cdb[0] {
            0x00 => return Ok(()),
            0x28 | 0x2a | 0x53 => (number(&cdb[2..6]), number(&cdb[7..9])),
            0x7f if cdb[7..10] == [0x18, 0, 7] => (number(&cdb[12..20]), number(&cdb[28..32])),
            _ => return Err(INVALID_OPERATION_CODE),
        };
        let len = blocks * BLOCK;
        let rest = self.0.get_mut(lba.saturating_mul(BLOCK)..);
        let medium = rest
            .and_then(|rest| rest.get_mut(..len))
            .ok_or(LBA_OUT_OF_RANGE)?;
        let data = data.get_mut(..len).ok_or(INVALID_FIELD_IN_CDB)?;
        match cdb[0] {
            0x28 => data.copy_from_slice(medium),
            0x2a => medium.copy_from_slice(data),
            _ => {
                let data_in = data_in.get_mut(..len).ok_or(INVALID_FIELD_IN_CDB)?;
                for (index, byte) in data_in.iter_mut().enumerate() {
                    *byte = medium[index] ^ data[index];
                }
                medium.copy_from_slice(data);
            }
        }
        Ok(())
    }
}
