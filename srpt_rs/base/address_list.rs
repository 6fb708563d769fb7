// SPDX-License-Identifier: GPL-2.0

//! The local addresses on which logins are taken.

use super::{
    text::{
        address,
        has_zone, //
    },
    Escaped, //
};
use core::{
    fmt,
    net::IpAddr, //
};

const MAX_ADDRESSES: usize = 16;

/// A choice of IP addresses. An empty one stands for all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AddressList([Option<IpAddr>; MAX_ADDRESSES]);

/// Why a list was refused.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum BadList<'a> {
    NotAnAddress(&'a [u8]),
    TooLong,
}

impl fmt::Display for BadList<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAnAddress(word) if has_zone(word) => write!(
                f,
                "\"{}\" has a zone; leave out the % and what follows, and it applies to every interface",
                Escaped(word)
            ),
            Self::NotAnAddress(word) => write!(
                f,
                "\"{}\" is not an IP address; give it without a port or a prefix length",
                Escaped(word)
            ),
            Self::TooLong => write!(f, "there are more than {MAX_ADDRESSES} addresses"),
        }
    }
}

impl AddressList {
    /// Reads addresses that are separated by commas or white space.
    pub(crate) fn parse(text: &[u8]) -> Result<Self, BadList<'_>> {
        let mut list = Self::default();
        let words = text.split(|byte| *byte == b',' || byte.is_ascii_whitespace());
        for word in words.filter(|word| !word.is_empty()) {
            let address = Some(address(word).ok_or(BadList::NotAnAddress(word))?);
            let place = list
                .0
                .iter_mut()
                .find(|place| place.is_none() || **place == address);
            *place.ok_or(BadList::TooLong)? = address;
        }
        Ok(list)
    }

    fn iter(&self) -> impl Iterator<Item = &IpAddr> {
        self.0.iter().flatten()
    }

    /// Whether `address` is chosen. `0.0.0.0` and `::` each choose all of their family.
    pub(crate) fn includes(&self, address: IpAddr) -> bool {
        let chooses = |entry: &IpAddr| {
            *entry == address || entry.is_unspecified() && entry.is_ipv4() == address.is_ipv4()
        };
        self.iter().next().is_none() || self.iter().any(chooses)
    }
}

impl fmt::Display for AddressList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for address in self.iter() {
            write!(f, "{separator}{address}")?;
            separator = ",";
        }
        Ok(())
    }
}
