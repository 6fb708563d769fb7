// SPDX-License-Identifier: GPL-2.0

//! Step 2, parse: the target core finds the logical unit and parses the CDB, which settles how much
//! data the command moves. The initiator's buffers are then checked against that.

use super::{
    detour::Detour,
    task::{
        Command,
        Special,
        Task, //
    },
    Channel, //
};
use crate::{
    engine::request_table::Slot,
    lio::{
        self,
        LogicalUnit,
        Session, //
    },
    proto::{
        block_limits,
        full_status,
        medium::DeviceType,
        mode_page::{
            ModeSelect,
            ModeSense,
            WriteProtectBit, //
        },
        request::{
            self,
            TaskAttribute, //
        },
        response::{
            Residual,
            ResponseCode,
            ResponseStatus, //
        },
        scsi::{
            self,
            AdditionalSense,
            BufferMismatch,
            CommandBuffers,
            DataDirection,
            Lun,
            TransferLength,
            BASE_CDB_LEN, //
        }, //
    }, //
};
use core::num::NonZeroU32;
use kernel::sync::Arc;

/// Parses a command that is still in its IU.
#[inline(always)]
pub(super) fn request(
    channel: &Channel,
    session: &Session<Task>,
    command: &mut Command,
    request: &request::Command,
    iu: &[u8],
) -> Result<(), Detour> {
    let attribute = core_attribute(request.attribute)?;
    let budget = &channel.nexus.budgets.data;
    command.data_out.describe(&request.data_out, iu, budget)?;
    command.data_in.describe(&request.data_in, iu, budget)?;
    parse_cdb(channel, session, command, request.cdb.of(iu), attribute)
}

/// Parses a write whose data was fetched as it arrived.
pub(super) fn early_write(
    channel: &Channel,
    session: &Session<Task>,
    command: &mut Command,
) -> Result<(), Detour> {
    let cdb = command.early_cdb;
    command.data_out.len = 0;
    parse_cdb(channel, session, command, &cdb, lio::TaskAttribute::Simple)
}

fn parse_cdb(
    channel: &Channel,
    session: &Session<Task>,
    command: &mut Command,
    cdb: &[u8],
    attribute: lio::TaskAttribute,
) -> Result<(), Detour> {
    let mut buffers = CommandBuffers {
        cdb,
        out_len: command.data_out.offered,
        in_len: command.data_in.offered,
    };
    let mut edited;
    if scsi::plain_transfer(cdb).is_none() || cdb.len() < BASE_CDB_LEN {
        edited = check_complete(&buffers)?;
        if let Some(special) = recognise_special(buffers.cdb, &mut edited) {
            // A pass-through device has its own pages.
            let is_own = |unit: &LogicalUnit| unit.lun == command.lun.0 && unit.pass_through;
            let is_reservation =
                matches!(special, Special::PreemptAndAbort | Special::ReadFullStatus);
            if is_reservation || session.find_unit(is_own).is_none() {
                command.special = Some(special);
                buffers.cdb = &edited;
            }
        }
    }
    let transfer = ask_core(channel, session, command, &buffers, attribute)?;
    check_permitted(channel, command, buffers.cdb, transfer)?;
    choose_lengths(command, &buffers, transfer)
}

/// Makes the checks of which the target core knows nothing.
fn check_permitted(
    channel: &Channel,
    command: &mut Command,
    cdb: &[u8],
    transfer: lio::Transfer,
) -> Result<(), Detour> {
    let device_type = DeviceType(transfer.device_type);
    (command.device, command.writes) = (transfer.device, device_type.is_written_by(cdb));
    if command.writes && overtakes_write(channel, command.lun) {
        return Err(ResponseStatus::Status(scsi::BUSY).into());
    }
    if scsi::takes_unit_attention(cdb) {
        if let Some(attention) = channel.nexus.attentions.take(command.lun) {
            return Err(attention.into());
        }
    }
    if transfer.read_only || channel.nexus.acl.is_write_protected() {
        if !device_type.is_unharmed_by(cdb) || command.data_out.offered != 0 {
            return Err(AdditionalSense::WRITE_PROTECTED.into());
        }
        if let Some(bit) = WriteProtectBit::of(cdb) {
            let sense = match command.special {
                Some(Special::ModeSense(sense)) => Some(sense),
                _ => None,
            };
            command.special = Some(Special::WriteProtect(bit, sense));
        }
    }
    Ok(())
}

/// The task attribute to give the target core.
fn core_attribute(attribute: TaskAttribute) -> Result<lio::TaskAttribute, Detour> {
    match attribute {
        // The request table has kept the order of an ORDERED command already.
        TaskAttribute::Simple | TaskAttribute::Ordered => Ok(lio::TaskAttribute::Simple),
        TaskAttribute::HeadOfQueue => Ok(lio::TaskAttribute::HeadOfQueue),
        // No logical unit ever has an ACA condition.
        TaskAttribute::Aca => Err(AdditionalSense::INVALID_MESSAGE.into()),
        TaskAttribute::Reserved => Err(ResponseStatus::Code(ResponseCode::FieldsInvalid).into()),
    }
}

/// Checks that the IU held the whole CDB, and returns a copy of its first bytes.
fn check_complete(buffers: &CommandBuffers<'_>) -> Result<[u8; BASE_CDB_LEN], AdditionalSense> {
    let start = buffers.cdb.first_chunk().filter(|_| buffers.is_complete());
    start.copied().ok_or(AdditionalSense::INVALID_FIELD_IN_IU)
}

/// A MODE SENSE of the transport's page is rewritten in `copy`, which is the start of `cdb`.
fn recognise_special(cdb: &[u8], copy: &mut [u8; BASE_CDB_LEN]) -> Option<Special> {
    (ModeSense::intercept(copy).map(Special::ModeSense))
        .or_else(|| ModeSelect::recognise(cdb).map(Special::ModeSelect))
        .or_else(|| block_limits::is_requested_by(cdb).then_some(Special::BlockLimits))
        .or_else(|| scsi::is_preempt_and_abort(cdb).then_some(Special::PreemptAndAbort))
        .or_else(|| full_status::is_requested_by(cdb).then_some(Special::ReadFullStatus))
}

/// Whether a closed channel of the nexus still has a write to `lun` in the backend.
///
/// The initiator has given that write up, and it must not land on top of a newer one.
fn overtakes_write(channel: &Channel, lun: Lun) -> bool {
    let has_stale_write = |other: &Channel| {
        let engine = &other.locked.lock().engine;
        !engine.state().is_open() && engine.requests().is_writing(lun)
    };
    channel.nexus.has_closing_channels()
        && (channel.driver.registry.lock().channels())
            .any(|other| Arc::ptr_eq(&other.nexus, &channel.nexus) && has_stale_write(other))
}

/// Has the target core parse the CDB.
fn ask_core(
    channel: &Channel,
    session: &Session<Task>,
    command: &mut Command,
    buffers: &CommandBuffers<'_>,
    attribute: lio::TaskAttribute,
) -> Result<lio::Transfer, Detour> {
    let (direction, len) = match buffers.direction() {
        DataDirection::None => (lio::DataDirection::None, 0),
        DataDirection::In => (lio::DataDirection::In, buffers.in_len),
        DataDirection::Out => (lio::DataDirection::Out, buffers.out_len),
        DataDirection::Both => (lio::DataDirection::Both, buffers.out_len),
    };
    let request = lio::CommandInfo {
        tag: channel.core_tag(command.slot.as_ref().map_or(0, Slot::serial)),
        lun: command.lun.0,
        cdb: buffers.cdb,
        attribute,
        direction,
        len,
    };
    match command.prepare(session, &request) {
        Ok(Some(transfer)) => Ok(transfer),
        Ok(None) => Err(Detour::Ended),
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

/// Decides the lengths of the target's buffers, or refuses buffers that do not suit the CDB.
fn choose_lengths(
    command: &mut Command,
    buffers: &CommandBuffers<'_>,
    transfer: lio::Transfer,
) -> Result<(), Detour> {
    let lengths = match buffers.lengths(transfer_length(transfer)) {
        Ok(lengths) => lengths,
        Err(BufferMismatch::Illegal(sense)) => return Err(sense.into()),
        Err(BufferMismatch::NeedsDataOut(needed)) => {
            command.response.data_out = Residual::new(buffers.out_len, needed);
            return Err(AdditionalSense::INVALID_FIELD_IN_IU.into());
        }
    };
    command.data_out.set_len(lengths.data_out);
    command.data_in.set_len(lengths.data_in);
    command.needs_zeroes = !transfer.blocks;
    if let Some(blocks) = scsi::blocks_written(buffers.cdb) {
        command.block_len = (lengths.data_out.checked_div(blocks)).and_then(NonZeroU32::new);
    }
    Ok(())
}
