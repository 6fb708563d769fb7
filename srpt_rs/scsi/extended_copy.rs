// SPDX-License-Identifier: GPL-2.0

//! EXTENDED COPY, whose source and destination can be any backstores of the session.
//!
//! The command claims both, so that no reset or PREEMPT AND ABORT meets it. What this file cannot
//! read in a parameter list, the target core refuses too.
//!
//! WORKAROUND(copy-read-only): `target_xcopy_locate_se_dev_e4()` takes a read-only LUN as the
//! destination, and the first of several backstores that have the same name.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    engine::{
        Command,
        Session,
        NO_MEMORY, //
    },
    lio::DeviceId,
    proto::{
        AdditionalSense,
        ResponseStatus, //
    },
    target::{
        Claim,
        Operation, //
    }, //
};

const HEADER_LEN: usize = 16;
/// This is the length of each descriptor of a copy source or destination (CSCD).
const CSCD_LEN: usize = 32;
const IDENTIFICATION_DESCRIPTOR: u8 = 0xe4;
const BLOCK_TO_BLOCK: u8 = 0x02;

pub(super) const EMULATION: Emulation = Emulation {
    before_submission: |session, command| match command.cdb() {
        [opcode::EXTENDED_COPY, ..] if !command.is_passed_through() => claim(session, command),
        _ => Some(command),
    },
    ..NOTHING
};

/// The one segment of a copy. The two names are in the NAA format.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct CopySegment {
    pub(crate) source: u128,
    pub(crate) destination: u128,
    /// The first block that is written, and the one after the last.
    pub(crate) blocks: (u64, u64),
}

impl CopySegment {
    pub(crate) fn parse(list: &[u8]) -> Option<Self> {
        let number =
            |bytes: &[u8], at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let (cscds, segment) = list
            .get(HEADER_LEN..)?
            .split_at_checked(number(list, 2)?.into())?;
        let name = |at| match cscds
            .chunks_exact(CSCD_LEN)
            .nth(number(segment, at)?.into())?
        {
            [IDENTIFICATION_DESCRIPTOR, _, _, _, _, _, _, _, name @ ..] => {
                Some(u128::from_be_bytes(*name.first_chunk()?))
            }
            _ => None,
        };
        let first = u64::from_be_bytes(*segment.get(20..)?.first_chunk()?);
        (segment.first() == Some(&BLOCK_TO_BLOCK)).then_some(Self {
            source: name(4)?,
            destination: name(6)?,
            blocks: (first, first.saturating_add(number(segment, 10)?.into())),
        })
    }
}

#[cold]
fn claim(session: &Session, mut command: Command) -> Option<Command> {
    match try_claim(session, &mut command) {
        Ok(true) => Some(command),
        Ok(false) => command.hold(),
        Err(status) => command.fail(status),
    }
}

/// Returns whether the command may go to the target core now.
fn try_claim(session: &Session, command: &mut Command) -> Result<bool, ResponseStatus> {
    let Some(segment) = CopySegment::parse(command.data_out_start()) else {
        return Ok(true);
    };
    // The core refuses the command as unknown then.
    if session
        .find_unit(|unit| unit.lun == command.lun().0 && !unit.takes_copies)
        .is_some()
    {
        return Ok(true);
    }
    let (source, _) = find(session, segment.source)?;
    let (destination, is_writable) = find(session, segment.destination)?;
    if !is_writable {
        return Err(AdditionalSense::WRITE_PROTECTED.into());
    }
    let channel = command.channel();
    let get = |device| {
        channel
            .target
            .backstores
            .get(channel, device)
            .map_err(|_| NO_MEMORY)
    };
    let (source, destination) = (get(source)?, get(destination)?);
    let claims =
        [&source, &destination].map(|backstore| Claim::try_new(backstore, Operation::Copy));
    let has_both = claims.iter().all(Option::is_some);
    command.set_claims(Some(claims));
    command.set_extent(destination, segment.blocks);
    Ok(has_both)
}

/// The backstore that has `name`, and whether any of the session's LUNs for it is writable.
fn find(session: &Session, name: u128) -> Result<(DeviceId, bool), AdditionalSense> {
    let (mut found, mut is_ambiguous) = (None, false);
    session.for_each_unit_named(name, |unit| {
        let (device, is_writable) = found.get_or_insert((unit.device, false));
        is_ambiguous |= *device != unit.device;
        *is_writable |= !unit.read_only;
    });
    found
        .filter(|_| !is_ambiguous)
        .ok_or(AdditionalSense::COPY_TARGET_NOT_REACHABLE)
}
