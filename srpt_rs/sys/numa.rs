// SPDX-License-Identifier: GPL-2.0

//! NUMA nodes.

use crate::bindings;
use kernel::prelude::*;

/// A NUMA node that has CPUs, or else no node in particular.
///
/// # Invariants
///
/// The number is that of a possible node, or is `NUMA_NO_NODE`.
#[derive(Clone, Copy)]
pub(crate) struct Node(c_int);

impl Node {
    pub(crate) const ANY: Self = Self(kernel::bindings::NUMA_NO_NODE);

    /// # Safety
    ///
    /// `number` is that of a possible node, or is `NUMA_NO_NODE`.
    pub(crate) unsafe fn new(number: c_int) -> Self {
        Some(Self(number))
            .filter(|node| node.cpus().is_some())
            .unwrap_or(Self::ANY)
    }

    pub(super) fn as_raw(self) -> c_int {
        self.0
    }

    /// The flag that keeps an allocation on the node, if it is one.
    pub(super) fn only(self) -> bindings::gfp_t {
        if self.0 >= 0 {
            bindings::GFP_THISNODE
        } else {
            0
        }
    }

    /// How many CPUs it has, if it is a node and has any.
    pub(crate) fn cpus(self) -> Option<u32> {
        // SAFETY: By the invariant, a number that is not negative is that of a possible node.
        let count = (self.0 >= 0).then(|| unsafe { bindings::nr_cpus_node(self.0) });
        count.filter(|&count| count != 0)
    }
}
