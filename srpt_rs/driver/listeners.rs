// SPDX-License-Identifier: GPL-2.0

//! Listening through the RDMA CM, in the initial network namespace and in any that asks for it.
//!
//! The listeners are on all addresses, and `login.rs` refuses those that are not chosen. One that
//! was bound to an address could not be made before that address exists, or follow it to a device.

use super::Driver;
use crate::{
    engine::Cause,
    parameters,
    rdma::Listener,
    sys::{
        self,
        log::log,
        namespace::Namespace, //
    }, //
};
use kernel::{
    prelude::*,
    sync::{
        atomic::Relaxed,
        Arc, //
    }, //
};

pub(super) struct ServedNamespace {
    _listeners: KVec<Listener>,
    pub(super) namespace: Namespace,
}

impl ServedNamespace {
    fn new(driver: &Arc<Driver>, namespace: Namespace, port: u16) -> Result<Self> {
        let mut listeners = KVec::new();
        for ipv6 in [false, true] {
            match Listener::on_port(&namespace, port, ipv6, driver.clone()) {
                Ok(listener) => listeners.push(listener, GFP_KERNEL)?,
                Err(error) if ipv6 && sys::is_unknown_family(error) => {}
                Err(error) => {
                    let id = namespace.id();
                    log!(
                        pr_err,
                        "cannot listen on RDMA CM port {port}: {error:?} (network namespace {id})"
                    );
                    return Err(error);
                }
            }
        }
        Ok(Self {
            _listeners: listeners,
            namespace,
        })
    }
}

/// The initial namespace comes first, unless the port is zero and there are none.
///
/// Dropping a listener waits for its logins, so a login must not use this.
pub(super) type Listeners = KVec<ServedNamespace>;

impl Driver {
    /// Listens on `port` in the caller's namespace, the initial one, and all that are served
    /// already; or nowhere, if `port` is zero.
    pub(super) fn listen(self: &Arc<Self>, port: u16) -> Result {
        let mut served = self.listeners.lock();
        let moves = served.is_empty() || u32::from(port) != parameters::RDMA_CM_PORT.get();
        if moves {
            let mut new = KVec::new();
            if port != 0 {
                new.push(
                    ServedNamespace::new(self, Namespace::initial(), port)?,
                    GFP_KERNEL,
                )?;
                for one in served.iter().skip(1) {
                    new.push(
                        ServedNamespace::new(self, one.namespace.clone(), port)?,
                        GFP_KERNEL,
                    )?;
                }
            }
            *served = new;
            parameters::RDMA_CM_PORT
                .atomic()
                .store(port.into(), Relaxed);
        }
        let (own, mut result) = (Namespace::current(), Ok(()));
        if port != 0 && !served.iter().any(|one| one.namespace.id() == own.id()) {
            result = ServedNamespace::new(self, own, port)
                .and_then(|one| Ok(served.push(one, GFP_KERNEL)?));
        }
        if served.len() > 1 {
            self.start_watchdog();
        }
        // A container can set the host's port even if the port cannot be had in its own namespace.
        result.or_else(|error| if moves { Ok(()) } else { Err(error) })
    }

    /// Lets go of the namespaces that have been deleted, and returns whether any is left that could be.
    ///
    /// There is no event to wait for, because a listener keeps its namespace from being torn down.
    pub(super) fn leave_deleted_namespaces(&self) -> bool {
        let mut served = self.listeners.lock();
        while let Some(place) = served.iter().position(|one| one.namespace.is_deleted()) {
            let Ok(one) = served.remove(place) else {
                break;
            };
            let namespace = one.namespace.clone();
            // After this no login is under way, so none can be missed below.
            drop(one);
            self.target.for_each_channel(|channel| {
                if channel.ends.namespace == Some(namespace.id()) {
                    channel.close(Cause::NamespaceDeleted);
                }
            });
            log!(
                pr_info,
                "network namespace {} was deleted, and is no longer served",
                namespace.id()
            );
        }
        served.len() > 1
    }
}
