// SPDX-License-Identifier: GPL-2.0

//! One direction of a command's data: the initiator's segments and the target's buffer.

use super::NO_MEMORY;
use crate::{
    base::{
        Budget,
        Charge, //
    },
    proto::{
        descriptor,
        Descriptor,
        ResponseStatus,
        Segment,
        Segments,
        Span,
        SEGMENT_LEN, //
    },
    rdma::{
        Buffer,
        Received, //
    },
    sys::{
        pages::SgSlice,
        prelude::*, //
    }, //
};
use core::mem;

/// An IU can list this many segments. Room for more is charged for, and is not kept.
const KEPT_SEGMENTS: usize = 256;

/// What the target holds for one direction.
#[derive(Default)]
enum Local {
    /// It has no memory yet, or needs none, or the send queue has the buffer.
    #[default]
    None,
    /// The data-out is still in the IU.
    Immediate(Received, Span),
    /// The indirect table is fetched into this.
    Table(Buffer),
    Data(Buffer),
}

/// A command's data-out or data-in.
#[derive(Default)]
pub(crate) struct Data {
    /// The length of the initiator's buffer.
    offered: u32,
    /// The length of the target's buffer. Once the command has run, it is that of the data moved.
    len: u32,
    local: Local,
    /// What the buffer counts for in its backstore's share, if memory was short when it was made.
    share: Option<Charge>,
    segments: KVec<Segment>,
    /// Where the segments have yet to be fetched from.
    table: Option<Segment>,
    /// What a long list of segments counts for.
    charge: Option<Charge>,
}

impl Data {
    pub(super) fn offered(&self) -> u32 {
        self.offered
    }

    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    pub(super) fn begin(&mut self, descriptor: &Descriptor) {
        self.offered = descriptor.len();
    }

    /// Takes the segments from the IU, or notes the table from which they have to be fetched.
    #[inline(always)]
    pub(super) fn describe(
        &mut self,
        descriptor: &Descriptor,
        iu: &[u8],
        budget: &Arc<Budget>,
    ) -> Result<(), ResponseStatus> {
        match descriptor.segments()? {
            Segments::None => Ok(()),
            Segments::One(segment) => self.list(1, [segment].into_iter(), budget),
            Segments::InIu(span) => {
                let count = span.len as usize / SEGMENT_LEN;
                self.list(count, Segment::list(span.of(iu)), budget)
            }
            Segments::Remote(table) => {
                self.table = Some(table);
                Ok(())
            }
        }
    }

    /// Takes the segments from the IU, if they are valid and there is room without allocating.
    pub(super) fn describe_in_place(&mut self, descriptor: &Descriptor, iu: &[u8]) -> bool {
        let total = descriptor.len();
        let taken = match descriptor.segments() {
            Ok(Segments::One(segment)) => self.fill([segment].into_iter(), total).is_ok(),
            Ok(Segments::InIu(span)) => self.fill(Segment::list(span.of(iu)), total).is_ok(),
            _ => false,
        };
        if !taken {
            self.segments.clear();
        }
        taken
    }

    /// The length of the indirect table, if that has yet to be fetched.
    pub(crate) fn missing_table(&self) -> Option<u32> {
        self.table.map(|table| table.len)
    }

    /// Sets the length of the target's buffer. If no data will move, the table is not needed.
    pub(super) fn set_len(&mut self, len: u32) {
        self.len = len;
        self.table.take_if(|_| len == 0);
    }

    /// Takes the segments from the table, if that has just been fetched, and gives up its buffer.
    pub(crate) fn read_table(
        &mut self,
        budget: &Arc<Budget>,
    ) -> Option<(Buffer, Result<(), ResponseStatus>)> {
        let count = self
            .table
            .filter(|_| matches!(self.local, Local::Table(_)))?
            .len as usize
            / SEGMENT_LEN;
        let mut fetched = self.take_buffer()?;
        (self.table, self.share) = (None, None);
        let result = self.list(
            count,
            fetched.pages_mut().flat_map(|page| Segment::list(page)),
            budget,
        );
        Some((fetched, result))
    }

    #[inline(always)]
    fn list(
        &mut self,
        count: usize,
        segments: impl Iterator<Item = Segment>,
        budget: &Arc<Budget>,
    ) -> Result<(), ResponseStatus> {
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

    #[inline(always)]
    fn fill(
        &mut self,
        segments: impl Iterator<Item = Segment>,
        total: u32,
    ) -> Result<(), ResponseStatus> {
        for segment in segments {
            self.segments
                .push_within_capacity(segment)
                .map_err(|_| NO_MEMORY)?;
        }
        descriptor::check(&self.segments, total).map_err(ResponseStatus::Check)
    }

    /// The initiator's side of the next transfer, which is of the table if that is missing.
    pub(super) fn remote(&self) -> (&[Segment], u32) {
        match &self.table {
            Some(table) => (core::slice::from_ref(table), table.len),
            None => (&self.segments, self.len),
        }
    }

    pub(super) fn keep_immediate(&mut self, iu: Received, span: Span) {
        self.local = Local::Immediate(iu, span);
    }

    /// The IU, if the data is still in it.
    pub(crate) fn immediate(&self) -> Option<(&Received, Span)> {
        match &self.local {
            Local::Immediate(iu, span) => Some((iu, *span)),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn take_iu(&mut self) -> Option<Received> {
        match mem::take(&mut self.local) {
            Local::Immediate(iu, _) => return Some(iu),
            Local::None => {}
            other => self.local = other,
        }
        None
    }

    pub(crate) fn has_buffer(&self) -> bool {
        matches!(self.local, Local::Table(_) | Local::Data(_))
    }

    /// Takes a buffer for the next transfer. Immediate data is copied to it, and its IU let go.
    #[inline(always)]
    pub(crate) fn attach(&mut self, (mut buffer, share): (Buffer, Option<Charge>)) {
        if let Some((iu, span)) = self.immediate() {
            let mut data = span.of(iu.bytes());
            for page in buffer.pages_mut() {
                let (now, later) = data.split_at(data.len().min(page.len()));
                page.split_at_mut(now.len()).0.copy_from_slice(now);
                data = later;
            }
        }
        self.share = share;
        self.restore(buffer);
    }

    /// Takes its buffer back from the send queue.
    #[inline(always)]
    pub(super) fn restore(&mut self, buffer: Buffer) {
        self.local = match self.table {
            Some(_) => Local::Table(buffer),
            None => Local::Data(buffer),
        };
    }

    #[inline(always)]
    pub(super) fn take_buffer(&mut self) -> Option<Buffer> {
        match mem::take(&mut self.local) {
            Local::Table(buffer) | Local::Data(buffer) => return Some(buffer),
            Local::None => {}
            other => self.local = other,
        }
        None
    }

    /// Syncs the buffer for the next transfer, so that this is not done with interrupts off.
    pub(crate) fn give_to_device(&mut self) {
        let (_, len) = self.remote();
        if let Local::Table(buffer) | Local::Data(buffer) = &mut self.local {
            buffer.give_to_device(len);
        }
    }

    /// The data's buffer, a page at a time.
    pub(crate) fn pages_mut(&mut self) -> impl Iterator<Item = &mut [u8]> {
        match &mut self.local {
            Local::Data(buffer) => Some(buffer.pages_mut()),
            _ => None,
        }
        .into_iter()
        .flatten()
    }

    #[inline(always)]
    pub(super) fn sg_slice(&mut self) -> Option<SgSlice<'_>> {
        match &mut self.local {
            Local::Immediate(iu, span) => iu.sg_slice(span.start, self.len),
            Local::Data(buffer) => buffer.sg_slice(self.len),
            Local::None | Local::Table(_) => None,
        }
    }

    /// Readies this for another command, and returns its buffer.
    #[inline(always)]
    pub(super) fn reset(&mut self) -> Option<Buffer> {
        if self.charge.take().is_some() {
            self.segments = KVec::new();
        }
        self.segments.clear();
        (self.offered, self.len, self.table, self.share) = (0, 0, None, None);
        match mem::take(&mut self.local) {
            Local::Table(buffer) | Local::Data(buffer) => Some(buffer),
            Local::None | Local::Immediate(..) => None,
        }
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_data_buffer)]
mod tests {
    use super::*;

    fn segments(count: usize) -> impl Iterator<Item = Segment> {
        let segment = Segment {
            address: 0,
            key: 0,
            len: 1,
        };
        core::iter::repeat_n(segment, count)
    }

    #[test]
    fn a_long_list_of_segments_is_charged_for_and_not_kept() -> Result {
        let budget = Budget::new(const { 300 * SEGMENT_LEN }, None)?;
        let mut data = Data::default();
        for (count, charged, kept) in [(256, 0, 256), (300, const { 300 * SEGMENT_LEN }, 0)] {
            data.offered = count as u32;
            assert_eq!(data.list(count, segments(count), &budget), Ok(()));
            assert_eq!(budget.used(), charged);
            data.reset();
            assert_eq!((budget.used(), data.segments.capacity()), (0, kept));
        }
        assert_eq!(data.list(301, segments(301), &budget), Err(NO_MEMORY));
        Ok(())
    }

    #[test]
    fn describing_in_place_never_allocates() -> Result {
        let direct = Descriptor::Direct(segments(1).next().ok_or(EINVAL)?);
        let mut data = Data::default();
        assert!(!data.describe_in_place(&direct, &[]));
        data.segments.reserve(1, GFP_KERNEL)?;
        assert!(data.describe_in_place(&direct, &[]));
        assert_eq!(data.remote().0.len(), 1);
        Ok(())
    }
}
