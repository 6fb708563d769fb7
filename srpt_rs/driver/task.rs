// SPDX-License-Identifier: GPL-2.0

//! The driver's part of a command: its buffers at both ends, and its response.

use super::{
    budget::{
        Budget,
        Charge, //
    },
    channel::Channel,
    Driver, //
};
use crate::{
    lio::{
        self,
        Outcome, //
    },
    proto::{
        descriptor::{
            self,
            Descriptor,
            Segment,
            Segments,
            Span,
            SEGMENT_LEN, //
        },
        ledger::Ticket,
        mode_page::{
            ModeSelect,
            ModeSense, //
        },
        request,
        response::{
            Residual,
            Response,
            Verdict, //
        },
        scsi::{
            self,
            Lun,
            Sense, //
        }, //
    },
    rdma::{
        Buffer,
        Received, //
    },
    sys::pages::Window, //
};
use core::num::NonZeroU32;
use kernel::{
    prelude::*,
    sync::Arc, //
};

pub(super) type Command = lio::Command<Driver>;

/// As many segments as an IU can list. Room for more is charged for, and is not kept.
const KEPT_SEGMENTS: usize = 256;

/// The verdict on a command for which there is no memory. The initiator sends it again.
pub(super) const NO_MEMORY: Verdict = Verdict::Status(scsi::TASK_SET_FULL);

/// One direction of a command's data.
#[derive(Default)]
pub(super) struct Half {
    /// The length of the initiator's buffer.
    pub(super) offered: u32,
    /// The length of the target's; once the command has run, of the data to send.
    pub(super) len: u32,
    pub(super) segments: KVec<Segment>,
    /// Where the segments have yet to be fetched from.
    pub(super) table: Option<Segment>,
    /// Holds the table while there is one, and the data after that.
    pub(super) buffer: Option<Buffer>,
    charge: Option<Charge>,
}

impl Half {
    pub(super) fn describe(
        &mut self,
        descriptor: &Descriptor,
        iu: &[u8],
        budget: &Arc<Budget>,
    ) -> Result<(), Verdict> {
        match descriptor.segments().map_err(Verdict::Check)? {
            Segments::None => Ok(()),
            Segments::One(segment) => self.list(1, [segment].into_iter(), budget),
            Segments::InIu(span) => self.list(
                span.len as usize / SEGMENT_LEN,
                Segment::list(span.of(iu)),
                budget,
            ),
            Segments::Remote(table) => {
                self.table = Some(table);
                Ok(())
            }
        }
    }

    /// Takes the segments from the IU, if they are in order and there is room without allocating.
    pub(super) fn describe_in_place(&mut self, descriptor: &Descriptor, iu: &[u8]) -> bool {
        let total = descriptor.len();
        match descriptor.segments() {
            Ok(Segments::One(segment)) => self.fill([segment].into_iter(), total).is_ok(),
            Ok(Segments::InIu(span)) => self.fill(Segment::list(span.of(iu)), total).is_ok(),
            _ => false,
        }
    }

    /// Takes the segments from the table that has been fetched into `fetched`.
    pub(super) fn read_table(
        &mut self,
        fetched: &Buffer,
        budget: &Arc<Budget>,
    ) -> Result<(), Verdict> {
        let count = self
            .table
            .take()
            .map_or(0, |table| table.len as usize / SEGMENT_LEN);
        self.list(count, fetched.pages().flat_map(Segment::list), budget)
    }

    fn list(
        &mut self,
        count: usize,
        segments: impl Iterator<Item = Segment>,
        budget: &Arc<Budget>,
    ) -> Result<(), Verdict> {
        if count > KEPT_SEGMENTS {
            let charge = Charge::new(budget, count.saturating_mul(SEGMENT_LEN));
            self.charge = Some(charge.map_err(|_| NO_MEMORY)?);
        }
        if count > self.segments.capacity() {
            self.segments =
                KVec::with_capacity(count, GFP_KERNEL | __GFP_NOWARN).map_err(|_| NO_MEMORY)?;
        }
        self.fill(segments.take(count), self.offered)
    }

    fn fill(&mut self, segments: impl Iterator<Item = Segment>, total: u32) -> Result<(), Verdict> {
        for segment in segments {
            self.segments
                .push_within_capacity(segment)
                .map_err(|_| NO_MEMORY)?;
        }
        descriptor::check(&self.segments, total).map_err(Verdict::Check)
    }

    /// Readies the half for another command, and returns its buffer.
    pub(super) fn reset(&mut self) -> Option<Buffer> {
        if self.charge.take().is_some() {
            self.segments = KVec::new();
        }
        self.segments.clear();
        (self.offered, self.len, self.table) = (0, 0, None);
        self.buffer.take()
    }

    fn first_page(&mut self) -> Option<&mut [u8]> {
        self.buffer.as_mut()?.pages_mut().next()
    }

    fn window(&mut self) -> Option<Window<'_>> {
        self.buffer.as_mut()?.window(self.len)
    }
}

/// What a command needs besides being run.
#[derive(Clone, Copy, Default)]
pub(super) enum Special {
    #[default]
    Nothing,
    ModeSense(ModeSense),
    ModeSelect(ModeSelect),
}

pub(crate) struct Task {
    pub(super) channel: Arc<Channel>,
    /// Missing only in a command that the target made up to collect a unit attention.
    pub(super) ticket: Option<Ticket>,
    pub(super) lun: Lun,
    pub(super) response: Response,
    pub(super) data_out: Half,
    pub(super) data_in: Half,
    /// Data-out that is still in the IU.
    pub(super) immediate: Option<(Received, Span)>,
    pub(super) special: Special,
    /// Whether the backend may leave part of the data-in buffer as it finds it.
    pub(super) needs_zeroes: bool,
    /// Whether the data buffers have been taken.
    pub(super) has_buffers: bool,
    /// The LUN and CDB of a write whose data is fetched before the core has seen it.
    pub(super) unparsed: Option<(Lun, [u8; 16])>,
    /// The length of a block in the last write that this was used for.
    pub(super) block_len: Option<NonZeroU32>,
}

impl Task {
    pub(super) fn new(channel: Arc<Channel>) -> Self {
        Self {
            channel,
            ticket: None,
            lun: Lun::default(),
            response: Response::default(),
            data_out: Half::default(),
            data_in: Half::default(),
            immediate: None,
            special: Special::Nothing,
            needs_zeroes: false,
            has_buffers: false,
            unparsed: None,
            block_len: None,
        }
    }

    /// Takes on a request.
    pub(super) fn begin(&mut self, ticket: Ticket, request: &request::Command) {
        self.ticket = Some(ticket);
        self.response = Response {
            origin: request.origin,
            ..Response::default()
        };
        self.data_out.offered = request.data_out.len();
        self.data_in.offered = request.data_in.len();
        (self.special, self.has_buffers, self.unparsed) = (Special::Nothing, false, None);
    }

    /// The half whose table is to be fetched, or else the data-out.
    pub(super) fn fetching(&mut self) -> &mut Half {
        if self.data_out.table.is_none() && self.data_in.table.is_some() {
            &mut self.data_in
        } else {
            &mut self.data_out
        }
    }

    /// Ends the command before it has run.
    pub(super) fn refuse(&mut self, verdict: Verdict) {
        let (origin, data_out) = (self.response.origin, self.response.data_out);
        self.response =
            Response::untouched(origin, verdict, self.data_out.offered, self.data_in.offered);
        if let Residual::Over(_) = data_out {
            self.response.data_out = data_out;
        }
        (self.data_out.len, self.data_in.len) = (0, 0);
    }

    /// Fills the buffers that have just been taken, as far as that needs no RDMA.
    pub(super) fn fill_buffers(&mut self) {
        if let Some(buffer) = &mut self.data_out.buffer {
            if let Some((iu, span)) = self.immediate.take() {
                let mut data = span.of(iu.bytes());
                for page in buffer.pages_mut() {
                    let (now, later) = data.split_at(data.len().min(page.len()));
                    page.split_at_mut(now.len()).0.copy_from_slice(now);
                    data = later;
                }
            }
        }
        if let (true, Some(buffer)) = (self.needs_zeroes, &mut self.data_in.buffer) {
            let pages = (self.data_in.len as usize).div_ceil(kernel::page::PAGE_SIZE);
            buffer.pages_mut().take(pages).for_each(|page| page.fill(0));
        }
    }

    /// Whether this is a MODE SELECT of the transport's own page, once its data is here.
    pub(super) fn selects_own_page(&mut self, burst: u32) -> Result<bool, Sense> {
        let Special::ModeSelect(select) = self.special else {
            return Ok(false);
        };
        let len = self.data_out.len as usize;
        let data = match &self.immediate {
            Some((iu, span)) => span.of(iu.bytes()),
            None => self.data_out.first_page().unwrap_or_default(),
        };
        select.selects_page(data.get(..len).unwrap_or(data), burst)
    }

    /// Makes the response from the core's outcome. Returns whether there is one.
    pub(super) fn conclude(&mut self, outcome: Outcome, burst: u32) -> bool {
        let (status, mut produced) = match outcome {
            Outcome::Aborted => return false,
            Outcome::Status(status) => (status, 0),
            // For a bidirectional command the core states the length of the data-out, which is
            // also the most that TCMU copies back.
            Outcome::Data(status, len) => (status, len.min(self.data_in.len)),
        };
        if let (Special::ModeSense(sense), 1..) = (self.special, produced) {
            if let Some(page) = self.data_in.first_page() {
                produced = sense.edit(page, produced as usize, burst) as u32;
            }
        }
        self.response.verdict = Verdict::Status(status);
        self.response.data_out = Residual::new(self.data_out.offered, self.data_out.len);
        self.response.data_in = Residual::new(self.data_in.offered, produced);
        self.data_in.len = produced.min(self.data_in.offered);
        true
    }
}

impl lio::Buffers for Task {
    fn windows(&mut self) -> [Option<Window<'_>>; 2] {
        let data_out = match &mut self.immediate {
            Some((iu, span)) => iu.window(span.start, self.data_out.len),
            None => self.data_out.window(),
        };
        [data_out, self.data_in.window()]
    }
}
