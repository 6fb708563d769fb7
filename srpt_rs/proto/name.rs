// SPDX-License-Identifier: GPL-2.0

//! Port identifiers, and the names of ports and ACLs as people type them.

use crate::base::text::{
    address,
    has_zone, //
};
use core::{
    fmt,
    net::IpAddr, //
};

/// A 128-bit SRP port identifier (B.5) or GID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PortId(pub(crate) u128);

impl PortId {
    pub(crate) fn new(extension: u64, guid: Guid) -> Self {
        Self((u128::from(extension) << 64) | u128::from(guid.0))
    }

    /// The GID of a port in a subnet that has the default prefix.
    pub(crate) fn default_gid(guid: Guid) -> Self {
        Self::new(0xfe80 << 48, guid)
    }

    pub(crate) fn guid(self) -> Guid {
        Guid(self.0 as u64)
    }
}

impl fmt::Display for PortId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:016x}{:016x}", (self.0 >> 64) as u64, self.0 as u64)
    }
}

/// A 64-bit globally unique identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Guid(pub(crate) u64);

impl fmt::Display for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d] = [48, 32, 16, 0].map(|shift| self.0.wrapping_shr(shift) as u16);
        write!(f, "{a:04x}:{b:04x}:{c:04x}:{d:04x}")
    }
}

/// What the name of a port or an ACL stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Name {
    Id(PortId),
    Guid(Guid),
    Address(IpAddr),
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Guid(guid) => guid.fmt(f),
            Self::Address(address) => address.fmt(f),
        }
    }
}

/// Why a name was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BadName {
    /// Hexadecimal, but with this many digits.
    Digits(usize),
    /// An address, with the name of an interface after it.
    Zone,
    Malformed,
}

impl fmt::Display for BadName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Digits(count) => write!(f, "it has {count} hex digits, not 32 or 16"),
            Self::Zone => {
                f.write_str("an address cannot have a zone, so leave out the % and what follows")
            }
            Self::Malformed => f.write_str("it is in no known form"),
        }
    }
}

impl Name {
    /// Reads the name of an ACL.
    ///
    /// Eight groups of digits are an IPv6 address unless `0x` precedes them. They never stand for
    /// both, since any initiator may claim any port identifier.
    pub(crate) fn of_acl(text: &[u8]) -> Result<Self, BadName> {
        let text = text.trim_ascii();
        let (digits, marked) = match text {
            [b'0', b'x' | b'X', rest @ ..] | [b'i', b'b', b'.', rest @ ..] => (rest, true),
            _ => (text, false),
        };
        let groups = || digits.split(|&byte| byte == b':');
        let widths = |low, high| groups().all(|group| (low..=high).contains(&group.len()));
        let join = |bits| {
            groups().try_fold(0u128, |high, group| {
                Ok(high.wrapping_shl(bits) | hex(group).ok_or(BadName::Malformed)?)
            })
        };
        let guid = |value| Self::Guid(Guid(value as u64));
        let id = |value| Self::Id(PortId(value));

        match groups().count() {
            1 if !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) => {
                match digits.len() {
                    16 => join(0).map(guid),
                    32 => join(0).map(id),
                    count => Err(BadName::Digits(count)),
                }
            }
            4 if widths(1, 4) => join(16).map(guid),
            8 if widths(2, 2) => join(8).map(guid),
            8 if marked && widths(4, 4) => join(16).map(id),
            16 if widths(2, 2) => join(8).map(id),
            _ if has_zone(text) => Err(BadName::Zone),
            _ => address(text).map(Self::Address).ok_or(BadName::Malformed),
        }
    }

    /// Reads the name of a target port, which is a GID or a GUID.
    pub(crate) fn of_port(text: &[u8]) -> Result<Self, BadName> {
        match Self::of_acl(text)? {
            Self::Address(IpAddr::V6(gid)) => Ok(Self::Id(PortId(gid.to_bits()))),
            Self::Address(IpAddr::V4(_)) => Err(BadName::Malformed),
            name => Ok(name),
        }
    }

    /// Whether this is the name of the port whose first GID is `gid`.
    pub(crate) fn names_port(self, gid: PortId) -> bool {
        self == Self::Id(gid) || self == Self::Guid(gid.guid())
    }
}

/// Reads the service GUID, which is hexadecimal with or without `0x`, or in groups.
pub(crate) fn service_guid(text: &[u8]) -> Option<Guid> {
    if let Ok(Name::Guid(guid)) = Name::of_acl(text) {
        return Some(guid);
    }
    let ([b'0', b'x' | b'X', digits @ ..] | digits) = text.trim_ascii();
    hex(digits)?.try_into().ok().map(Guid)
}

fn hex(digits: &[u8]) -> Option<u128> {
    if !(1..=32).contains(&digits.len()) {
        return None;
    }
    digits.iter().try_fold(0u128, |high, &digit| {
        Some((high << 4) | u128::from(char::from(digit).to_digit(16)?))
    })
}
