// SPDX-License-Identifier: GPL-2.0

//! The driver's part of a command. The structure is used again when the command has ended.

use super::{
    Data,
    Extent,
    Slot, //
};
use crate::{
    base::Budget,
    lio::{
        self,
        Outcome,
        Transfer, //
    },
    proto::{
        status,
        Descriptor,
        Lun,
        Origin,
        Residual,
        Response,
        ResponseStatus,
        SrpCmd, //
    },
    rdma::{
        Buffer,
        Received, //
    },
    scsi::{
        buffers::{
            blocks_written,
            BufferLengths, //
        },
        extent,
        is_flush,
        is_persistent_reserve,
        Cdb, //
    },
    sys::{
        pages::SgSlice,
        prelude::*, //
    },
    target::{
        Backstore,
        Channel,
        Claim, //
    }, //
};
use core::mem;

pub(crate) type Command = lio::Command<Task>;
pub(crate) type Session = lio::Session<Task>;
/// Passes a command from the context in which it completes to a thread that waits for it.
pub(crate) type Waiter = Arc<SpinLock<Option<Command>>>;

#[derive(Default)]
enum Stage {
    #[default]
    Spare,
    /// It is the target's own poll for a unit attention, which takes no credit and has no data.
    Poll,
    Received(Slot),
    Parsed(Slot, Parsed),
    Ended(Slot, Response),
}

/// What a command holds from its parsing until it is back from the target core.
struct Parsed {
    transfer: Transfer,
    /// What it may change of the medium.
    extent: Option<Extent>,
    /// The driver has put this many bytes in the data-in buffer, and the core only makes its checks.
    answered: Option<u32>,
    /// It is a read that begins where the channel's last one ended.
    is_sequential: bool,
}

pub(crate) struct Task {
    channel: Arc<Channel>,
    stage: Stage,
    origin: Origin,
    lun: Lun,
    cdb: Cdb,
    data_out: Data,
    data_in: Data,
    /// An IU that is done with, and whose buffer is to be posted along with the response.
    spent_iu: Option<Received>,
    waiter: Option<Waiter>,
    /// What it has claimed of backstores for as long as the target core has it.
    claims: Option<[Option<Claim>; 2]>,
    /// This outlasts the command, since the next is likely to be for the same one.
    backstore: Option<Arc<Backstore>>,
    /// The LUN that led there, for which the channel has counters.
    counted_lun: Lun,
}

impl lio::Task for Task {
    #[inline(always)]
    fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2] {
        [self.data_out.sg_slice(), self.data_in.sg_slice()]
    }

    fn complete(command: Command) {
        command.respond();
    }
}

// Spare.
impl Task {
    pub(crate) fn new(channel: Arc<Channel>) -> Self {
        Self {
            channel,
            stage: Stage::Spare,
            origin: Origin::default(),
            lun: Lun::default(),
            cdb: Cdb::default(),
            data_out: Data::default(),
            data_in: Data::default(),
            spent_iu: None,
            waiter: None,
            claims: None,
            backstore: None,
            counted_lun: Lun::default(),
        }
    }

    pub(crate) fn begin_poll(&mut self, lun: Lun) {
        (self.stage, self.lun) = (Stage::Poll, lun);
    }

    #[inline(always)]
    pub(crate) fn begin(&mut self, slot: Slot, request: &SrpCmd, iu: &[u8]) {
        (self.stage, self.origin, self.lun) = (Stage::Received(slot), request.origin, request.lun);
        self.cdb = request
            .cdb
            .of(iu)
            .first_chunk()
            .copied()
            .unwrap_or_default();
        self.data_out.begin(&request.data_out);
        self.data_in.begin(&request.data_in);
    }

    /// Takes on a write whose data is fetched before it is parsed, or gives back its slot and its
    /// buffer if listing its segments would take an allocation.
    pub(super) fn begin_early_fetch(
        &mut self,
        slot: Slot,
        request: &SrpCmd,
        iu: &[u8],
        buffer: Buffer,
    ) -> Result<(), (Slot, Buffer)> {
        if !self.data_out.describe_in_place(&request.data_out, iu) {
            return Err((slot, buffer));
        }
        self.begin(slot, request, iu);
        self.data_out.set_len(request.data_out.len());
        self.data_out.restore(buffer);
        Ok(())
    }
}

// Any stage.
impl Task {
    pub(crate) fn channel(&self) -> &Arc<Channel> {
        &self.channel
    }

    pub(crate) fn is_poll(&self) -> bool {
        matches!(self.stage, Stage::Poll)
    }

    pub(crate) fn slot(&self) -> Option<&Slot> {
        match &self.stage {
            Stage::Received(slot) | Stage::Parsed(slot, _) | Stage::Ended(slot, _) => Some(slot),
            Stage::Spare | Stage::Poll => None,
        }
    }

    #[inline(always)]
    pub(super) fn take_slot(&mut self) -> Option<Slot> {
        match mem::take(&mut self.stage) {
            Stage::Received(slot) | Stage::Parsed(slot, _) | Stage::Ended(slot, _) => Some(slot),
            Stage::Spare | Stage::Poll => None,
        }
    }

    pub(crate) fn lun(&self) -> Lun {
        self.lun
    }

    pub(crate) fn cdb(&self) -> &Cdb {
        &self.cdb
    }

    /// The lengths of the initiator's data-out and data-in buffers.
    pub(crate) fn offered(&self) -> (u32, u32) {
        (self.data_out.offered(), self.data_in.offered())
    }

    pub(crate) fn data_out(&mut self) -> &mut Data {
        &mut self.data_out
    }

    pub(crate) fn data_in(&mut self) -> &mut Data {
        &mut self.data_in
    }
}

// Received.
impl Task {
    /// Takes the segments of both buffers from the IU. A long list counts against `budget`.
    #[inline(always)]
    pub(crate) fn describe(
        &mut self,
        request: &SrpCmd,
        iu: &[u8],
        budget: &Arc<Budget>,
    ) -> Result<(), ResponseStatus> {
        self.data_out.describe(&request.data_out, iu, budget)?;
        self.data_in.describe(&request.data_in, iu, budget)
    }

    /// Records what the target core has made of the CDB, and finds the backstore.
    #[inline(always)]
    pub(crate) fn set_parsed(&mut self, transfer: Transfer) -> Result {
        let is_last = |last: &Arc<Backstore>| last.device() == transfer.device;
        if self.counted_lun != self.lun || !self.backstore.as_ref().is_some_and(is_last) {
            let channel = &self.channel;
            // Without memory for its figures, the command runs uncounted.
            let _ = channel.start_counting(self.lun, transfer.device);
            self.backstore = Some(channel.target.backstores.get(channel, transfer.device)?);
            self.counted_lun = self.lun;
        }
        let extent = extent::of_command(&self.cdb, &transfer);
        let slot = self.take_slot().ok_or(EINVAL)?;
        self.stage = Stage::Parsed(
            slot,
            Parsed {
                transfer,
                extent,
                answered: None,
                is_sequential: false,
            },
        );
        Ok(())
    }

    /// Keeps the IU for as long as there is a reason to.
    #[inline(always)]
    pub(crate) fn keep_iu(&mut self, iu: Received, data_out: &Descriptor) {
        match *data_out {
            Descriptor::Immediate(span) if self.data_out.len() != 0 => {
                self.data_out.keep_immediate(iu, span)
            }
            _ if iu.can_wait() => self.spent_iu = Some(iu),
            _ => drop(iu),
        }
    }
}

// Parsed.
impl Task {
    pub(crate) fn transfer(&self) -> Option<&Transfer> {
        match &self.stage {
            Stage::Parsed(_, parsed) => Some(&parsed.transfer),
            _ => None,
        }
    }

    /// The backstore on whose medium it works.
    pub(crate) fn backstore(&self) -> Option<&Arc<Backstore>> {
        self.backstore.as_ref()
    }

    pub(crate) fn is_passed_through(&self) -> bool {
        self.transfer()
            .is_some_and(|transfer| transfer.pass_through)
    }

    /// Whether it goes on to the backend. The target core answers the others, such as INQUIRY, itself.
    pub(super) fn reaches_backend(&self) -> bool {
        let Stage::Parsed(_, parsed) = &self.stage else {
            return false;
        };
        parsed.answered.is_none()
            && (parsed.transfer.blocks
                || parsed.transfer.pass_through
                || parsed.extent.is_some()
                || is_flush(&self.cdb))
    }

    /// Whether an ACL's limit applies. A pass-through device also gets probes, which must not wait.
    pub(super) fn loads_backend(&self) -> bool {
        self.reaches_backend()
            && self
                .transfer()
                .is_some_and(|transfer| transfer.blocks || !transfer.pass_through)
    }

    pub(crate) fn is_sequential(&self) -> bool {
        matches!(&self.stage, Stage::Parsed(_, parsed) if parsed.is_sequential)
    }

    pub(super) fn set_sequential(&mut self) {
        if let Stage::Parsed(_, parsed) = &mut self.stage {
            parsed.is_sequential = true;
        }
    }

    /// The length of its data, in both directions.
    pub(super) fn bytes(&self) -> u32 {
        self.data_out.len().saturating_add(self.data_in.len())
    }

    pub(crate) fn extent(&self) -> Option<Extent> {
        match &self.stage {
            Stage::Parsed(_, parsed) => parsed.extent,
            _ => None,
        }
    }

    /// Sets what it may change, for a command that says so in its data-out.
    pub(crate) fn set_extent(&mut self, backstore: Arc<Backstore>, (first, end): (u64, u64)) {
        if let Stage::Parsed(_, parsed) = &mut self.stage {
            parsed.extent = Some(Extent {
                device: backstore.device(),
                first,
                end,
            });
            self.backstore = Some(backstore);
        }
    }

    /// The claims last until the command is back from the core, or turns out not to go there.
    pub(crate) fn set_claims(&mut self, claims: Option<[Option<Claim>; 2]>) {
        self.claims = claims;
    }

    /// The length of a block, if this is a plain write.
    pub(super) fn block_len(&self) -> Option<u32> {
        self.data_out.len().checked_div(blocks_written(&self.cdb)?)
    }

    pub(crate) fn set_lengths(&mut self, lengths: BufferLengths) {
        self.data_out.set_len(lengths.data_out);
        self.data_in.set_len(lengths.data_in);
    }

    /// The direction whose table has to be fetched, or else the data-out.
    pub(crate) fn next_to_fetch(&mut self) -> &mut Data {
        if self.data_out.missing_table().is_none() && self.data_in.missing_table().is_some() {
            &mut self.data_in
        } else {
            &mut self.data_out
        }
    }

    /// The data-out, or at least its first page.
    pub(crate) fn data_out_start(&mut self) -> &[u8] {
        let len = self.data_out.len() as usize;
        let data = if self.data_out.has_buffer() {
            self.data_out.pages_mut().next().map(|page| &*page)
        } else {
            self.data_out
                .immediate()
                .map(|(iu, span)| span.of(iu.bytes()))
        };
        data.and_then(|data| data.get(..len.min(data.len())))
            .unwrap_or_default()
    }

    /// All of the data-out, wherever it is.
    pub(crate) fn data_out_bytes(&mut self) -> impl Iterator<Item = u8> + '_ {
        let len = self.data_out.len() as usize;
        let (mut pages, mut piece) = if self.data_out.has_buffer() {
            (Some(self.data_out.pages_mut()), [].iter())
        } else {
            let immediate = self.data_out.immediate();
            let bytes = immediate.map(|(iu, span)| span.of(iu.bytes()));
            (None, bytes.unwrap_or_default().iter())
        };
        let next = move || {
            if piece.len() == 0 {
                piece = pages.as_mut()?.next()?.iter();
            }
            piece.next().copied()
        };
        core::iter::from_fn(next).take(len)
    }

    /// The first page of the data-in buffer.
    pub(crate) fn data_in_start(&mut self) -> &mut [u8] {
        self.data_in.pages_mut().next().unwrap_or_default()
    }

    /// Sets who is given the command when it is back from the core, and returns who was before.
    pub(crate) fn replace_waiter(&mut self, waiter: Option<Waiter>) -> Option<Waiter> {
        mem::replace(&mut self.waiter, waiter)
    }
}

impl Command {
    /// Has `write` make the data-in and return its length. The target core only makes its checks.
    pub(crate) fn answer(&mut self, write: impl FnOnce(&mut dyn Iterator<Item = &mut u8>) -> u32) {
        let room = self.data_in.len();
        let len = write(&mut self.data_in.pages_mut().flatten().take(room as usize));
        self.data_in.set_len(0);
        if let Stage::Parsed(_, parsed) = &mut self.stage {
            parsed.answered = Some(len.min(room));
        }
        self.skip_execution();
    }

    /// Makes the response from the core's outcome, and returns whether there is one.
    ///
    /// `edit` is given the length of the data-in if there is any, and returns its new length.
    #[inline(always)]
    pub(crate) fn conclude(&mut self, edit: impl FnOnce(&mut Task, u32) -> u32) -> bool {
        if self
            .data_out
            .immediate()
            .is_some_and(|(iu, _)| !iu.can_wait())
        {
            drop(self.data_out.take_iu());
        }
        let (status, len) = match self.outcome() {
            Outcome::Aborted => return false,
            Outcome::Status(status) => (status, 0),
            // For a bidirectional command the core states the length of the data-out, which is also
            // the most that TCMU copies back.
            Outcome::Data(status, len) => (status, len.min(self.data_in.len())),
        };
        let produced = match (&self.stage, status, len) {
            (
                Stage::Parsed(
                    _,
                    Parsed {
                        answered: Some(len),
                        ..
                    },
                ),
                status::GOOD,
                _,
            ) => *len,
            (_, _, 0) => 0,
            _ => edit(self, len),
        };
        let taken = self.data_out.len().saturating_sub(self.data_out_left());
        self.end(ResponseStatus::Status(status), taken, produced);
        let sent = produced.min(self.data_in.offered());
        self.data_out.set_len(taken);
        self.data_in.set_len(sent);
        true
    }

    /// Whether `response` says that the backstore has failed the command.
    #[cold]
    pub(super) fn has_failed(&self, response: &Response) -> bool {
        response.status == ResponseStatus::Status(status::CHECK_CONDITION)
            && status::is_failure(self.sense_data())
            // The target core gives the same code to a host that reserves without having registered.
            && !is_persistent_reserve(&self.cdb)
    }

    /// Ends the command before it has run. `needed` is how much data-out it lacked room for, if any.
    pub(crate) fn refuse(&mut self, status: ResponseStatus, needed: u32) {
        self.abandon();
        self.claims = None;
        self.end(status, needed, 0);
        self.set_lengths(BufferLengths::default());
    }

    /// Readies the structure for another command, and returns its buffers.
    ///
    /// This posts the receive buffer, if the command has kept it until now.
    #[inline(always)]
    pub(super) fn reset(&mut self) -> [Option<Buffer>; 2] {
        self.abandon();
        (self.stage, self.spent_iu, self.claims) = (Stage::Spare, None, None);
        [self.data_out.reset(), self.data_in.reset()]
    }
}

// Ended.
impl Task {
    /// Makes the response of a command that called for this much data-out and data-in.
    #[inline(always)]
    fn end(&mut self, status: ResponseStatus, out_len: u32, in_len: u32) {
        let response = Response {
            origin: self.origin,
            status,
            data_out: Residual::new(self.data_out.offered(), out_len),
            data_in: Residual::new(self.data_in.offered(), in_len),
        };
        if let Some(slot) = self.take_slot() {
            self.stage = Stage::Ended(slot, response);
        }
    }

    /// The number of bytes of data-out that the command took.
    pub(super) fn bytes_written(&self) -> u32 {
        self.data_out.len()
    }

    #[inline(always)]
    pub(super) fn take_response(&mut self) -> Option<(Slot, Response)> {
        let Stage::Ended(_, response) = self.stage else {
            return None;
        };
        Some((self.take_slot()?, response))
    }

    /// Takes the IU, if the command has kept it.
    #[inline(always)]
    pub(super) fn take_iu(&mut self) -> Option<Received> {
        self.spent_iu.take().or_else(|| self.data_out.take_iu())
    }
}
