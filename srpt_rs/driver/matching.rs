// SPDX-License-Identifier: GPL-2.0

//! Which port group and ACL admit an initiator.

use super::{
    adapter::Adapter,
    group::Group,
    Driver, //
};
use crate::{
    lio::AclName,
    proto::{
        Name,
        PortId,
        Refusal, //
    },
    rdma::Peer,
    target::GENERATED_PREFIX, //
};
use core::net::IpAddr;
use kernel::sync::Arc;

/// An initiator can make up any number of identifiers, and a group may keep the ACL of each.
const MAX_GENERATED_ACLS: usize = 4096;

/// How an ACL matches an initiator, from the best way to the worst.
///
/// The first two are the only matches that ib_srpt makes, and they are in its order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// The port is named by its GUID, and the ACL by the peer's address or GUID.
    AddressOnGuidPort,
    /// The port is named by its GID, and the ACL by the initiator port identifier.
    IdOnGidPort,
    Id,
    Other,
    /// The ACL is the initiator's GID.
    Gid,
}

/// The port group and the ACL that admit an initiator.
pub(super) struct Match {
    pub(super) group: Arc<Group>,
    pub(super) name: AclName,
    /// Whether it is from `generate_node_acls`.
    pub(super) generated: bool,
}

impl Match {
    /// The ACL that best fits an initiator, among the enabled groups on a port of an adapter.
    ///
    /// One is generated only for an initiator that no ACL names, not even in a disabled group.
    /// Nor is it for one whose ACL was removed, which would find other disks under its LUNs.
    pub(super) fn find(
        driver: &Driver,
        (adapter, port): (&Adapter, u32),
        peer: Peer,
        initiator: PortId,
    ) -> Result<Self, Refusal> {
        let mut why = Refusal::PortNotConfigured;
        let (mut best, mut generating) = (None::<(Fit, Arc<Group>, AclName)>, None);
        let groups = || {
            driver
                .groups
                .iter()
                .filter(|group| group.port().is_served_by(adapter, port))
        };
        for group in groups() {
            let enabled = group.members.is_enabled();
            if enabled && group.settings.generate_acls() != 0 {
                generating.get_or_insert_with(|| group.clone());
            }
            match best_in(&group, peer, initiator) {
                Some(_) if !enabled => why = Refusal::GroupDisabled,
                Some((kind, name)) if best.as_ref().is_none_or(|best| kind < best.0) => {
                    best = Some((kind, group, name));
                }
                None if why == Refusal::PortNotConfigured => why = Refusal::NoAcl,
                _ => {}
            }
        }
        let had_acl = |group: Arc<Group>| {
            let admits = |name: &AclName| {
                rank(peer, initiator, group.port().name, name.as_bytes()).is_some()
            };
            group
                .members
                .acls
                .any(|acl| acl.name.as_ref().is_some_and(admits))
        };
        let (group, name, generated) = match (best, generating, why) {
            (Some((_, group, name)), ..) => (group, name, false),
            (None, Some(group), Refusal::NoAcl) if !groups().any(had_acl) => (
                group,
                AclName::new(format_args!("{GENERATED_PREFIX}{initiator}")),
                true,
            ),
            _ => return Err(why),
        };
        Ok(Self {
            group,
            name,
            generated,
        })
    }

    /// Makes sure that the ACL still exists, or can be generated. The group is locked.
    pub(super) fn confirm(&self) -> Result<(), Refusal> {
        if !self.generated {
            return self
                .group
                .has_acl(&self.name, false)
                .then_some(())
                .ok_or(Refusal::NoAcl);
        }
        let mut others = 0usize;
        self.group.for_each_acl(|other| {
            others = others.saturating_add((other.generated && other.name != self.name).into())
        });
        match (self.group.settings.generate_acls(), others) {
            (0, _) => Err(Refusal::NoAcl),
            (_, MAX_GENERATED_ACLS..) => Err(Refusal::NoResources),
            _ => Ok(()),
        }
    }
}

/// The administrator's ACL in `group` that best fits an initiator.
fn best_in(group: &Group, peer: Peer, initiator: PortId) -> Option<(Fit, AclName)> {
    let mut best = None;
    group.for_each_acl(|acl| {
        let rank = rank(peer, initiator, group.port().name, acl.name.as_bytes());
        if let (Some(rank), false) = (rank, acl.generated) {
            if best.as_ref().is_none_or(|(least, _)| rank < *least) {
                best = Some((rank, acl.name.clone()));
            }
        }
    });
    best.map(|((kind, _), name)| (kind, name))
}

/// How well the name `acl` fits an initiator at `peer`, if it fits. The least is the best.
///
/// Between two spellings of one name, the one that begins with `0x` wins.
fn rank(peer: Peer, initiator: PortId, port: Name, acl: &[u8]) -> Option<(Fit, bool)> {
    let name = Name::of_acl(acl).ok()?;
    let fits = match (name, peer) {
        (Name::Id(id), _) => id == initiator,
        (Name::Address(address), Peer::Address(from)) => address == from,
        (Name::Address(_), Peer::Gid(_)) => false,
        (Name::Guid(guid), Peer::Gid(from)) => guid == PortId(from).guid(),
        (Name::Guid(guid), Peer::Address(_)) => guid == initiator.guid(),
    };
    let is_its_gid = match (name, peer) {
        (Name::Id(id), Peer::Gid(from)) => id == PortId(from),
        // The RDMA CM does not tell the GID, but the identifier has its second half.
        (Name::Id(id), Peer::Address(_)) => id == PortId::default_gid(initiator.guid()),
        // sysfs writes a GID as an IPv6 address. One that could be a routed address is not taken for it.
        (Name::Address(IpAddr::V6(gid)), Peer::Gid(from)) => {
            gid.to_bits() == from && matches!(gid.octets(), [0xfe, ..])
        }
        _ => false,
    };
    let kind = match (port, name, peer) {
        _ if !fits => Fit::Gid,
        (Name::Guid(_), Name::Address(_), _) | (Name::Guid(_), Name::Guid(_), Peer::Gid(_)) => {
            Fit::AddressOnGuidPort
        }
        (Name::Id(_), Name::Id(_), _) => Fit::IdOnGidPort,
        (_, Name::Id(_), _) => Fit::Id,
        _ => Fit::Other,
    };
    (fits || is_its_gid).then_some((kind, !acl.starts_with(b"0x")))
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_matching)]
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
        let ip = Peer::Address(Ipv4Addr::new(192, 0, 2, 1).into());
        let gid = Peer::Gid(0x22);
        let admits = |peer: Peer, acl: &[u8]| rank(peer, ID, GID_PORT, acl).is_some();
        assert!(admits(ip, BY_ID) && rank(ip, PortId(0x12), GID_PORT, BY_ID).is_none());
        assert!(admits(ip, b"192.0.2.1") && !admits(ip, b"192.0.2.2"));
        assert!(admits(gid, b"0:0:0:22") && !admits(gid, b"0:0:0:11"));
        assert!(admits(ip, b"0:0:0:11") && !admits(gid, b"::22"));
    }

    #[test]
    fn a_gid_admits_its_host_and_ranks_last() {
        const GID: &[u8] = b"0xfe800000000000000000000000000011";
        let ip = Peer::Address(Ipv4Addr::new(192, 0, 2, 1).into());
        let gid = Peer::Gid((0xfe80 << 112) | 0x11);
        let admits = |peer: Peer, acl: &[u8]| rank(peer, ID, GID_PORT, acl).is_some();
        assert!(admits(gid, GID) && admits(ip, GID) && !admits(Peer::Gid(0x11), GID));
        assert!(admits(gid, b"fe80::11") && !admits(ip, b"fe80::11"));
        assert!(rank(gid, ID, GID_PORT, b"0:0:0:11") < rank(gid, ID, GID_PORT, GID));
    }

    #[test]
    fn the_name_of_the_port_decides_which_acl_is_preferred() {
        let ip = Peer::Address(Ipv4Addr::new(192, 0, 2, 1).into());
        assert!(rank(ip, ID, GID_PORT, BY_ID) < rank(ip, ID, GID_PORT, b"192.0.2.1"));
        assert!(rank(ip, ID, GUID_PORT, BY_ID) > rank(ip, ID, GUID_PORT, b"192.0.2.1"));
    }
}
