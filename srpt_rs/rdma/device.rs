// SPDX-License-Identifier: GPL-2.0

//! An RDMA device, its ports, and the protection domain that a client has on it.

use super::{
    dma::Dma,
    fault,
    internals, //
};
use crate::{
    bindings,
    compat::AtomicFlag,
    sys::numa::Node, //
};
use core::{
    net::{
        IpAddr,
        Ipv4Addr,
        Ipv6Addr, //
    },
    num::NonZero,
    ops::RangeInclusive, //
};
use kernel::{
    error::to_result,
    page::PAGE_SIZE,
    prelude::*,
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        Arc,
        Completion, //
    }, //
};

/// Every device can register pages of this size, but not all can register the kernel's.
const LEAST_PAGE_LEN: u32 = 4096;

/// A reference to a device. Dropping one is allowed in any context.
#[derive(Clone)]
pub(crate) struct Device(Arc<Inner>);

/// # Invariants
///
/// `raw` is a device that has been added to a client, and `pd` is a protection domain on it.
/// Both stay until `users.released` is completed.
struct Inner {
    raw: *mut bindings::ib_device,
    pd: *mut bindings::ib_pd,
    dma: Dma,
    max_message_len: u32,
    /// How many completion queues have been given a vector.
    queues: Atomic<u32>,
    /// Whether it has ever reported that a queue pair took its last shared receive buffer.
    reports_last_receive: AtomicFlag,
    users: Arc<Users>,
}

/// What the removal of a device has to know of those who used its protection domain.
#[pin_data]
pub(super) struct Users {
    /// No [`Device`] is left.
    #[pin]
    pub(super) released: Completion,
    /// Something in the domain could not be destroyed.
    pub(super) left_objects: AtomicFlag,
}

impl Users {
    pub(super) fn new() -> Result<Arc<Self>> {
        let init = pin_init!(Self {
            released <- Completion::new(),
            left_objects: AtomicFlag::new(false),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }
}

// SAFETY: Verbs may be called from any thread.
unsafe impl Send for Inner {}
// SAFETY: The fields are atomic or never change, and the verbs on a device or domain do their own locking.
unsafe impl Sync for Inner {}

impl Drop for Inner {
    fn drop(&mut self) {
        self.users.released.complete_all();
    }
}

/// The kind of network that a port is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transport {
    InfiniBand,
    Roce,
    Iwarp,
}

/// What a device can do.
pub(crate) struct Limits {
    pub(crate) send_depth: u32,
    pub(crate) receive_depth: u32,
    pub(crate) completions: u32,
    pub(crate) shared_receives: u32,
    pub(super) write_sges: u32,
    pub(super) read_sges: u32,
    pub(super) quick_read_sges: Option<NonZero<u32>>,
    pub(super) sge_len: u32,
    pub(super) reads: u32,
    pub(super) region_pages: u32,
    pub(super) region_page_len: u32,
    /// How many runs of memory one region is made of at most.
    pub(super) region_runs: u32,
}

/// What a device says it is.
pub(crate) struct Identity {
    pub(crate) node_guid: u64,
    pub(crate) vendor: u32,
    pub(crate) part: u32,
    pub(crate) version: u32,
}

impl Device {
    /// # Safety
    ///
    /// `pd` is a protection domain on `raw`, and both stay until `users.released` is completed.
    pub(super) unsafe fn new(
        raw: *mut bindings::ib_device,
        pd: *mut bindings::ib_pd,
        users: Arc<Users>,
    ) -> Result<Self> {
        let mut inner = Inner {
            raw,
            pd,
            // SAFETY: By the requirements the device is live, and it outlasts `inner`.
            dma: unsafe { Dma::of(raw) },
            max_message_len: u32::MAX,
            queues: Atomic::new(0),
            reports_last_receive: AtomicFlag::new(false),
            users,
        };
        // This is not left to each login, because on Ethernet it takes the RTNL lock and may log.
        // SAFETY: By the requirements the device is live.
        for port in unsafe { bindings::rdma_start_port(raw)..=bindings::rdma_end_port(raw) } {
            let mut attributes = bindings::ib_port_attr::default();
            fault::point()?;
            // SAFETY: The device is live, and has this port.
            to_result(unsafe { bindings::ib_query_port(raw, port, &mut attributes) })?;
            // A driver that leaves the field alone states no limit.
            if attributes.max_msg_sz != 0 {
                inner.max_message_len = inner.max_message_len.min(attributes.max_msg_sz);
            }
        }
        Ok(Self(Arc::new(inner, GFP_KERNEL)?))
    }

    pub(super) fn as_raw(&self) -> *mut bindings::ib_device {
        self.0.raw
    }

    pub(super) fn pd(&self) -> *mut bindings::ib_pd {
        self.0.pd
    }

    pub(crate) fn dma(&self) -> &Dma {
        &self.0.dma
    }

    pub(crate) fn node(&self) -> Node {
        // SAFETY: By the invariant the device is live, and a device's node is possible or is none.
        unsafe { Node::new(bindings::ibdev_to_node(self.0.raw)) }
    }

    /// The interrupt vector for the next completion queue.
    ///
    /// Drivers give their first vectors to the CPUs of the device's node, so queues take turns
    /// among those.
    pub(super) fn next_vector(&self) -> c_int {
        // SAFETY: By the invariant the device is live, and the number is set before it is added.
        let (vectors, cpus) = unsafe {
            (
                (*self.0.raw).num_comp_vectors as u32,
                bindings::num_online_cpus(),
            )
        };
        let near = vectors.min(self.node().cpus().unwrap_or(cpus));
        let turn = self.0.queues.fetch_add(1, Relaxed).wrapping_add(1);
        turn.checked_rem(near).unwrap_or(0) as c_int
    }

    /// Keeps the domain, and this module with its event handlers, for an object that is leaked.
    pub(super) fn note_leaked_object(&self) {
        self.0.users.left_objects.store(true, Relaxed);
        // SAFETY: The module is live, since this is its code.
        unsafe { bindings::pin_module() };
    }

    pub(super) fn reports_last_receive(&self) -> bool {
        self.0.reports_last_receive.load(Relaxed)
    }

    pub(super) fn note_last_receive(&self) {
        self.0.reports_last_receive.store(true, Relaxed);
    }

    /// The key for all DMA-mapped memory. It allows no remote access.
    pub(super) fn local_key(&self) -> u32 {
        // SAFETY: By the invariant the domain is live, and the key is set when it is made.
        unsafe { (*self.0.pd).local_dma_lkey }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    fn attributes(&self) -> &bindings::ib_device_attr {
        // SAFETY: By the invariant the device is live. Its attributes are set before it is added.
        unsafe { &(*self.0.raw).attrs }
    }

    pub(super) fn driver(&self) -> bindings::rdma_driver_id {
        // SAFETY: By the invariant the device is live.
        unsafe { internals::driver_of(self.0.raw) }
    }

    // Most of these fields are signed before Linux 7.3.
    #[allow(clippy::unnecessary_cast)]
    pub(crate) fn limits(&self) -> Limits {
        let attributes = self.attributes();
        let mut limits = Limits {
            send_depth: attributes.max_qp_wr as u32,
            receive_depth: attributes.max_qp_wr as u32,
            completions: attributes.max_cqe as u32,
            shared_receives: match self.driver() {
                // WORKAROUND(irdma-srq): `irdma_uk_cq_poll_cmpl()` takes the identifier of a shared
                // receive for a pointer to its queue pair.
                bindings::RDMA_DRIVER_IRDMA => 0,
                // WORKAROUND(srq-limit): `bnxt_re_create_srq()` refuses the size that it states.
                _ => (attributes.max_srq_wr as u32).saturating_sub(1),
            },
            write_sges: attributes.max_send_sge as u32,
            read_sges: attributes.max_sge_rd as u32,
            quick_read_sges: NonZero::new(attributes.max_sgl_rd),
            // SAFETY: By the invariant the device is live.
            sge_len: unsafe { bindings::ib_dma_max_seg_size(self.0.raw) },
            reads: attributes.max_qp_init_rd_atom as u32,
            region_pages: attributes.max_fast_reg_page_list_len,
            region_page_len: match attributes.page_size_cap & PAGE_SIZE as u64 {
                0 => LEAST_PAGE_LEN,
                _ => PAGE_SIZE as u32,
            },
            region_runs: u32::MAX,
        };
        fault::lower(&mut limits);
        limits
    }

    /// The most RDMA reads that a connection has outstanding.
    pub(crate) fn read_depth(&self) -> u8 {
        self.limits().reads.try_into().unwrap_or(u8::MAX)
    }

    pub(crate) fn identity(&self) -> Identity {
        let attributes = self.attributes();
        Identity {
            // SAFETY: By the invariant the device is live.
            node_guid: u64::from_be(unsafe { (*self.0.raw).node_guid }),
            vendor: attributes.vendor_id,
            part: attributes.vendor_part_id,
            version: attributes.hw_ver,
        }
    }

    /// The name as it is now; a device can be renamed at any time.
    pub(crate) fn name(&self) -> Name {
        // SAFETY: By the invariant the device is live.
        unsafe { Name::of(self.0.raw) }
    }

    pub(crate) fn ports(&self) -> RangeInclusive<u32> {
        // SAFETY: By the invariant the device is live.
        unsafe { bindings::rdma_start_port(self.0.raw)..=bindings::rdma_end_port(self.0.raw) }
    }

    /// Asks one of the IB core's predicates about a port, if there is such a port.
    fn port_has(
        &self,
        port: u32,
        test: unsafe extern "C" fn(*const bindings::ib_device, u32) -> bool,
    ) -> bool {
        // SAFETY: The callers' predicates need only a live device and one of its ports.
        self.ports().contains(&port) && unsafe { test(self.0.raw, port) }
    }

    pub(crate) fn transport(&self, port: u32) -> Transport {
        if self.port_has(port, bindings::rdma_protocol_iwarp) {
            Transport::Iwarp
        } else if self.port_has(port, bindings::rdma_protocol_roce) {
            Transport::Roce
        } else {
            Transport::InfiniBand
        }
    }

    pub(crate) fn has_ib_cm(&self, port: u32) -> bool {
        self.port_has(port, bindings::rdma_cap_ib_cm)
    }

    pub(crate) fn has_mads(&self, port: u32) -> bool {
        self.port_has(port, bindings::rdma_cap_ib_mad)
    }

    /// The most bytes in one message, on any of the ports.
    pub(super) fn max_message_len(&self) -> u32 {
        self.0.max_message_len
    }

    /// The entries of a port's partition table, of which those that are unused are zero or 8000h.
    pub(crate) fn partition_keys(&self, port: u32) -> impl Iterator<Item = u16> + '_ {
        (0..=u16::MAX).map_while(move |index| {
            let mut key = 0;
            // SAFETY: The device is live, and the call checks the port and the index.
            let status =
                unsafe { bindings::ib_get_cached_pkey(self.0.raw, port, index.into(), &mut key) };
            (status == 0).then_some(key)
        })
    }

    /// An entry of a port's GID table.
    pub(crate) fn gid(&self, port: u32, index: u8) -> Option<u128> {
        let mut gid = bindings::ib_gid::default();
        // SAFETY: The device is live, the call checks the port and the index, and any bytes are
        // valid in `raw`.
        unsafe {
            (bindings::rdma_query_gid(self.0.raw, port, index.into(), &mut gid) == 0)
                .then(|| u128::from_be_bytes(gid.raw))
        }
    }

    /// Calls `each` with the addresses under which the RDMA CM reaches an Ethernet port.
    ///
    /// That is all routable ones on RoCE, and the primary IPv4 address on iWARP.
    pub(crate) fn addresses(&self, port: u32, mut each: impl FnMut(IpAddr)) {
        match self.transport(port) {
            Transport::InfiniBand => {}
            Transport::Roce => {
                let gids = || (0..=u8::MAX).filter_map(|index| self.gid(port, index));
                for (seen, gid) in gids().enumerate() {
                    // Each version of RoCE has an entry of its own for the same address.
                    let address = Ipv6Addr::from_bits(gid);
                    if !address.is_unicast_link_local() && !gids().take(seen).any(|g| g == gid) {
                        each(address.to_canonical());
                    }
                }
            }
            Transport::Iwarp => {
                // SAFETY: The device is live. The network device comes with a reference, which
                // is dropped after its last use.
                let address = unsafe {
                    let netdev = bindings::ib_device_get_netdev(self.0.raw, port);
                    if netdev.is_null() {
                        return;
                    }
                    let address = bindings::inet_select_addr(netdev, 0, 0);
                    bindings::dev_put(netdev);
                    address
                };
                if address != 0 {
                    each(Ipv4Addr::from_bits(u32::from_be(address)).into());
                }
            }
        }
    }
}

/// A copy of a device's name.
pub(crate) struct Name([u8; 64]);

impl Name {
    /// # Safety
    ///
    /// `device` is live.
    pub(super) unsafe fn of(device: *mut bindings::ib_device) -> Self {
        // SAFETY: By the requirements. A concurrent rename can only garble the bytes, of which any
        // values are valid.
        Self(unsafe { (&raw const (*device).name).read_volatile() })
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}
