// SPDX-License-Identifier: GPL-2.0

//! The parameter data of PERSISTENT RESERVE IN with READ FULL STATUS, as SPC lays it out.
//!
//! WORKAROUND(full-status): `core_scsi3_pri_read_full_status()` ends its list at the first ACL
//! whose name is not plain hexadecimal digits.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    base::put,
    engine::{
        Command,
        NO_MEMORY, //
    },
    lio,
    proto::{
        Name,
        PortId, //
    },
    target::{
        Target,
        GENERATED_PREFIX, //
    }, //
};
use core::net::IpAddr;

// These are values of PROTOCOL IDENTIFIER.
const SRP: u8 = 0x04;
const ISCSI: u8 = 0x05;
const SAS: u8 = 0x06;
/// The FORMAT CODE of an iSCSI TransportID that names a session.
const WITH_SESSION: u8 = 0x40;

const R_HOLDER: u8 = 0x01;
const ALL_TG_PT: u8 = 0x02;

const HEADER_LEN: usize = 8;
/// A descriptor has this many bytes before its TransportID.
const DESCRIPTOR_LEN: usize = 24;
/// Every TransportID has this length, except that an iSCSI one may be longer.
const ID_LEN: usize = 24;
/// This holds the longest iSCSI name with its session.
const MAX_ID_LEN: usize = 256;

pub(super) const EMULATION: Emulation = Emulation {
    before_submission: |_, command| {
        if is_requested_by(command.cdb()) {
            answer(command)
        } else {
            Some(command)
        }
    },
    ..NOTHING
};

/// Lists the registrants of the command's backstore. The core still makes its checks.
#[cold]
fn answer(mut command: Command) -> Option<Command> {
    let reservations = match command.reservations() {
        Ok(Some(reservations)) => reservations,
        Ok(None) => return Some(command),
        Err(_) => return command.fail(NO_MEMORY),
    };
    let target = command.channel().target.clone();
    let registrants = reservations.registrants.iter().map(|registrant| {
        let acl = registrant.acl.as_bytes();
        Registrant {
            key: registrant.key,
            reservation: registrant.reservation,
            target_port: registrant.target_port,
            protocol: registrant.protocol,
            acl: acl.strip_prefix(GENERATED_PREFIX.as_bytes()).unwrap_or(acl),
            session: registrant.isid(),
            logged_in: logged_in(&target, registrant),
        }
    });
    command.answer(|bytes| write(bytes, reservations.generation, registrants));
    Some(command)
}

/// The initiator port of the oldest nexus under an ACL. A generated ACL has it in its name.
fn logged_in(target: &Target, registrant: &lio::Registrant) -> Option<PortId> {
    let name = Some(registrant.acl.clone());
    let acls = target
        .groups
        .iter()
        .filter_map(|group| group.acls.get(&name));
    let nexus = acls
        .filter_map(|acl| acl.oldest_nexus(|_| true))
        .find(|nexus| nexus.group_id == registrant.group)?;
    Some(nexus.initiator)
}

pub(crate) fn is_requested_by(cdb: &[u8]) -> bool {
    matches!(*cdb, [opcode::PERSISTENT_RESERVE_IN, action, ..]
        if action & opcode::SERVICE_ACTION_MASK == opcode::READ_FULL_STATUS)
}

/// An I_T nexus that has registered a reservation key.
#[derive(Clone, Copy)]
pub(crate) struct Registrant<'a> {
    pub(crate) key: u64,
    /// The SCOPE and TYPE of the reservation that it holds.
    pub(crate) reservation: Option<u8>,
    /// The relative target port, unless it has registered with all of them.
    pub(crate) target_port: Option<u16>,
    /// A backstore may be exported by other fabrics too.
    pub(crate) protocol: u8,
    pub(crate) acl: &'a [u8],
    /// The ISID of an iSCSI initiator, in hexadecimal digits. It may be empty.
    pub(crate) session: &'a [u8],
    /// The identifier of an SRP initiator port that is logged in under the ACL.
    pub(crate) logged_in: Option<PortId>,
}

impl Registrant<'_> {
    /// An ACL for a GUID or an address stands in for an initiator port that is not logged in.
    fn port_id(&self) -> PortId {
        match (Name::of_acl(self.acl), self.logged_in) {
            (Ok(Name::Id(id)), _) | (_, Some(id)) => id,
            (Ok(Name::Guid(guid)), _) => PortId::new(0, guid),
            (Ok(Name::Address(IpAddr::V4(ip))), _) => PortId(ip.to_ipv6_mapped().to_bits()),
            (Ok(Name::Address(IpAddr::V6(ip))), _) => PortId(ip.to_bits()),
            (Err(_), _) => PortId(0),
        }
    }

    /// The other fabrics end the name of an ACL with the 16 digits of a port name.
    fn port_name(&self) -> u64 {
        let digits = self
            .acl
            .iter()
            .filter_map(|&byte| char::from(byte).to_digit(16));
        digits.fold(0, |high, digit| (high << 4) | u64::from(digit))
    }

    /// Writes the TransportID over zeroes, and returns its length.
    fn transport_id(&self, id: &mut [u8]) -> usize {
        put(id, 0, &[self.protocol]);
        match self.protocol {
            SRP => put(id, 8, &self.port_id().0.to_be_bytes()),
            ISCSI => return self.iscsi_id(id),
            SAS => put(id, 4, &self.port_name().to_be_bytes()),
            _ => put(id, 8, &self.port_name().to_be_bytes()),
        }
        ID_LEN
    }

    fn iscsi_id(&self, id: &mut [u8]) -> usize {
        let mut separator: &[u8] = b"";
        if !self.session.is_empty() {
            put(id, 0, &[WITH_SESSION | ISCSI]);
            separator = b",i,0x";
        }
        let mut end = 4usize;
        for part in [self.acl, separator, self.session, b"\0"] {
            put(id, end, part);
            end = end.saturating_add(part.len());
        }
        let len = end.clamp(ID_LEN, MAX_ID_LEN).next_multiple_of(4);
        put(id, 2, &(len.saturating_sub(4) as u16).to_be_bytes());
        len
    }

    fn descriptor(&self) -> impl Iterator<Item = u8> {
        let (mut fields, mut id) = ([0; DESCRIPTOR_LEN], [0; MAX_ID_LEN]);
        let id_len = self.transport_id(&mut id);
        let flags =
            self.reservation.map_or(0, |_| R_HOLDER) | self.target_port.map_or(ALL_TG_PT, |_| 0);
        put(&mut fields, 0, &self.key.to_be_bytes());
        put(&mut fields, 12, &[flags, self.reservation.unwrap_or(0)]);
        put(
            &mut fields,
            18,
            &self.target_port.unwrap_or(0).to_be_bytes(),
        );
        put(&mut fields, 20, &(id_len as u32).to_be_bytes());
        fields.into_iter().chain(id.into_iter().take(id_len))
    }
}

/// Writes as much of the parameter data as fits, and returns the length of all of it.
pub(crate) fn write<'a, 'b>(
    mut to: impl Iterator<Item = &'a mut u8>,
    generation: u32,
    registrants: impl Iterator<Item = Registrant<'b>>,
) -> u32 {
    let header: [_; HEADER_LEN] = core::array::from_fn(|_| to.next());
    let mut len = 0u32;
    for registrant in registrants {
        for byte in registrant.descriptor() {
            len = len.saturating_add(1);
            if let Some(to) = to.next() {
                *to = byte;
            }
        }
    }
    let fields = generation
        .to_be_bytes()
        .into_iter()
        .chain(len.to_be_bytes());
    for (to, byte) in header.into_iter().flatten().zip(fields) {
        *to = byte;
    }
    len.saturating_add(HEADER_LEN as u32)
}
