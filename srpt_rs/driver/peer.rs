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
use core::fmt;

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
        self.0.fmt(f)
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_peer)]
mod tests {
    use super::*;
    use crate::proto::name::Guid;
    use core::net::Ipv4Addr;

    const ID: PortId = PortId(0x11);
    const GID_PORT: Name = Name::Id(PortId(1));
    const GUID_PORT: Name = Name::Guid(Guid(1));
    const BY_ID: &[u8] = b"0x00000000000000000000000000000011";

    #[test]
    fn an_acl_admits_only_its_own_identifier_address_or_guid() {
        let ip = PeerAddress(Peer::Address(Ipv4Addr::new(192, 0, 2, 1).into()));
        let gid = PeerAddress(Peer::Gid(0x22));
        let admits = |peer: PeerAddress, acl: &[u8]| peer.rank(ID, GID_PORT, acl).is_some();
        assert!(admits(ip, BY_ID) && ip.rank(PortId(0x12), GID_PORT, BY_ID).is_none());
        assert!(admits(ip, b"192.0.2.1") && !admits(ip, b"192.0.2.2"));
        assert!(admits(gid, b"0:0:0:22") && !admits(gid, b"0:0:0:11"));
        assert!(admits(ip, b"0:0:0:11") && !admits(gid, b"::22"));
    }

    #[test]
    fn the_name_of_the_port_decides_which_acl_is_preferred() {
        let ip = PeerAddress(Peer::Address(Ipv4Addr::new(192, 0, 2, 1).into()));
        assert!(ip.rank(ID, GID_PORT, BY_ID) < ip.rank(ID, GID_PORT, b"192.0.2.1"));
        assert!(ip.rank(ID, GUID_PORT, BY_ID) > ip.rank(ID, GUID_PORT, b"192.0.2.1"));
    }
}
