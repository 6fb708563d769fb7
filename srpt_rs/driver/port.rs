// SPDX-License-Identifier: GPL-2.0

//! A configured port, and the RDMA ports that serve it.
//!
//! A port is configured by name, so it outlasts its device and can precede it. But a GID changes with
//! the MAC address or the subnet prefix. An RDMA port that has once been found to have the name
//! therefore goes on serving under it, until its device is removed.

use super::{
    adapter::{
        Adapter,
        Presence, //
    },
    group::Label, //
};
use crate::proto::name::Name;
use kernel::{
    prelude::*,
    sync::{
        new_mutex,
        Mutex, //
    }, //
};

pub(crate) struct Port {
    pub(super) name: Name,
    pub(super) label: Label,
    /// The RDMA ports that have had the name. Nothing else is locked while this is.
    bound: Pin<KBox<Mutex<KVec<(Presence, u32)>>>>,
}

impl Port {
    pub(super) fn new(name: Name, label: Label) -> Result<Self> {
        let bound = KBox::pin_init(new_mutex!(KVec::new(), "Port::bound"), GFP_KERNEL)?;
        Ok(Self { name, label, bound })
    }

    /// Whether a port of `adapter` has this name, or had it when this was asked before.
    pub(super) fn is_served_by(&self, adapter: &Adapter, port: u32) -> bool {
        let has_name = (adapter.gid(port)).is_some_and(|gid| self.name.names_port(gid));
        let mut bound = self.bound.lock();
        bound.retain(|(presence, _)| presence.lasts());
        let was_bound = (bound.iter()).any(|(other, n)| other.is(&adapter.presence) && *n == port);
        if has_name && !was_bound {
            // Without memory, the next call tries again.
            let _ = bound.push((adapter.presence.clone(), port), GFP_KERNEL);
        }
        has_name || was_bound
    }

    /// The ports of `adapter` that serve this one.
    pub(super) fn ports_on<'a>(&'a self, adapter: &'a Adapter) -> impl Iterator<Item = u32> + 'a {
        (adapter.device.ports()).filter(|&port| self.is_served_by(adapter, port))
    }
}
