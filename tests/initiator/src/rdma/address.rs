// SPDX-License-Identifier: GPL-2.0

//! Addresses, laid out as the RDMA CM takes them.

use std::net::{IpAddr, Ipv6Addr};

const AF_IB: u16 = 27;
const DEFAULT_PKEY: u16 = 0xffff;

/// A port of an RDMA device.
#[derive(Clone, Copy)]
pub enum Address {
    Ip(IpAddr),
    /// On InfiniBand. A request to a GID is the IB CM's own, without the RDMA CM's header.
    Gid(Ipv6Addr),
}

/// Room for a `sockaddr_in`, a `sockaddr_in6` or a `sockaddr_ib`.
#[repr(C, align(8))]
pub(super) struct SocketAddress([u8; 48]);

impl Address {
    /// `service` is a port number for an IP address, and a service ID for a GID. 0 is any.
    pub(super) fn with_service(self, service: u64) -> SocketAddress {
        let port = (service as u16).to_be_bytes();
        let family = |family: i32| (family as u16).to_ne_bytes();
        let mask = if service == 0 { 0 } else { u64::MAX };
        let bytes = match self {
            Self::Ip(IpAddr::V4(ip)) => [&family(libc::AF_INET)[..], &port, &ip.octets()].concat(),
            Self::Ip(IpAddr::V6(ip)) => {
                [&family(libc::AF_INET6)[..], &port, &[0; 4], &ip.octets()].concat()
            }
            Self::Gid(gid) => [
                &AF_IB.to_ne_bytes()[..],
                &DEFAULT_PKEY.to_be_bytes(),
                &[0; 4],
                &gid.octets(),
                &service.to_be_bytes(),
                &mask.to_be_bytes(),
            ]
            .concat(),
        };
        let mut raw = [0; 48];
        raw[..bytes.len()].copy_from_slice(&bytes);
        SocketAddress(raw)
    }
}
