// SPDX-License-Identifier: GPL-2.0

//! Data buffer descriptors (5.4).

use super::{
    wire::Wire,
    AdditionalSense,
    MAX_SEGMENTS,
    MAX_TRANSFER, //
};

/// The length of a memory descriptor (table 1).
pub(crate) const SEGMENT_LEN: usize = 16;

/// A contiguous range of the initiator's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub(crate) address: u64,
    pub(crate) key: u32,
    pub(crate) len: u32,
}

impl Segment {
    /// Reads one memory descriptor from the start of `bytes`.
    #[inline(always)]
    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let mut wire = Wire::new::<SEGMENT_LEN>(bytes)?;
        Some(Self {
            address: wire.u64()?,
            key: wire.u32()?,
            len: wire.u32()?,
        })
    }

    /// Reads all or part of an indirect table.
    pub(crate) fn list(bytes: &[u8]) -> impl Iterator<Item = Self> + '_ {
        bytes.chunks_exact(SEGMENT_LEN).filter_map(Self::read)
    }

    fn wraps(&self) -> bool {
        let last = self.len.saturating_sub(1);
        self.address.checked_add(last.into()).is_none()
    }
}

/// Checks that `segments` make up a buffer of `total` bytes.
pub(crate) fn check(segments: &[Segment], total: u32) -> Result<(), AdditionalSense> {
    let sum = segments.iter().try_fold(0u32, |sum, segment| {
        sum.checked_add(segment.len).filter(|_| !segment.wraps())
    });
    if sum == Some(total) {
        Ok(())
    } else {
        Err(AdditionalSense::INVALID_FIELD_IN_IU)
    }
}

/// A range of bytes within a received IU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub(crate) start: u32,
    pub(crate) len: u32,
}

impl Span {
    /// The bytes, given the IU that the span was parsed from.
    pub(crate) fn of(self, iu: &[u8]) -> &[u8] {
        iu.get(self.start as usize..)
            .and_then(|rest| rest.get(..self.len as usize))
            .unwrap_or_default()
    }
}

/// One direction's data buffer, as a command describes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Descriptor {
    #[default]
    Absent,
    Direct(Segment),
    Indirect {
        table: Segment,
        total: u32,
        /// The copy of the table's first entries.
        partial: Span,
    },
    Immediate(Span),
}

/// Where the segments of a buffer are to be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segments {
    /// There are none: the buffer is empty, or its data is in the IU.
    None,
    One(Segment),
    InIu(Span),
    /// They are in a table that has to be fetched.
    Remote(Segment),
}

impl Descriptor {
    /// The length of the buffer.
    pub(crate) fn len(&self) -> u32 {
        match self {
            Self::Absent => 0,
            Self::Direct(segment) => segment.len,
            Self::Indirect { total, .. } => *total,
            Self::Immediate(span) => span.len,
        }
    }

    /// Whether there is data in the initiator's memory, and the IU says where all of it is.
    pub(crate) fn is_listed(&self) -> bool {
        matches!(self.segments(), Ok(Segments::One(_) | Segments::InIu(_))) && self.len() != 0
    }

    /// Locates the segments. Their sum remains to be [`check`]ed.
    pub(crate) fn segments(&self) -> Result<Segments, AdditionalSense> {
        match *self {
            Self::Absent | Self::Immediate(_) => Ok(Segments::None),
            Self::Direct(segment) => Ok(Segments::One(segment)),
            Self::Indirect { table, partial, .. } => {
                let len = table.len as usize;
                if len % SEGMENT_LEN != 0
                    || len / SEGMENT_LEN > MAX_SEGMENTS
                    || partial.len > table.len
                {
                    Err(AdditionalSense::INVALID_FIELD_IN_IU)
                } else if partial.len == table.len {
                    Ok(Segments::InIu(partial))
                } else if table.wraps() {
                    Err(AdditionalSense::INVALID_FIELD_IN_IU)
                } else {
                    Ok(Segments::Remote(table))
                }
            }
        }
    }
}

const _: () = assert!(MAX_SEGMENTS * SEGMENT_LEN <= MAX_TRANSFER as usize);
