// SPDX-License-Identifier: GPL-2.0

//! The local RDMA port through which an address is reached.

use super::{created, rdma_cm::RdmaCm, status, Address};
use anyhow::{Context, Result};
use rdma_mummy_sys::*;
use std::{ffi::CStr, mem, rc::Rc};

/// An open device with a protection domain, and the route from it to one peer.
pub struct Device {
    /// Keeps `context` open.
    route: RdmaCm,
    pub(super) context: *mut ibv_context,
    pub(super) domain: *mut ibv_pd,
    pub(super) source: Option<Address>,
    pub(super) peer: Address,
}

/// What addresses a datagram by hand.
pub(super) enum Path {
    Lid(u16),
    Roce {
        gid_index: u8,
        destination: [u8; 16],
    },
}

impl Device {
    pub fn open(source: Option<Address>, peer: Address) -> Result<Rc<Self>> {
        let route = RdmaCm::resolve(source, peer, 0)?;
        let context = route.id().verbs;
        // SAFETY: An identifier whose address is resolved has an open context.
        let domain = created(unsafe { ibv_alloc_pd(context) }, "ibv_alloc_pd")?;
        Ok(Rc::new(Self {
            route,
            context,
            domain,
            source,
            peer,
        }))
    }

    fn description(&self) -> &ibv_device {
        // SAFETY: The context is open, and its device lives as long as it does.
        unsafe { &*(*self.context).device }
    }

    pub fn name(&self) -> String {
        // SAFETY: rdma-core terminates the name.
        let name = unsafe { CStr::from_ptr(self.description().name.as_ptr()) };
        name.to_string_lossy().into_owned()
    }

    pub fn port(&self) -> u8 {
        self.route.id().port_num
    }

    pub fn is_iwarp(&self) -> bool {
        self.description().transport_type == ibv_transport_type::IBV_TRANSPORT_IWARP
    }

    pub fn is_infiniband(&self) -> bool {
        matches!(self.peer, Address::Gid(_))
    }

    pub(super) fn path(&self) -> Result<Path> {
        const ROCE_V2: u32 = 2;
        if self.is_infiniband() {
            // SAFETY: A route that is resolved has a path record, which lives as long as it does.
            let lid = unsafe { (*self.route.id().route.path_rec).dlid };
            return Ok(Path::Lid(u16::from_be(lid)));
        }
        // SAFETY: The union has one member, and a GID is 16 bytes however it is viewed.
        let (source, destination) = unsafe {
            let addresses = &self.route.id().route.addr.addr.ibaddr;
            (addresses.sgid.raw, addresses.dgid.raw)
        };
        // SAFETY: These are plain C structures, for which zero is a value.
        let (mut port, mut entry): (ibv_port_attr, ibv_gid_entry) = unsafe { mem::zeroed() };
        // SAFETY: The context is open and `port` can be written.
        let result = unsafe { ibv_query_port(self.context, self.port(), &mut port) };
        status(result, "ibv_query_port")?;

        (0..port.gid_tbl_len as u32)
            // SAFETY: As above, for `entry`; any 16 bytes are a GID.
            .find(|&index| unsafe {
                ibv_query_gid_ex(self.context, self.port().into(), index, &mut entry, 0) == 0
                    && entry.gid.raw == source
                    && entry.gid_type == ROCE_V2
            })
            .context("the source address has no RoCE v2 GID")?;
        Ok(Path::Roce {
            gid_index: entry.gid_index as u8,
            destination,
        })
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: Everything in the domain holds a reference to `self`, and so is gone.
        unsafe { ibv_dealloc_pd(self.domain) };
    }
}
