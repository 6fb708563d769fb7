// SPDX-License-Identifier: GPL-2.0

//! A configured port, and the RDMA ports that serve it.
//!
//! A port is configured by name, so it outlasts its device and can precede it. But a GID changes with
//! the MAC address or the subnet prefix. An RDMA port that has once been found to have the name
//! therefore goes on serving under it, until its device is removed.

use super::{
    adapter::Adapter,
    group::Label, //
};
use crate::{
    proto::Name,
    sys::lock::{
        new_lock,
        Mutex, //
    }, //
};
use kernel::prelude::*;

pub(crate) struct Port {
    pub(super) name: Name,
    pub(super) label: Label,
    /// The RDMA ports that have had the name, each after the ID of its adapter.
    bound: Mutex<KVec<(u64, u32)>>,
}

impl Port {
    pub(super) fn new(name: Name, label: Label) -> Result<Self> {
        let bound = new_lock!(KVec::new(), c"Port::bound")?;
        Ok(Self { name, label, bound })
    }

    /// Whether a port of `adapter` has this name, or had it when this was asked before.
    pub(super) fn is_served_by(&self, adapter: &Adapter, port: u32) -> bool {
        let has_name = adapter
            .gid(port)
            .is_some_and(|gid| self.name.names_port(gid));
        let mut bound = self.bound.lock();
        let was_bound = bound.contains(&(adapter.id, port));
        if has_name && !was_bound {
            // Without memory, the next call tries again.
            let _ = bound.push((adapter.id, port), GFP_KERNEL);
        }
        has_name || was_bound
    }

    /// Forgets an adapter that is going. No other will have its ID.
    pub(super) fn unbind(&self, adapter: &Adapter) {
        self.bound.lock().retain(|(id, _)| *id != adapter.id);
    }

    /// The ports of `adapter` that serve this one.
    pub(super) fn ports_on<'a>(&'a self, adapter: &'a Adapter) -> impl Iterator<Item = u32> + 'a {
        adapter
            .device
            .ports()
            .filter(|&port| self.is_served_by(adapter, port))
    }
}
