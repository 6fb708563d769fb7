// SPDX-License-Identifier: GPL-2.0

//! Whether the initiator's buffers suit a command, and how long the target's have to be.

use super::opcode;
use crate::{
    lio::DataDirection,
    proto::{
        AdditionalSense,
        BASE_CDB_LEN,
        MAX_TRANSFER, //
    }, //
};

const MIN_BLOCK_LEN: u32 = 512;

/// Parameter data is seldom longer. Running a command with this much room, even for a smaller
/// buffer, reveals how much did not fit.
const AMPLE_PARAMETER_LEN: u32 = 64 << 10;

/// Knows the commands that the target core carries out itself, and others that change a disk.
#[inline(always)]
fn direction_of(cdb: &[u8]) -> DataDirection {
    plain_transfer(cdb).unwrap_or_else(|| direction_of_other(cdb))
}

fn direction_of_other(cdb: &[u8]) -> DataDirection {
    match *cdb {
        [opcode::VARIABLE_LENGTH, _, _, _, _, _, _, _, 0, action, ..] => match action {
            opcode::XDWRITEREAD_32 => DataDirection::Both,
            opcode::READ_32 => DataDirection::In,
            opcode::WRITE_32
            | opcode::WRITE_AND_VERIFY_32
            | opcode::WRITE_SAME_32
            | opcode::ORWRITE_32 => DataDirection::Out,
            _ => DataDirection::None,
        },
        // These have a parameter list only if they state its length.
        [opcode::RESERVE_10 | opcode::RELEASE_10, _, _, _, _, _, _, 0, 0, ..] => {
            DataDirection::None
        }
        [code, ..] => match code {
            opcode::REQUEST_SENSE
            | opcode::READ_6
            | opcode::INQUIRY
            | opcode::MODE_SENSE_6
            | opcode::READ_CAPACITY_10
            | opcode::MODE_SENSE_10
            | opcode::PERSISTENT_RESERVE_IN
            | opcode::RECEIVE_COPY_RESULTS
            | opcode::SERVICE_ACTION_IN_16
            | opcode::REPORT_LUNS
            | opcode::MAINTENANCE_IN
            | opcode::READ_12 => DataDirection::In,
            opcode::WRITE_6
            | opcode::MODE_SELECT_6
            | opcode::WRITE_AND_VERIFY_10
            | opcode::WRITE_SAME_10
            | opcode::UNMAP
            | opcode::MODE_SELECT_10
            | opcode::RESERVE_10
            | opcode::RELEASE_10
            | opcode::PERSISTENT_RESERVE_OUT
            | opcode::EXTENDED_COPY
            | opcode::COMPARE_AND_WRITE
            | opcode::ORWRITE_16
            | opcode::WRITE_AND_VERIFY_16
            | opcode::WRITE_SAME_16
            | opcode::WRITE_ATOMIC_16
            | opcode::MAINTENANCE_OUT
            | opcode::WRITE_12
            | opcode::WRITE_AND_VERIFY_12 => DataDirection::Out,
            opcode::XDWRITEREAD_10 => DataDirection::Both,
            _ => DataDirection::None,
        },
        [] => DataDirection::None,
    }
}

/// The direction of a READ or a WRITE of 10 or 16 bytes, which nearly all commands are.
#[inline(always)]
pub(crate) fn plain_transfer(cdb: &[u8]) -> Option<DataDirection> {
    match *cdb.first()? {
        opcode::READ_10 | opcode::READ_16 => Some(DataDirection::In),
        opcode::WRITE_10 | opcode::WRITE_16 => Some(DataDirection::Out),
        _ => None,
    }
}

/// The number of blocks, if `cdb` is a WRITE (10), (12) or (16).
pub(crate) fn blocks_written(cdb: &[u8]) -> Option<u32> {
    match *cdb {
        [opcode::WRITE_10, _, _, _, _, _, _, a, b, ..] => Some(u16::from_be_bytes([a, b]).into()),
        [opcode::WRITE_12 | opcode::WRITE_16, ..] => wide_block_count(cdb),
        _ => None,
    }
}

/// The number of blocks, if `cdb` is a read or a write that has 32 bits for it.
fn wide_block_count(cdb: &[u8]) -> Option<u32> {
    let offset = match *cdb.first()? {
        opcode::READ_12 | opcode::WRITE_12 => 6,
        opcode::READ_16 | opcode::WRITE_16 | opcode::WRITE_AND_VERIFY_16 => 10,
        _ => return None,
    };
    Some(u32::from_be_bytes(*cdb.get(offset..)?.first_chunk()?))
}

/// A command and the lengths of its buffers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CommandBuffers<'a> {
    pub(crate) cdb: &'a [u8],
    pub(crate) out_len: u32,
    pub(crate) in_len: u32,
}

/// How much data a CDB will move, according to the device server.
#[derive(Clone, Copy, Debug)]
pub(crate) enum TransferLength {
    /// It will move this many bytes of logical blocks.
    Blocks(u32),
    /// It will take this many bytes of parameter data, or return at most this many.
    Parameters(u32),
    /// It calls for more than [`MAX_TRANSFER`].
    TooManyBlocks,
    /// It passes the command on with the buffers as they are.
    PassThrough { bidirectional: bool },
}

/// The lengths of the target's own buffers for a command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BufferLengths {
    pub(crate) data_out: u32,
    pub(crate) data_in: u32,
}

/// Why a command cannot run with the buffers that it was offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BufferMismatch {
    Illegal(AdditionalSense),
    /// The data-out buffer is shorter than this.
    NeedsDataOut(u32),
}

impl CommandBuffers<'_> {
    /// Whether the IU held the whole CDB.
    pub(crate) fn is_complete(&self) -> bool {
        match *self.cdb {
            [opcode::VARIABLE_LENGTH, _, _, _, _, _, _, additional, ref rest @ ..] => {
                rest.len() >= additional.into()
            }
            _ => self.cdb.len() >= BASE_CDB_LEN,
        }
    }

    /// The direction to declare to the target core.
    ///
    /// Without buffers it comes from the opcode, because a backend treats a block command that has
    /// no direction as a write. It is then never both ways, which pSCSI would reject although the
    /// opcode may mean something else to its device.
    #[inline(always)]
    pub(crate) fn direction(&self) -> DataDirection {
        match (self.out_len, self.in_len) {
            (0, 0) => match direction_of(self.cdb) {
                DataDirection::Both => DataDirection::Out,
                direction => direction,
            },
            (0, _) => DataDirection::In,
            (_, 0) => DataDirection::Out,
            _ => DataDirection::Both,
        }
    }

    /// Whether there are buffers, and they go another way than the opcode does on every device.
    fn contradicts_opcode(&self) -> bool {
        let means_otherwise_in_mmc = matches!(
            self.cdb.first(),
            Some(&(opcode::UNMAP | opcode::MAINTENANCE_IN | opcode::MAINTENANCE_OUT))
        );
        let expected = direction_of(self.cdb);
        (self.out_len, self.in_len) != (0, 0)
            && !means_otherwise_in_mmc
            && expected != DataDirection::None
            && self.direction() != expected
    }

    /// Whether the CDB asks for more blocks than any transfer can hold.
    ///
    /// WORKAROUND(block-count): `sbc_get_size()` multiplies the count by the block size in 32 bits,
    /// so the length that the core states may have wrapped.
    fn block_count_is_excessive(&self) -> bool {
        wide_block_count(self.cdb).is_some_and(|count| count > MAX_TRANSFER / MIN_BLOCK_LEN)
    }

    /// Decides the buffers to run the command with.
    ///
    /// A backend goes by the declared direction and not the opcode, and so does write protection.
    /// Buffers that contradict the opcode therefore stop here.
    #[inline(always)]
    pub(crate) fn lengths(&self, length: TransferLength) -> Result<BufferLengths, BufferMismatch> {
        const WRONG_BUFFER: BufferMismatch =
            BufferMismatch::Illegal(AdditionalSense::INVALID_FIELD_IN_IU);
        const TOO_LONG: BufferMismatch =
            BufferMismatch::Illegal(AdditionalSense::INVALID_FIELD_IN_CDB);
        let expected = direction_of(self.cdb);

        let needed = match length {
            TransferLength::PassThrough { bidirectional } => {
                // Only TCMU takes both buffers, and only TCMU hides the direction from the device.
                // Behind pSCSI may be one for which these opcodes mean something else.
                if bidirectional && self.contradicts_opcode()
                    || !bidirectional && self.direction() == DataDirection::Both
                {
                    return Err(WRONG_BUFFER);
                }
                if self.out_len.max(self.in_len) > MAX_TRANSFER {
                    return Err(TOO_LONG);
                }
                return Ok(BufferLengths {
                    data_out: self.out_len,
                    data_in: self.in_len,
                });
            }
            _ if self.direction() == DataDirection::Both => return Err(WRONG_BUFFER),
            // For SYNCHRONIZE CACHE and VERIFY the core states a range, not a transfer.
            _ if expected == DataDirection::None => return Ok(BufferLengths::default()),
            _ if self.direction() != expected => return Err(WRONG_BUFFER),
            TransferLength::TooManyBlocks => return Err(TOO_LONG),
            TransferLength::Blocks(_) if self.block_count_is_excessive() => return Err(TOO_LONG),
            TransferLength::Parameters(len) if expected == DataDirection::In => {
                len.min(self.in_len.max(AMPLE_PARAMETER_LEN))
            }
            TransferLength::Blocks(len) | TransferLength::Parameters(len) => len,
        };

        let mut sizes = BufferLengths::default();
        if needed > MAX_TRANSFER {
            return Err(TOO_LONG);
        } else if expected == DataDirection::In {
            sizes.data_in = needed;
        } else if needed > self.out_len {
            return Err(BufferMismatch::NeedsDataOut(needed));
        } else {
            sizes.data_out = needed;
        }
        Ok(sizes)
    }
}
