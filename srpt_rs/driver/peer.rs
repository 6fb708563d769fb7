// SPDX-License-Identifier: GPL-2.0

//! Where a connection comes from, and which ACLs admit it from there.

use crate::{
    proto::{
        login::ConnectionManager,
        name::{
            Name,
            PortId, //
        }, //
    },
    rdma::Peer, //
};
use core::{
    fmt,
    net::Ipv6Addr, //
};

/// How an ACL matches an initiator, from the best way to the worst.
///
/// The first two are the only matches that ib_srpt makes, and they are in its order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Match {
    /// The port is named by its GUID, and the ACL by the peer's address or GUID.
    AddressOnGuidPort,
    /// The port is named by its GID, and the ACL by the initiator port identifier.
    IdOnGidPort,
    Id,
    Other,
}

/// The GID or the IP address of an initiator.
#[derive(Clone, Copy)]
pub(super) struct PeerAddress(pub(super) Peer);

impl PeerAddress {
    pub(super) fn connection_manager(self) -> ConnectionManager {
        match self.0 {
            Peer::Gid(_) => ConnectionManager::Ib,
            Peer::Address(_) => ConnectionManager::Rdma,
        }
    }

    /// How well the name `acl` fits an initiator from here, if it fits. The least is the best.
    ///
    /// Between two spellings of one name, the one that begins with `0x` wins.
    pub(super) fn rank(self, initiator: PortId, port: Name, acl: &[u8]) -> Option<(Match, bool)> {
        let name = Name::of_acl(acl).ok()?;
        let fits = match (name, self.0) {
            (Name::Id(id), _) => id == initiator,
            (Name::Address(address), Peer::Address(from)) => address == from,
            (Name::Address(_), Peer::Gid(_)) => false,
            (Name::Guid(guid), Peer::Gid(from)) => guid == PortId(from).guid(),
            (Name::Guid(guid), Peer::Address(_)) => guid == initiator.guid(),
        };
        let kind = match (port, name, self.0) {
            (Name::Guid(_), Name::Address(_), _) | (Name::Guid(_), Name::Guid(_), Peer::Gid(_)) => {
                Match::AddressOnGuidPort
            }
            (Name::Id(_), Name::Id(_), _) => Match::IdOnGidPort,
            (_, Name::Id(_), _) => Match::Id,
            _ => Match::Other,
        };
        fits.then_some((kind, !acl.starts_with(b"0x")))
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Peer::Gid(gid) => Ipv6Addr::from_bits(gid).fmt(f),
            Peer::Address(address) => address.fmt(f),
        }
    }
}
