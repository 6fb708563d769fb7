// SPDX-License-Identifier: GPL-2.0

//! What a transport has to know of SCSI: statuses, LUNs, and whether buffers suit a command.

use super::{
    put,
    MAX_TRANSFER, //
};

pub(crate) const GOOD: u8 = 0x00;
pub(crate) const CHECK_CONDITION: u8 = 0x02;
pub(crate) const BUSY: u8 = 0x08;
pub(crate) const TASK_SET_FULL: u8 = 0x28;
pub(crate) const TASK_ABORTED: u8 = 0x40;

const ILLEGAL_REQUEST: u8 = 0x05;
const UNIT_ATTENTION: u8 = 0x06;
const VARIABLE_LENGTH: u8 = 0x7f;

/// Parameter data is seldom longer. Running a command with this much room, even for a smaller
/// buffer, reveals how much did not fit.
const AMPLE_PARAMETER_LEN: u32 = 64 << 10;

/// An additional sense code and qualifier under the key ILLEGAL REQUEST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sense(u8, u8);

impl Sense {
    pub(crate) const INVALID_FIELD_IN_IU: Self = Self(0x0e, 0x03);
    pub(crate) const PARAMETER_LIST_LENGTH: Self = Self(0x1a, 0x00);
    pub(crate) const INVALID_FIELD_IN_CDB: Self = Self(0x24, 0x00);
    pub(crate) const INVALID_FIELD_IN_PARAMETERS: Self = Self(0x26, 0x00);
    pub(crate) const INVALID_MESSAGE: Self = Self(0x49, 0x00);

    /// Sense data in the fixed format.
    pub(super) fn data(self) -> [u8; 18] {
        let mut data = [0; 18];
        put(&mut data, 0, &[0x70, 0, ILLEGAL_REQUEST, 0, 0, 0, 0, 10]);
        put(&mut data, 12, &[self.0, self.1]);
        data
    }
}

/// Whether sense data, in either format, reports a unit attention.
pub(crate) fn is_unit_attention(sense: &[u8]) -> bool {
    match sense {
        [code, key, ..] if code & 0x7e == 0x72 => key & 0x0f == UNIT_ATTENTION,
        [_, _, key, ..] => key & 0x0f == UNIT_ATTENTION,
        _ => false,
    }
}

/// A LUN as Linux numbers them: the first of its four levels is the least significant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lun(pub(crate) u64);

impl Lun {
    pub(super) fn from_wire(wire: u64) -> Self {
        Self(reverse_levels(wire))
    }

    pub(super) fn to_wire(self) -> u64 {
        reverse_levels(self.0)
    }
}

fn reverse_levels(lun: u64) -> u64 {
    const LOW: u64 = 0x0000_ffff_0000_ffff;
    let lun = lun.rotate_left(32);
    ((lun & LOW) << 16) | ((lun >> 16) & LOW)
}

/// The way that a command's data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    None,
    In,
    Out,
    Both,
}

impl Flow {
    /// For the commands that the target core carries out itself, and others that change a disk.
    fn of_cdb(cdb: &[u8]) -> Self {
        match *cdb {
            [VARIABLE_LENGTH, _, _, _, _, _, _, _, 0, action, ..] => match action {
                0x07 => Self::Both,
                0x09 => Self::In,
                0x0b..=0x0e => Self::Out,
                _ => Self::None,
            },
            [opcode, ..] => match opcode {
                0x03 | 0x08 | 0x12 | 0x1a | 0x25 | 0x28 | 0x5a | 0x5e | 0x84 | 0x88 | 0x9e
                | 0xa0 | 0xa3 | 0xa8 => Self::In,
                0x0a | 0x15 | 0x2a | 0x2e | 0x41 | 0x42 | 0x55 | 0x56 | 0x57 | 0x5f | 0x83
                | 0x89 | 0x8a | 0x8b | 0x8e | 0x93 | 0x9c | 0xa4 | 0xaa | 0xae => Self::Out,
                0x53 => Self::Both,
                _ => Self::None,
            },
            [] => Self::None,
        }
    }
}

/// The number of blocks, if `cdb` is a WRITE (10), (12) or (16).
pub(crate) fn blocks_written(cdb: &[u8]) -> Option<u32> {
    match *cdb {
        [0x2a, _, _, _, _, _, _, a, b, ..] => Some(u16::from_be_bytes([a, b]).into()),
        [0xaa | 0x8a, ..] => wide_block_count(cdb),
        _ => None,
    }
}

/// The number of blocks, if `cdb` is a read or a write that has 32 bits for it.
fn wide_block_count(cdb: &[u8]) -> Option<u32> {
    match *cdb {
        [0xa8 | 0xaa, _, _, _, _, _, a, b, c, d, ..]
        | [0x88 | 0x8a | 0x8e, _, _, _, _, _, _, _, _, _, a, b, c, d, ..] => {
            Some(u32::from_be_bytes([a, b, c, d]))
        }
        _ => None,
    }
}

/// A command and the lengths of its buffers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Offer<'a> {
    pub(crate) cdb: &'a [u8],
    pub(crate) out_len: u32,
    pub(crate) in_len: u32,
}

/// What the device server made of a CDB.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Demand {
    /// It will move this many bytes of logical blocks.
    Blocks(u32),
    /// It will take this many bytes of parameter data, or return at most this many.
    Parameters(u32),
    /// It calls for more than [`MAX_TRANSFER`].
    TooManyBlocks,
    /// It passes the command on with the buffers as they are.
    Opaque { bidirectional: bool },
}

/// The lengths of the target's own buffers for a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sizes {
    pub(crate) data_out: u32,
    pub(crate) data_in: u32,
}

/// Why a command cannot run with the buffers that it was offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Misfit {
    Illegal(Sense),
    /// The data-out buffer is shorter than this.
    NeedsDataOut(u32),
}

impl Offer<'_> {
    /// Whether the IU held the whole CDB.
    pub(crate) fn is_complete(&self) -> bool {
        match *self.cdb {
            [VARIABLE_LENGTH, _, _, _, _, _, _, additional, ref rest @ ..] => {
                rest.len() >= additional.into()
            }
            _ => self.cdb.len() >= 16,
        }
    }

    /// The direction to declare. A backend takes a block command with none for a write.
    pub(crate) fn flow(&self) -> Flow {
        match (self.out_len, self.in_len) {
            (0, 0) => Flow::of_cdb(self.cdb),
            (0, _) => Flow::In,
            (_, 0) => Flow::Out,
            _ => Flow::Both,
        }
    }

    /// The core multiplies a block count by the block size in 32 bits, and lets that wrap.
    fn block_count_is_excessive(&self) -> bool {
        wide_block_count(self.cdb).is_some_and(|count| count > MAX_TRANSFER / 512)
    }

    /// Decides the buffers to run the command with.
    ///
    /// A backend goes by the declared direction and not the opcode, and so does write protection.
    /// Buffers that contradict the opcode therefore stop here.
    pub(crate) fn sizes(&self, demand: Demand) -> Result<Sizes, Misfit> {
        const WRONG_BUFFER: Misfit = Misfit::Illegal(Sense::INVALID_FIELD_IN_IU);
        const TOO_LONG: Misfit = Misfit::Illegal(Sense::INVALID_FIELD_IN_CDB);
        let expected = Flow::of_cdb(self.cdb);

        let needed = match demand {
            Demand::Opaque { bidirectional } => {
                // Only TCMU takes both buffers, and only TCMU hides the direction from the device.
                // Behind pSCSI may be one for which these opcodes mean something else.
                let contradicted = expected != Flow::None && self.flow() != expected;
                if bidirectional && contradicted || !bidirectional && self.flow() == Flow::Both {
                    return Err(WRONG_BUFFER);
                }
                if self.out_len.max(self.in_len) > MAX_TRANSFER {
                    return Err(TOO_LONG);
                }
                return Ok(Sizes {
                    data_out: self.out_len,
                    data_in: self.in_len,
                });
            }
            _ if self.flow() == Flow::Both => return Err(WRONG_BUFFER),
            // For SYNCHRONIZE CACHE and VERIFY the core states a range, not a transfer.
            _ if expected == Flow::None => return Ok(Sizes::default()),
            _ if self.flow() != expected => return Err(WRONG_BUFFER),
            Demand::TooManyBlocks => return Err(TOO_LONG),
            Demand::Blocks(_) if self.block_count_is_excessive() => return Err(TOO_LONG),
            Demand::Parameters(len) if expected == Flow::In => {
                len.min(self.in_len.max(AMPLE_PARAMETER_LEN))
            }
            Demand::Blocks(len) | Demand::Parameters(len) => len,
        };

        let mut sizes = Sizes::default();
        if needed > MAX_TRANSFER {
            return Err(TOO_LONG);
        } else if expected == Flow::In {
            sizes.data_in = needed;
        } else if needed > self.out_len {
            return Err(Misfit::NeedsDataOut(needed));
        } else {
            sizes.data_out = needed;
        }
        Ok(sizes)
    }
}
