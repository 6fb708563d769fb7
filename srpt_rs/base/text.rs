// SPDX-License-Identifier: GPL-2.0

//! Text from outside the kernel.

use core::{
    fmt,
    net::IpAddr,
    str, //
};

/// Reads an IP address, which may be in brackets.
pub(crate) fn address(text: &[u8]) -> Option<IpAddr> {
    let ([b'[', text @ .., b']'] | text) = text;
    let address: IpAddr = str::from_utf8(text).ok()?.parse().ok()?;
    Some(address.to_canonical())
}

/// Whether `text` is an address with a zone, such as `fe80::1%eth0`.
pub(crate) fn has_zone(text: &[u8]) -> bool {
    let ([b'[', text @ ..] | text) = text;
    let mut parts = text.split(|&byte| byte == b'%');
    parts.next().and_then(address).is_some() && parts.next().is_some()
}

/// Shows outside text with everything but printable ASCII escaped, so that it stays one word.
pub(crate) struct Escaped<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|&byte| {
            if byte.is_ascii_graphic() && byte != b'\\' {
                write!(f, "{}", char::from(byte))
            } else {
                write!(f, "\\x{byte:02x}")
            }
        })
    }
}
