// SPDX-License-Identifier: GPL-2.0

//! The IUs that an initiator sends on an established channel (6.5, 6.7, 6.8, 6.11, 6.13).

use super::{
    iu_type,
    wire::Wire,
    Descriptor,
    Immediate,
    LoginParams,
    LogoutReason,
    Segment,
    Span,
    TargetRequest,
    SEGMENT_LEN, //
};
use core::fmt;

/// The bytes that all IUs share (6.1). Only SRP_CMD has formats and counts.
struct Header {
    kind: u8,
    solicit: u8,
    formats: u8,
    out_count: u8,
    in_count: u8,
    tag: u64,
}

impl Header {
    const LEN: usize = 16;

    #[inline(always)]
    fn read(iu: &[u8]) -> Option<Self> {
        let mut wire = Wire::new::<{ Self::LEN }>(iu)?;
        Some(Self {
            kind: wire.u8()?,
            solicit: wire.u8()?,
            formats: wire.skip::<3>()?.u8()?,
            out_count: wire.u8()?,
            in_count: wire.u8()?,
            tag: wire.u64()?,
        })
    }
}

/// Bytes 16 to 47 of tables 18 and 20.
struct Body {
    lun: Lun,
    attribute: u8,
    function: u8,
    additional_cdb: u8,
    managed_tag: u64,
}

impl Body {
    #[inline(always)]
    fn read(iu: &[u8]) -> Option<Self> {
        let mut wire = Wire::new::<48>(iu)?;
        Some(Self {
            lun: Lun::from_wire(wire.skip::<20>()?.u64()?),
            attribute: wire.skip::<1>()?.u8()?,
            function: wire.u8()?,
            additional_cdb: wire.u8()?,
            managed_tag: wire.u64()?,
        })
    }
}

/// Every SRP_CMD has room for a CDB of this length.
pub(crate) const BASE_CDB_LEN: usize = 16;
const CDB_OFFSET: u32 = 32;
/// Tables 5 and 8 give this length for IUs whose layouts are shorter, so both are in use.
const PADDED_LEN: usize = 64;

/// Where a CDB is longer than 16 bytes, this part of its byte gives the rest in bytes.
const ADDITIONAL_CDB_LEN_MASK: u8 = 0xfc;

/// The bits that ask for solicited notification of a success and of a failure.
const SCSOLNT: u8 = 0x02;
const UCSOLNT: u8 = 0x04;

/// The formats of a data buffer descriptor (table 2). The last is Linux's extension.
const FORMAT_NONE: u8 = 0;
const FORMAT_DIRECT: u8 = 1;
const FORMAT_INDIRECT: u8 = 2;
const FORMAT_IMMEDIATE: u8 = 3;

/// The task management functions (table 19).
const ABORT_TASK: u8 = 0x01;
const ABORT_TASK_SET: u8 = 0x02;
const CLEAR_TASK_SET: u8 = 0x04;
const LOGICAL_UNIT_RESET: u8 = 0x08;
const CLEAR_ACA: u8 = 0x40;

/// The task attributes (table 21).
const TASK_ATTRIBUTE_MASK: u8 = 0x07;
const SIMPLE: u8 = 0;
const HEAD_OF_QUEUE: u8 = 1;
const ORDERED: u8 = 2;
const ACA: u8 = 4;

/// A LUN as Linux numbers them: the first of its four levels is the least significant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lun(pub(crate) u64);

impl Lun {
    pub(super) fn from_wire(wire: u64) -> Self {
        Self(reverse_levels(wire))
    }

    pub(super) fn to_wire(self) -> u64 {
        reverse_levels(self.0)
    }
}

fn reverse_levels(lun: u64) -> u64 {
    const LOW: u64 = 0x0000_ffff_0000_ffff;
    let lun = lun.rotate_left(32);
    ((lun & LOW) << 16) | ((lun >> 16) & LOW)
}

/// When a request wants its response sent as a solicited event.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Solicit(u8);

impl Solicit {
    pub(super) fn applies(self, success: bool) -> bool {
        self.0 & if success { SCSOLNT } else { UCSOLNT } != 0
    }
}

/// What a response has to know of its request.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Origin {
    pub(crate) tag: u64,
    pub(crate) solicit: Solicit,
}

/// How a command is ordered among the others (table 21).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TaskAttribute {
    #[default]
    Simple,
    HeadOfQueue,
    Ordered,
    Aca,
    Reserved,
}

/// An SRP_CMD.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SrpCmd {
    pub(crate) origin: Origin,
    pub(crate) lun: Lun,
    pub(crate) attribute: TaskAttribute,
    pub(crate) cdb: Span,
    pub(crate) data_out: Descriptor,
    pub(crate) data_in: Descriptor,
}

/// A task management function (table 19).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TmfCode {
    AbortTask(u64),
    AbortTaskSet,
    ClearTaskSet,
    LogicalUnitReset,
    ClearAca,
    Other,
}

/// An SRP_TSK_MGMT.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SrpTskMgmt {
    pub(crate) origin: Origin,
    pub(crate) lun: Lun,
    pub(crate) code: TmfCode,
}

/// A well-formed IU.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Request {
    Command(SrpCmd),
    TaskManagement(SrpTskMgmt),
    Logout,
    /// The response to a request of the target's, with its tag.
    Response(TargetRequest, u64),
}

/// A breach of the protocol that ends the channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Violation {
    Type(u8),
    Length,
    DataOutFormat,
    DataInFormat,
    UnexpectedResponse,
    NoCredit,
}

impl Violation {
    pub(crate) fn reason(self) -> LogoutReason {
        match self {
            Self::Type(_) => LogoutReason::BadType,
            Self::Length => LogoutReason::BadLength,
            Self::DataOutFormat => LogoutReason::DataOutFormat,
            Self::DataInFormat => LogoutReason::DataInFormat,
            Self::UnexpectedResponse => LogoutReason::UnexpectedResponse,
            Self::NoCredit => LogoutReason::Unspecified,
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Type(kind) => return write!(f, "an IU of invalid type {kind:#04x}"),
            Self::Length => "an IU of the wrong length",
            Self::DataOutFormat => "an unsupported data-out format",
            Self::DataInFormat => "an unsupported data-in format",
            Self::UnexpectedResponse => "a response that nothing asked for",
            Self::NoCredit => "a request without credit",
        })
    }
}

impl Request {
    /// Reads one message. Every [`Span`] in the result lies within `iu`.
    pub(crate) fn parse(iu: &[u8], params: &LoginParams) -> Result<Self, Violation> {
        let header = Header::read(iu).ok_or(Violation::Length)?;
        if iu.len() > params.request_len as usize {
            return Err(Violation::Length);
        }
        let origin = Origin {
            tag: header.tag,
            solicit: Solicit(header.solicit),
        };
        let body = || Body::read(iu).ok_or(Violation::Length);
        match header.kind {
            iu_type::SRP_CMD => {
                command(iu, &header, &body()?, origin, params.immediate).map(Self::Command)
            }
            iu_type::SRP_TSK_MGMT | iu_type::SRP_CRED_RSP if iu.len() > PADDED_LEN => {
                Err(Violation::Length)
            }
            iu_type::SRP_I_LOGOUT | iu_type::SRP_AER_RSP if iu.len() > Header::LEN => {
                Err(Violation::Length)
            }
            iu_type::SRP_TSK_MGMT => Ok(Self::TaskManagement(management(&body()?, origin))),
            iu_type::SRP_I_LOGOUT => Ok(Self::Logout),
            iu_type::SRP_CRED_RSP => Ok(Self::Response(TargetRequest::Credit, origin.tag)),
            iu_type::SRP_AER_RSP => Ok(Self::Response(TargetRequest::AsyncEvent, origin.tag)),
            kind => Err(Violation::Type(kind)),
        }
    }
}

fn management(body: &Body, origin: Origin) -> SrpTskMgmt {
    SrpTskMgmt {
        origin,
        lun: body.lun,
        code: match body.function {
            ABORT_TASK => TmfCode::AbortTask(body.managed_tag),
            ABORT_TASK_SET => TmfCode::AbortTaskSet,
            CLEAR_TASK_SET => TmfCode::ClearTaskSet,
            LOGICAL_UNIT_RESET => TmfCode::LogicalUnitReset,
            CLEAR_ACA => TmfCode::ClearAca,
            _ => TmfCode::Other,
        },
    }
}

fn command(
    iu: &[u8],
    header: &Header,
    body: &Body,
    origin: Origin,
    immediate: Immediate,
) -> Result<SrpCmd, Violation> {
    let (out_format, in_format) = (header.formats >> 4, header.formats & 0x0f);
    match (out_format, immediate) {
        (FORMAT_NONE | FORMAT_DIRECT | FORMAT_INDIRECT, _)
        | (FORMAT_IMMEDIATE, Immediate::Counted(_)) => {}
        _ => return Err(Violation::DataOutFormat),
    }
    if in_format > FORMAT_INDIRECT {
        return Err(Violation::DataInFormat);
    }

    let mut reader = Reader { iu, at: CDB_OFFSET };
    let cdb = reader.take(
        u32::from(body.additional_cdb & ADDITIONAL_CDB_LEN_MASK)
            .saturating_add(BASE_CDB_LEN as u32),
    )?;
    // An initiator may put a buffer's descriptor count in the field of the other, absent buffer.
    let stray = |format, count| if format == FORMAT_NONE { count } else { 0 };
    let out_counts = (header.out_count, stray(in_format, header.in_count));
    let in_counts = (header.in_count, stray(out_format, header.out_count));

    let (mut data_out, mut counted) = (Descriptor::Absent, None);
    if out_format == FORMAT_IMMEDIATE {
        counted = Some(reader.word()?);
    } else {
        data_out = reader.descriptor(out_format, out_counts)?;
    }
    let data_in = reader.descriptor(in_format, in_counts)?;

    match (immediate, counted) {
        (Immediate::Counted(offset), Some(len)) => {
            reader.skip_to(offset)?;
            data_out = Descriptor::Immediate(reader.take(len)?);
        }
        // If there is a data-out descriptor too, the data in the IU is only a copy, and is ignored.
        (Immediate::Implied(offset), _)
            if out_format == FORMAT_NONE && iu.len() > offset as usize =>
        {
            if reader.skip_to(offset).is_ok() {
                data_out = Descriptor::Immediate(reader.take(reader.left())?);
            }
        }
        _ => {}
    }

    Ok(SrpCmd {
        origin,
        lun: body.lun,
        attribute: match body.attribute & TASK_ATTRIBUTE_MASK {
            SIMPLE => TaskAttribute::Simple,
            HEAD_OF_QUEUE => TaskAttribute::HeadOfQueue,
            ORDERED => TaskAttribute::Ordered,
            ACA => TaskAttribute::Aca,
            _ => TaskAttribute::Reserved,
        },
        cdb,
        data_out,
        data_in,
    })
}

/// Walks the variable part of an SRP_CMD.
struct Reader<'a> {
    iu: &'a [u8],
    at: u32,
}

impl Reader<'_> {
    fn left(&self) -> u32 {
        (self.iu.len() as u32).saturating_sub(self.at)
    }

    fn take(&mut self, len: u32) -> Result<Span, Violation> {
        if len > self.left() {
            return Err(Violation::Length);
        }
        let start = self.at;
        self.at = start.saturating_add(len);
        Ok(Span { start, len })
    }

    fn skip_to(&mut self, offset: u32) -> Result<Span, Violation> {
        self.take(offset.checked_sub(self.at).ok_or(Violation::Length)?)
    }

    fn word(&mut self) -> Result<u32, Violation> {
        let bytes = self.take(4)?.of(self.iu).try_into();
        bytes.map(u32::from_be_bytes).map_err(|_| Violation::Length)
    }

    fn segment(&mut self) -> Result<Segment, Violation> {
        Segment::read(self.take(SEGMENT_LEN as u32)?.of(self.iu)).ok_or(Violation::Length)
    }

    #[inline(always)]
    fn descriptor(&mut self, format: u8, counts: (u8, u8)) -> Result<Descriptor, Violation> {
        let list_len = |count| u32::from(count).saturating_mul(SEGMENT_LEN as u32);
        Ok(match format {
            FORMAT_NONE => Descriptor::Absent,
            FORMAT_DIRECT => Descriptor::Direct(self.segment()?),
            _ => {
                let table = self.segment()?;
                let total = self.word()?;
                // 5.4.2.3 says to ignore a stray count, so it is believed only if it is exact.
                let len = match (list_len(counts.0), list_len(counts.1)) {
                    (0, stray) if stray == table.len && stray <= self.left() => stray,
                    (own, _) => own,
                };
                Descriptor::Indirect {
                    table,
                    total,
                    partial: self.take(len)?,
                }
            }
        })
    }
}
