// SPDX-License-Identifier: GPL-2.0

//! Login: the request, what it negotiates, and the two answers (5.1, 6.2 to 6.4).

use super::{
    iu_type,
    wire::Wire,
    Guid,
    PortId, //
};
use crate::base::put;
use core::fmt;

/// The least that `srp_max_req_size` may be, and so a length that every channel is granted.
pub(crate) const BASE_REQUEST_LEN: u32 = 996;

const MIN_REQUEST_LEN: u32 = 64;
const MIN_RESPONSE_LEN: u32 = 52;
const COMMAND_LEN: u32 = 48;

/// Direct and indirect descriptors (table 3).
const FORMATS: u16 = 0b0110;
/// Format 3 has no bit in table 3, but an initiator that sets the one in its place can be served.
const IMMEDIATE_FORMAT: u16 = 0b1000;

const IMMEDIATE: u8 = 0x80;
const AESOLNT: u8 = 0x40;
const CRSOLNT: u8 = 0x20;
const LOSOLNT: u8 = 0x10;
const SOLNTSUP: u8 = 0x10;
const MULTI_CHANNEL_ACTION: u8 = 0x03;

/// What a login asks to be done with the nexus's other channels.
const ACTION_TERMINATE: u8 = 0;
const ACTION_INDEPENDENT: u8 = 1;

/// What the response says was done with them.
const RESULT_NONE_EXISTED: u8 = 0;
const RESULT_TERMINATED: u8 = 1;
const RESULT_INDEPENDENT: u8 = 2;

/// The reasons in SRP_LOGIN_REJ (table 14).
const REJECT_UNSPECIFIED: u32 = 0x1_0000;
const REJECT_INSUFFICIENT_RESOURCES: u32 = 0x1_0001;
const REJECT_IU_TOO_LARGE: u32 = 0x1_0002;
const REJECT_CANNOT_ASSOCIATE: u32 = 0x1_0003;
const REJECT_UNSUPPORTED_FORMAT: u32 = 0x1_0004;
const REJECT_MULTI_CHANNEL_UNSUPPORTED: u32 = 0x1_0005;
const REJECT_CHANNEL_LIMIT: u32 = 0x1_0006;

/// The connection manager that carried a login, which decides its layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ConnectionManager {
    Ib,
    Rdma,
}

impl ConnectionManager {
    /// The tag to answer with, even if the request is no login.
    pub(crate) fn tag(self, data: &[u8]) -> u64 {
        let offset = if self == Self::Ib { 8 } else { 0 };
        let tag = data.get(offset..).and_then(<[u8]>::first_chunk);
        tag.map_or(0, |tag| u64::from_be_bytes(*tag))
    }
}

/// An SRP_LOGIN_REQ.
#[derive(Debug)]
pub(crate) struct Login {
    pub(crate) tag: u64,
    pub(crate) initiator: PortId,
    target: PortId,
    request_len: u32,
    formats: u16,
    flags: u8,
    counted_offset: u16,
    implied_offset: u8,
}

/// How a channel's commands may carry their own data, and at which offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Immediate {
    Never,
    /// Data-out format 3 holds the length. This is how Linux sends it.
    Counted(u32),
    /// The data runs to the end of the IU. This was proposed for SRP-2 in 2003.
    Implied(u32),
}

impl Immediate {
    pub(crate) fn offset(self) -> Option<u32> {
        match self {
            Self::Never => None,
            Self::Counted(offset) | Self::Implied(offset) => Some(offset),
        }
    }
}

/// What a login settled for the life of its channel.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoginParams {
    /// The longest IU from the initiator.
    pub(crate) request_len: u32,
    /// The longest IU from the target.
    pub(crate) response_len: u32,
    pub(crate) immediate: Immediate,
    /// Whether the nexus's other channels stay.
    pub(crate) multi_channel: bool,
    pub(crate) solicit_logout: bool,
    pub(crate) solicit_credit: bool,
    pub(crate) solicit_event: bool,
}

impl Login {
    /// Reads connection private data, which a transport may have padded.
    pub(crate) fn parse(cm: ConnectionManager, data: &[u8]) -> Result<Self, Refusal> {
        match cm {
            ConnectionManager::Ib => Self::read_standard(data),
            ConnectionManager::Rdma => Self::read_compact(data),
        }
        .ok_or(Refusal::NotALogin)
    }

    /// Reads table 9, with the fields of both kinds of immediate data.
    fn read_standard(data: &[u8]) -> Option<Self> {
        let mut wire = Wire::new::<64>(data)?;
        let kind = wire.u8()?;
        (kind == iu_type::SRP_LOGIN_REQ).then_some(Self {
            tag: wire.skip::<7>()?.u64()?,
            request_len: wire.u32()?,
            formats: wire.skip::<4>()?.u16()?,
            flags: wire.u8()?,
            implied_offset: wire.u8()?,
            counted_offset: wire.u16()?,
            initiator: PortId(wire.skip::<2>()?.u128()?),
            target: PortId(wire.u128()?),
        })
    }

    /// Reads the same request, shortened to fit beside the RDMA CM's own header.
    fn read_compact(data: &[u8]) -> Option<Self> {
        let mut wire = Wire::new::<56>(data)?;
        let (tag, formats, flags, kind) = (wire.u64()?, wire.u16()?, wire.u8()?, wire.u8()?);
        (kind == iu_type::SRP_LOGIN_REQ).then_some(Self {
            tag,
            formats,
            flags,
            request_len: wire.u32()?,
            initiator: PortId(wire.u128()?),
            target: PortId(wire.u128()?),
            counted_offset: wire.u16()?,
            implied_offset: 0,
        })
    }

    /// Checks the request against the target's identity and its limit on IU lengths.
    ///
    /// The result has the least response length; see [`LoginParams::allow_responses_of`].
    pub(crate) fn negotiate(
        &self,
        service: Guid,
        max_request_len: u32,
    ) -> Result<LoginParams, Refusal> {
        if self.target != PortId::new(service.0, service) {
            return Err(Refusal::UnknownTarget(self.target));
        }
        if self.request_len < MIN_REQUEST_LEN {
            return Err(Refusal::RequestsTooShort(self.request_len));
        }
        if self.request_len > max_request_len {
            return Err(Refusal::RequestsTooLong(self.request_len));
        }
        if self.formats & !(FORMATS | IMMEDIATE_FORMAT) != 0 {
            return Err(Refusal::Formats(self.formats));
        }
        let multi_channel = match self.flags & MULTI_CHANNEL_ACTION {
            ACTION_TERMINATE => false,
            ACTION_INDEPENDENT => true,
            _ => return Err(Refusal::ReservedAction),
        };
        let request_len = self.request_len.max(BASE_REQUEST_LEN.min(max_request_len));
        Ok(LoginParams {
            request_len,
            response_len: MIN_RESPONSE_LEN,
            immediate: self.immediate(request_len),
            multi_channel,
            solicit_logout: self.flags & LOSOLNT != 0,
            solicit_credit: self.flags & CRSOLNT != 0,
            solicit_event: self.flags & AESOLNT != 0,
        })
    }

    /// If no command could use the offset, the login succeeds without immediate data.
    fn immediate(&self, request_len: u32) -> Immediate {
        let counted = u32::from(self.counted_offset);
        let implied = u32::from(self.implied_offset);
        if self.flags & IMMEDIATE == 0 {
            Immediate::Never
        } else if (COMMAND_LEN + 4..=request_len).contains(&counted) {
            Immediate::Counted(counted)
        } else if counted == 0 && (COMMAND_LEN..=request_len).contains(&implied) {
            Immediate::Implied(implied)
        } else {
            Immediate::Never
        }
    }
}

impl LoginParams {
    pub(crate) fn allow_responses_of(&mut self, len: u32) {
        self.response_len = len.max(MIN_RESPONSE_LEN);
    }

    /// The SRP_LOGIN_RSP. `has_siblings` is whether the nexus had other channels.
    pub(crate) fn acceptance(&self, tag: u64, credits: u16, has_siblings: bool) -> [u8; 52] {
        let result = match (has_siblings, self.multi_channel) {
            (false, _) => RESULT_NONE_EXISTED,
            (true, false) => RESULT_TERMINATED,
            (true, true) => RESULT_INDEPENDENT,
        };
        let immediate = self.immediate.offset().map_or(0, |_| IMMEDIATE);
        let mut iu = answer(iu_type::SRP_LOGIN_RSP, credits.into(), tag);
        put(&mut iu, 16, &self.request_len.to_be_bytes());
        put(&mut iu, 20, &self.response_len.to_be_bytes());
        put(&mut iu, 26, &[immediate | SOLNTSUP | result]);
        iu
    }
}

/// Why a login is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    NotALogin,
    UnknownTarget(PortId),
    RequestsTooShort(u32),
    RequestsTooLong(u32),
    Formats(u16),
    ReservedAction,
    AddressNotServed,
    PortNotConfigured,
    GroupDisabled,
    NoAcl,
    InitiatorChannelLimit,
    PortChannelLimit,
    LunBeingRemoved,
    NoResources,
}

impl Refusal {
    /// One of each kind.
    pub(crate) const KINDS: [Self; 14] = [
        Self::NotALogin,
        Self::UnknownTarget(PortId(0)),
        Self::RequestsTooShort(0),
        Self::RequestsTooLong(0),
        Self::Formats(0),
        Self::ReservedAction,
        Self::AddressNotServed,
        Self::PortNotConfigured,
        Self::GroupDisabled,
        Self::NoAcl,
        Self::InitiatorChannelLimit,
        Self::PortChannelLimit,
        Self::LunBeingRemoved,
        Self::NoResources,
    ];

    /// The name under which refusals of this kind are counted.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::NotALogin => "not_a_login",
            Self::UnknownTarget(_) => "unknown_target",
            Self::RequestsTooShort(_) => "requests_too_short",
            Self::RequestsTooLong(_) => "requests_too_long",
            Self::Formats(_) => "unknown_formats",
            Self::ReservedAction => "reserved_action",
            Self::AddressNotServed => "address_not_served",
            Self::PortNotConfigured => "port_not_configured",
            Self::GroupDisabled => "group_disabled",
            Self::NoAcl => "no_acl",
            Self::InitiatorChannelLimit => "acl_channel_limit",
            Self::PortChannelLimit => "port_channel_limit",
            Self::LunBeingRemoved => "lun_being_removed",
            Self::NoResources => "no_resources",
        }
    }

    /// The SRP_LOGIN_REJ.
    pub(crate) fn rejection(self, tag: u64) -> [u8; 32] {
        let reason = match self {
            Self::NotALogin | Self::RequestsTooShort(_) => REJECT_UNSPECIFIED,
            Self::AddressNotServed
            | Self::PortNotConfigured
            | Self::GroupDisabled
            | Self::PortChannelLimit
            | Self::LunBeingRemoved
            | Self::NoResources => REJECT_INSUFFICIENT_RESOURCES,
            Self::RequestsTooLong(_) => REJECT_IU_TOO_LARGE,
            Self::UnknownTarget(_) => REJECT_CANNOT_ASSOCIATE,
            Self::Formats(_) => REJECT_UNSUPPORTED_FORMAT,
            Self::ReservedAction => REJECT_MULTI_CHANNEL_UNSUPPORTED,
            // Table 14 has no reason for a missing ACL; initiators know this one from ib_srpt.
            Self::NoAcl | Self::InitiatorChannelLimit => REJECT_CHANNEL_LIMIT,
        };
        answer(iu_type::SRP_LOGIN_REJ, reason, tag)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotALogin => f.write_str("the request is not an SRP login"),
            Self::UnknownTarget(id) => write!(
                f,
                "it asks for target port {id}, but id_ext and ioc_guid must be srpt_service_guid"
            ),
            Self::RequestsTooShort(len) => write!(f, "its IU length of {len} is under 64"),
            Self::RequestsTooLong(len) => {
                write!(f, "its IU length of {len} is over srp_max_req_size")
            }
            Self::Formats(bits) => write!(f, "it requires unknown buffer formats in {bits:#06x}"),
            Self::ReservedAction => f.write_str("its multi-channel action is reserved"),
            Self::AddressNotServed => f.write_str("it dialled an address outside listen_addresses"),
            Self::PortNotConfigured => f.write_str("the port has no port group"),
            Self::GroupDisabled => f.write_str("the port group is disabled"),
            Self::NoAcl => f.write_str("no ACL admits it"),
            Self::InitiatorChannelLimit => f.write_str("its ACL has too many channels"),
            Self::PortChannelLimit => f.write_str("the port has too many channels"),
            Self::LunBeingRemoved => {
                f.write_str("no ACL is generated while a LUN is being removed")
            }
            Self::NoResources => f.write_str("memory or RDMA resources ran out"),
        }
    }
}

/// The fields that tables 11 and 13 share.
fn answer<const N: usize>(kind: u8, word: u32, tag: u64) -> [u8; N] {
    let mut iu = [0; N];
    put(&mut iu, 0, &[kind]);
    put(&mut iu, 4, &word.to_be_bytes());
    put(&mut iu, 8, &tag.to_be_bytes());
    put(&mut iu, 24, &FORMATS.to_be_bytes());
    iu
}
