// SPDX-License-Identifier: GPL-2.0

//! Which blocks a command may change, or reads.

use super::{
    medium::DeviceType,
    opcode,
    Cdb, //
};
use crate::{
    engine::Extent,
    lio::Transfer, //
};

const UNMAP_HEADER_LEN: usize = 8;
const UNMAP_DESCRIPTOR_LEN: usize = 16;

pub(super) fn is_disk(transfer: &Transfer) -> bool {
    DeviceType(transfer.device_type) == DeviceType::DISK
}

/// Returns `None` if the command leaves the medium as it is.
#[inline(always)]
pub(crate) fn of_command(cdb: &Cdb, transfer: &Transfer) -> Option<Extent> {
    let device = transfer.device;
    DeviceType(transfer.device_type)
        .is_written_by(cdb)
        .then(|| match of_cdb(cdb).filter(|_| is_disk(transfer)) {
            Some((first, end)) => Extent { device, first, end },
            None => Extent::whole(device),
        })
}

/// The first block and the one after the last, if the CDB of a disk's command has them.
#[inline(always)]
pub(crate) fn of_cdb(cdb: &Cdb) -> Option<(u64, u64)> {
    let [code, a, b, c, d, e, f, g, h, i, j, k, l, m, ..] = *cdb;
    let (short, long) = (
        u32::from_be_bytes([b, c, d, e]).into(),
        u64::from_be_bytes([b, c, d, e, f, g, h, i]),
    );
    let (first, count) = match code {
        opcode::WRITE_10
        | opcode::WRITE_AND_VERIFY_10
        | opcode::WRITE_SAME_10
        | opcode::XDWRITEREAD_10 => (short, u32::from_be_bytes([0, 0, g, h])),
        opcode::WRITE_16
        | opcode::WRITE_AND_VERIFY_16
        | opcode::WRITE_SAME_16
        | opcode::ORWRITE_16 => (long, u32::from_be_bytes([j, k, l, m])),
        opcode::WRITE_12 | opcode::WRITE_AND_VERIFY_12 => (short, u32::from_be_bytes([f, g, h, i])),
        opcode::WRITE_ATOMIC_16 => (long, u32::from_be_bytes([0, 0, l, m])),
        opcode::COMPARE_AND_WRITE => (long, m.into()),
        // A count of zero means 256.
        opcode::WRITE_6 => (
            u32::from_be_bytes([0, a & 0x1f, b, c]).into(),
            u32::from(d.wrapping_sub(1)).saturating_add(1),
        ),
        _ => return None,
    };
    let is_to_the_end = count == 0 && matches!(code, opcode::WRITE_SAME_10 | opcode::WRITE_SAME_16);
    Some((
        first,
        if is_to_the_end {
            u64::MAX
        } else {
            first.saturating_add(count.into())
        },
    ))
}

/// The same for the two forms of READ that initiators use.
#[inline(always)]
pub(crate) fn of_read(cdb: &Cdb) -> Option<(u64, u64)> {
    let (first, count): (u64, u32) = match *cdb {
        [opcode::READ_10, _, a, b, c, d, _, e, f, ..] => (
            u32::from_be_bytes([a, b, c, d]).into(),
            u16::from_be_bytes([e, f]).into(),
        ),
        [opcode::READ_16, _, first @ .., a, b, c, d, _, _] => {
            (u64::from_be_bytes(first), u32::from_be_bytes([a, b, c, d]))
        }
        _ => return None,
    };
    Some((first, first.saturating_add(count.into())))
}

pub(super) fn is_unmap(cdb: &Cdb) -> bool {
    matches!(cdb, [opcode::UNMAP, ..])
}

/// The least range that covers all descriptors in the parameter list of an UNMAP.
pub(crate) fn of_unmap_list(list: &[u8]) -> (u64, u64) {
    let descriptors = list
        .get(UNMAP_HEADER_LEN..)
        .unwrap_or_default()
        .chunks_exact(UNMAP_DESCRIPTOR_LEN);
    let ranges = descriptors.filter_map(|descriptor| {
        let (first, rest) = descriptor.split_first_chunk()?;
        let (first, count) = (
            u64::from_be_bytes(*first),
            u32::from_be_bytes(*rest.first_chunk()?),
        );
        (count != 0).then_some((first, first.saturating_add(count.into())))
    });
    ranges
        .reduce(|all, next| (all.0.min(next.0), all.1.max(next.1)))
        .unwrap_or_default()
}
