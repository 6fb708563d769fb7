// SPDX-License-Identifier: GPL-2.0

//! Network namespaces.

use crate::bindings;
use core::fmt;

/// Tells a namespace from the others that exist. It is the inode number that `lsns` shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct NamespaceId(u32);

impl NamespaceId {
    /// # Safety
    ///
    /// `net` is live.
    pub(crate) unsafe fn of(net: *mut bindings::net) -> Self {
        // SAFETY: By the requirements.
        Self(unsafe { bindings::net_inode(net) })
    }
}

impl fmt::Display for NamespaceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A reference to a network namespace.
///
/// # Invariants
///
/// `self` holds a reference to the namespace.
pub(crate) struct Namespace(*mut bindings::net);

// SAFETY: Any thread may drop the reference.
unsafe impl Send for Namespace {}

impl Namespace {
    pub(crate) fn initial() -> Self {
        // SAFETY: This namespace is never freed.
        Self(unsafe { bindings::get_net(&raw mut bindings::init_net) })
    }

    /// That of the calling task, or the initial one if the task is exiting.
    pub(crate) fn current() -> Self {
        // SAFETY: Only a task itself changes its namespaces, so it holds this one throughout.
        unsafe {
            match bindings::current_nsproxy() {
                proxy if proxy.is_null() => Self::initial(),
                proxy => Self(bindings::get_net((*proxy).net_ns)),
            }
        }
    }

    pub(crate) fn as_raw(&self) -> *mut bindings::net {
        self.0
    }

    pub(crate) fn id(&self) -> NamespaceId {
        // SAFETY: By the invariant.
        unsafe { NamespaceId::of(self.0) }
    }

    /// Whether no task is in it and no name or open file leads to it, so that only references like
    /// this one keep it from being freed.
    pub(crate) fn is_deleted(&self) -> bool {
        // SAFETY: By the invariant.
        !unsafe { bindings::net_is_active(self.0) }
    }
}

impl Clone for Namespace {
    fn clone(&self) -> Self {
        // SAFETY: By the invariant the namespace is live.
        Self(unsafe { bindings::get_net(self.0) })
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // SAFETY: By the invariant the reference is ours.
        unsafe { bindings::put_net(self.0) }
    }
}
