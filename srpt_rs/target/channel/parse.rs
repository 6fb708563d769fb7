// SPDX-License-Identifier: GPL-2.0

//! Step 2, parse: the target core finds the logical unit and parses the CDB, which settles how much
//! data the command moves. The initiator's buffers are then checked against that.

use super::{
    worker::NotReady,
    Channel, //
};
use crate::{
    engine::{
        Command,
        Session,
        Slot,
        NO_MEMORY, //
    },
    lio::{
        self,
        CommandInfo,
        DataDirection, //
    },
    proto::{
        AdditionalSense,
        ResponseCode,
        ResponseStatus,
        SrpCmd,
        TaskAttribute, //
    },
    scsi::{
        self,
        buffers::{
            self,
            BufferLengths,
            BufferMismatch,
            CommandBuffers,
            TransferLength, //
        },
        lookup, //
    }, //
};

/// Parses a command that is still in its IU.
#[inline(always)]
pub(super) fn request(
    channel: &Channel,
    session: &Session,
    command: &mut Command,
    request: &SrpCmd,
    iu: &[u8],
) -> Result<(), NotReady> {
    let attribute = core_attribute(request.attribute)?;
    command.describe(request, iu, &channel.nexus.acl.budgets.data)?;
    parse_cdb(channel, session, command, request.cdb.of(iu), attribute)
}

/// Parses a write whose data was fetched as it arrived.
pub(super) fn early_write(
    channel: &Channel,
    session: &Session,
    command: &mut Command,
) -> Result<(), NotReady> {
    let cdb = *command.cdb();
    command.set_lengths(BufferLengths::default());
    parse_cdb(channel, session, command, &cdb, lio::TaskAttribute::Simple)
}

fn parse_cdb(
    channel: &Channel,
    session: &Session,
    command: &mut Command,
    cdb: &[u8],
    attribute: lio::TaskAttribute,
) -> Result<(), NotReady> {
    let ((out_len, in_len), mut edited) = (command.offered(), *command.cdb());
    let mut buffers = CommandBuffers {
        cdb,
        out_len,
        in_len,
    };
    if buffers::plain_transfer(cdb).is_none() {
        if !buffers.is_complete() {
            return Err(AdditionalSense::INVALID_FIELD_IN_IU.into());
        }
        scsi::before_parsing(session, command.lun(), &mut edited);
        if edited != *command.cdb() {
            buffers.cdb = &edited;
        }
    }
    let transfer = ask_core(channel, session, command, &buffers, attribute)?;
    command.set_parsed(transfer).map_err(|_| NO_MEMORY)?;
    scsi::after_parsing(command)?;
    match buffers.lengths(transfer_length(transfer)) {
        Ok(lengths) => command.set_lengths(lengths),
        Err(BufferMismatch::Illegal(sense)) => return Err(sense.into()),
        Err(BufferMismatch::NeedsDataOut(needed)) => return Err(NotReady::ShortDataOut(needed)),
    }
    Ok(())
}

/// The task attribute to give the target core.
fn core_attribute(attribute: TaskAttribute) -> Result<lio::TaskAttribute, NotReady> {
    match attribute {
        // The request table has kept the order of an ORDERED command already.
        TaskAttribute::Simple | TaskAttribute::Ordered => Ok(lio::TaskAttribute::Simple),
        TaskAttribute::HeadOfQueue => Ok(lio::TaskAttribute::HeadOfQueue),
        // No logical unit ever has an ACA condition.
        TaskAttribute::Aca => Err(AdditionalSense::INVALID_MESSAGE.into()),
        TaskAttribute::Reserved => Err(ResponseStatus::Code(ResponseCode::FieldsInvalid).into()),
    }
}

/// Has the target core parse the CDB.
fn ask_core(
    channel: &Channel,
    session: &Session,
    command: &mut Command,
    buffers: &CommandBuffers<'_>,
    attribute: lio::TaskAttribute,
) -> Result<lio::Transfer, NotReady> {
    let direction = buffers.direction();
    let len = match direction {
        DataDirection::None | DataDirection::In => buffers.in_len,
        DataDirection::Out | DataDirection::Both => buffers.out_len,
    };
    let request = CommandInfo {
        tag: channel.core_tag(command.slot().map_or(0, Slot::serial)),
        lun: command.lun().0,
        cdb: buffers.cdb,
        attribute,
        direction,
        len,
    };
    let has_data_out = matches!(direction, DataDirection::Out | DataDirection::Both);
    lookup::check(session, command, has_data_out)?;
    match command.prepare(session, &request) {
        Ok(Some(transfer)) => Ok(transfer),
        Ok(None) => {
            lookup::note_refusal(session, command, has_data_out);
            Err(NotReady::Ended)
        }
        Err(_) => Err(AdditionalSense::INVALID_FIELD_IN_CDB.into()),
    }
}

fn transfer_length(transfer: lio::Transfer) -> TransferLength {
    if transfer.len_is_offered {
        let bidirectional = transfer.bidirectional;
        TransferLength::PassThrough { bidirectional }
    } else if !transfer.blocks {
        TransferLength::Parameters(transfer.len)
    } else if transfer.truncated {
        TransferLength::TooManyBlocks
    } else {
        TransferLength::Blocks(transfer.len)
    }
}
