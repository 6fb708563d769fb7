// SPDX-License-Identifier: GPL-2.0

//! Listening for connection requests.

use super::{
    cm::{
        Answer,
        ConnectRequest,
        Id,
        Peer, //
    },
    device::Device,
    fault,
    internals, //
};
use crate::{
    bindings,
    compat::prelude::*,
    sys::namespace::{
        Namespace,
        NamespaceId, //
    }, //
};
use core::{
    net::{
        IpAddr,
        Ipv4Addr,
        Ipv6Addr, //
    },
    ptr,
    slice, //
};
use kernel::{
    error::{
        from_err_ptr,
        to_result, //
    },
    sync::{
        Arc,
        ArcBorrow, //
    }, //
};

const BACKLOG: c_int = 1024;

/// Decides on connection requests, in process context. It must not drop its own [`Listener`].
pub(crate) trait Acceptor: Send + Sync {
    fn request(self: ArcBorrow<'_, Self>, request: &mut ConnectRequest<'_>);
}

type Context = Arc<dyn Acceptor>;

/// Passes requests to an [`Acceptor`]. Dropping it waits for a call that is under way.
///
/// # Invariants
///
/// `self` owns `id`, whose context is `_acceptor`. An identifier of the IB CM is on `_device`.
pub(crate) struct Listener {
    id: Id,
    _acceptor: Pin<KBox<Context>>,
    _device: Option<Device>,
}

// SAFETY: The connection managers may be called from any thread.
unsafe impl Send for Listener {}

impl Listener {
    /// Listens through the IB CM, on all ports of `device`.
    pub(crate) fn on_service(device: &Device, service: u64, acceptor: Context) -> Result<Self> {
        let acceptor = KBox::pin(acceptor, GFP_KERNEL)?;
        let context = ptr::from_ref(&*acceptor).cast_mut().cast();
        fault::point()?;
        // SAFETY: The device and the context outlive the identifier, by the invariant.
        let id = from_err_ptr(unsafe {
            bindings::ib_create_cm_id(device.as_raw(), Some(Self::ib_event), context)
        })?;
        let this = Self {
            id: Id::Ib(id),
            _acceptor: acceptor,
            _device: Some(device.clone()),
        };
        fault::point()?;
        // SAFETY: The identifier is new.
        to_result(unsafe { bindings::ib_cm_listen(id, service.to_be()) })?;
        Ok(this)
    }

    /// Listens through the RDMA CM, on all IPv4 or all IPv6 addresses that `namespace` will have.
    ///
    /// WORKAROUND(iwarp-family): One listener cannot take both, because `iw_conn_req_handler()`
    /// refuses the IPv4 peers of an IPv6 listener.
    pub(crate) fn on_port(
        namespace: &Namespace,
        port: u16,
        ipv6: bool,
        acceptor: Context,
    ) -> Result<Self> {
        // The two kinds of address differ only in their family when they are wildcards.
        let mut address = bindings::sockaddr_in6 {
            sin6_family: if ipv6 {
                bindings::AF_INET6
            } else {
                bindings::AF_INET
            } as u16,
            sin6_port: port.to_be(),
            ..Default::default()
        };
        let acceptor = KBox::pin(acceptor, GFP_KERNEL)?;
        fault::point()?;
        // SAFETY: The context outlives the identifier, by the invariant. The identifier takes a
        // reference to the namespace, and the rest is static.
        let id = from_err_ptr(unsafe {
            bindings::__rdma_create_kernel_id(
                namespace.as_raw(),
                Some(Self::rdma_event),
                ptr::from_ref(&*acceptor).cast_mut().cast(),
                bindings::RDMA_PS_TCP,
                bindings::IB_QPT_RC,
                <crate::LocalModule as kernel::ModuleMetadata>::NAME.as_char_ptr(),
            )
        })?;
        let this = Self {
            id: Id::Rdma(id),
            _acceptor: acceptor,
            _device: None,
        };
        fault::point()?;
        // SAFETY: The identifier is new, and the address is long enough for either family.
        unsafe {
            to_result(bindings::rdma_set_afonly(id, 1))?;
            to_result(bindings::rdma_bind_addr(id, (&raw mut address).cast()))?;
            to_result(bindings::rdma_listen(id, BACKLOG))?;
        }
        Ok(this)
    }

    /// Returns what tells the connection manager whether to destroy the request's identifier.
    ///
    /// # Safety
    ///
    /// `context` is that of a listener which is passing on this request.
    unsafe fn decide(context: *mut c_void, mut request: ConnectRequest<'_>) -> c_int {
        // SAFETY: By the invariant this is the acceptor, and the listener waits for this call.
        unsafe { &*context.cast::<Context>() }
            .as_arc_borrow()
            .request(&mut request);
        request.reject(&[]);
        match request.answer {
            Answer::Accepted => 0,
            _ => EACCES.to_errno(),
        }
    }

    /// # Safety
    ///
    /// `event` is an event of `id`, which is a listener's or was made from it for a request.
    unsafe extern "C" fn ib_event(
        id: *mut bindings::ib_cm_id,
        event: *const bindings::ib_cm_event,
    ) -> c_int {
        // SAFETY: By the requirements. The event's type says which member of `param` is set, and
        // a request always has a primary path and this much private data.
        unsafe {
            match (*event).event {
                bindings::IB_CM_REQ_RECEIVED => {}
                // This too comes with a new identifier, which has to be destroyed.
                bindings::IB_CM_SIDR_REQ_RECEIVED => return ENOTSUPP.to_errno(),
                _ => return 0,
            }
            let details = &(*event).param.req_rcvd;
            if details.qp_type != bindings::IB_QPT_RC {
                return ENOTSUPP.to_errno();
            }
            let len = bindings::IB_CM_REQ_PRIVATE_DATA_SIZE as usize;
            let own_gid = internals::local_gid(details).map(Ipv6Addr::from);
            let on_roce = bindings::rdma_protocol_roce((*id).device, details.port.into());
            if on_roce && own_gid.is_none() {
                return EINVAL.to_errno();
            }
            let request = ConnectRequest {
                id: Id::Ib(id),
                local_address: own_gid.filter(|_| on_roce).map(|gid| gid.to_canonical()),
                namespace: None,
                device: (*id).device,
                port: details.port.into(),
                peer: Peer::Gid(u128::from_be_bytes((*details.primary_path).dgid.raw)),
                data: slice::from_raw_parts((*event).private_data.cast(), len),
                reads: details.initiator_depth,
                answer: Answer::None,
            };
            Self::decide((*id).context, request)
        }
    }

    /// # Safety
    ///
    /// `event` is an event of `id`, which is a listener's or was made from it for a request.
    unsafe extern "C" fn rdma_event(
        id: *mut bindings::rdma_cm_id,
        event: *mut bindings::rdma_cm_event,
    ) -> c_int {
        // SAFETY: By the requirements. A request's event has `conn` set, and its identifier has a
        // device, a port, both addresses, and a reference to its namespace.
        unsafe {
            if (*event).event != bindings::RDMA_CM_EVENT_CONNECT_REQUEST {
                return 0;
            }
            let details = &(*event).param.conn;
            // On the accepting side, the source address is our own.
            let ends = &(*id).route.addr;
            let (Some(own), Some(peer)) = (ip_address(&ends.src_addr), ip_address(&ends.dst_addr))
            else {
                return EINVAL.to_errno();
            };
            let request = ConnectRequest {
                id: Id::Rdma(id),
                local_address: Some(own),
                namespace: Some(NamespaceId::of(ends.dev_addr.net)),
                device: (*id).device,
                port: (*id).port_num,
                peer: Peer::Address(peer),
                data: match details.private_data.cast::<u8>() {
                    data if data.is_null() => &[],
                    data => slice::from_raw_parts(data, details.private_data_len.into()),
                },
                reads: details.initiator_depth,
                answer: Answer::None,
            };
            Self::decide((*id).context, request)
        }
    }
}

fn ip_address(storage: &bindings::__kernel_sockaddr_storage) -> Option<IpAddr> {
    let storage = ptr::from_ref(storage);
    // SAFETY: The storage is large and aligned enough for either kind, which are plain integers
    // that begin with the family.
    let (v4, v6) = unsafe {
        let v6 = &*storage.cast::<bindings::sockaddr_in6>();
        (
            &*storage.cast::<bindings::sockaddr_in>(),
            v6.sin6_addr.in6_u.u6_addr8,
        )
    };
    match v4.sin_family.into() {
        bindings::AF_INET => Some(Ipv4Addr::from_bits(u32::from_be(v4.sin_addr.s_addr)).into()),
        bindings::AF_INET6 => Some(Ipv6Addr::from(v6).to_canonical()),
        _ => None,
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // SAFETY: By the invariant the identifier is ours, and acceptors do not drop it.
        unsafe { self.id.destroy() };
    }
}
