// SPDX-License-Identifier: GPL-2.0

//! The driver's part of a command: its buffers at both ends, and its response.

use super::{
    data_buffer::DataBuffer,
    preemption::HandBack,
    respond,
    Channel, //
};
use crate::{
    engine::request_table::Slot,
    lio,
    proto::{
        descriptor::Span,
        mode_page::{
            ModeSelect,
            ModeSense,
            WriteProtectBit, //
        },
        request,
        response::{
            Residual,
            Response,
            ResponseStatus, //
        },
        scsi::{
            self,
            Lun,
            BASE_CDB_LEN, //
        }, //
    },
    rdma::Received,
    sys::pages::SgSlice, //
};
use core::num::NonZeroU32;
use kernel::sync::Arc;

pub(super) type Command = lio::Command<Task>;

/// A command that the driver cannot leave to the target core alone.
#[derive(Clone, Copy)]
pub(super) enum Special {
    /// This and the next may concern the transport's own mode page.
    ModeSense(ModeSense),
    ModeSelect(ModeSelect),
    /// A MODE SENSE of a LUN that the core does not show as read-only, which may also be the first.
    WriteProtect(WriteProtectBit, Option<ModeSense>),
    BlockLimits,
    PreemptAndAbort,
    ReadFullStatus,
    /// The driver has put this many bytes in the data-in buffer, and the core only makes its checks.
    Answered(u32),
}

pub(crate) struct Task {
    pub(super) channel: Arc<Channel>,
    /// This is missing only in a poll for a unit attention.
    pub(super) slot: Option<Slot>,
    pub(super) lun: Lun,
    pub(super) response: Response,
    pub(super) data_out: DataBuffer,
    pub(super) data_in: DataBuffer,
    /// Data-out that is still in the IU.
    pub(super) immediate: Option<(Received, Span)>,
    /// An IU that is done with, and whose buffer is to be posted along with the response.
    pub(super) spent_iu: Option<Received>,
    pub(super) special: Option<Special>,
    /// Whoever waits for the command to come back, before it is answered.
    pub(super) hand_back: Option<Arc<HandBack>>,
    /// The backstore, and whether the command may change its medium, once it has been parsed.
    pub(super) device: lio::DeviceId,
    pub(super) writes: bool,
    /// Whether the backend may leave part of the data-in buffer as it finds it.
    pub(super) needs_zeroes: bool,
    /// The CDB of a write whose data is fetched before it is parsed.
    pub(super) early_cdb: [u8; BASE_CDB_LEN],
    /// The length of a block in the last write that this structure was used for.
    pub(super) block_len: Option<NonZeroU32>,
}

impl Task {
    pub(super) fn new(channel: Arc<Channel>) -> Self {
        Self {
            channel,
            slot: None,
            lun: Lun::default(),
            response: Response::default(),
            data_out: DataBuffer::default(),
            data_in: DataBuffer::default(),
            immediate: None,
            spent_iu: None,
            special: None,
            hand_back: None,
            device: Default::default(),
            writes: false,
            needs_zeroes: false,
            early_cdb: [0; BASE_CDB_LEN],
            block_len: None,
        }
    }

    /// Takes on a request.
    pub(super) fn begin(&mut self, slot: Slot, request: &request::Command) {
        self.slot = Some(slot);
        self.lun = request.lun;
        self.response = Response {
            origin: request.origin,
            ..Response::default()
        };
        self.data_out.offered = request.data_out.len();
        self.data_in.offered = request.data_in.len();
        self.special = None;
    }

    /// Takes the CDB and the segments of a WRITE, if its data can be fetched before it is parsed.
    ///
    /// This runs in softirq context, where nothing can allocate or ask the target core about the
    /// CDB. It therefore takes only a write whose buffer is as long as its blocks would be if they
    /// had the size of the last write's.
    pub(super) fn describe_plain_write(&mut self, request: &request::Command, iu: &[u8]) -> bool {
        let (Some(cdb), Some(block_len)) = (request.cdb.of(iu).first_chunk(), self.block_len)
        else {
            return false;
        };
        self.early_cdb = *cdb;
        let len = scsi::blocks_written(cdb).and_then(|blocks| blocks.checked_mul(block_len.get()));
        len == Some(request.data_out.len())
            && self.data_out.describe_in_place(&request.data_out, iu)
    }

    /// The direction whose table has to be fetched, or else the data-out.
    pub(super) fn next_to_fetch(&mut self) -> &mut DataBuffer {
        if self.data_out.missing_table().is_none() && self.data_in.missing_table().is_some() {
            &mut self.data_in
        } else {
            &mut self.data_out
        }
    }

    /// Makes the response of a command that ends before it has run.
    pub(super) fn set_refusal(&mut self, status: ResponseStatus) {
        let (origin, data_out) = (self.response.origin, self.response.data_out);
        self.response =
            Response::untouched(origin, status, self.data_out.offered, self.data_in.offered);
        if let Residual::Over(_) = data_out {
            self.response.data_out = data_out;
        }
        (self.data_out.len, self.data_in.len) = (0, 0);
    }
}

impl lio::Task for Task {
    #[inline(always)]
    fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2] {
        let data_out = match &mut self.immediate {
            Some((iu, span)) => iu.sg_slice(span.start, self.data_out.len),
            None => self.data_out.sg_slice(),
        };
        [data_out, self.data_in.sg_slice()]
    }

    fn complete(command: Command) {
        respond::complete(command);
    }
}
