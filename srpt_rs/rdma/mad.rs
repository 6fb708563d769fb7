// SPDX-License-Identifier: GPL-2.0

//! An agent that answers management datagrams on a port.

use super::{
    device::Device,
    fault, //
};
use crate::bindings;
use core::{
    ptr,
    slice, //
};
use kernel::{
    error::{
        from_err_ptr,
        to_result, //
    },
    prelude::*,
    sync::Arc, //
};

const MAD_LEN: usize = 256;
const HEADER_LEN: usize = 24;

/// Answers datagrams, in process context.
pub(crate) trait Responder: Send + Sync {
    fn respond(&self, port: u32, request: &[u8]) -> Option<[u8; MAD_LEN]>;
}

type Context = Arc<dyn Responder>;

/// Passes one class of datagrams to a [`Responder`]. Dropping it waits for calls under way.
///
/// # Invariants
///
/// `self` owns `raw`, which is registered on `port` of `device` with `_responder` as its context.
pub(crate) struct Agent {
    raw: *mut bindings::ib_mad_agent,
    port: u32,
    capabilities: u32,
    _responder: Pin<KBox<Context>>,
    device: Device,
}

// SAFETY: An agent may be unregistered from any thread.
unsafe impl Send for Agent {}

impl Agent {
    pub(crate) fn new(
        device: &Device,
        port: u32,
        (class, version): (u8, u8),
        methods: &[u8],
        responder: Context,
    ) -> Result<Self> {
        let mut request = bindings::ib_mad_reg_req {
            mgmt_class: class,
            mgmt_class_version: version,
            ..Default::default()
        };
        for &method in methods {
            let word = (u32::from(method) / c_ulong::BITS) as usize;
            *request.method_mask.get_mut(word).ok_or(EINVAL)? |= 1usize.wrapping_shl(method.into());
        }
        if !device.has_mads(port) {
            return Err(ENOTSUPP);
        }
        let responder = KBox::pin(responder, GFP_KERNEL)?;
        fault::point()?;
        // SAFETY: The device and the context outlive the agent, by the invariant.
        let raw = from_err_ptr(unsafe {
            bindings::ib_register_mad_agent(
                device.as_raw(),
                port,
                bindings::IB_QPT_GSI,
                &mut request,
                0,
                Some(Self::sent),
                Some(Self::received),
                ptr::from_ref(&*responder).cast_mut().cast(),
                0,
            )
        })?;
        Ok(Self {
            raw,
            port,
            capabilities: 0,
            _responder: responder,
            device: device.clone(),
        })
    }

    /// Has the port announce device management for as long as the agent exists.
    pub(crate) fn advertise_device_management(&mut self) -> Result {
        fault::point()?;
        self.change_capabilities(bindings::IB_PORT_DEVICE_MGMT_SUP, 0)?;
        self.capabilities = bindings::IB_PORT_DEVICE_MGMT_SUP;
        Ok(())
    }

    fn change_capabilities(&self, set: u32, clear: u32) -> Result {
        let mut change = bindings::ib_port_modify {
            set_port_cap_mask: set,
            clr_port_cap_mask: clear,
            init_type: 0,
        };
        // SAFETY: The device is live.
        to_result(unsafe {
            bindings::ib_modify_port(self.device.as_raw(), self.port, 0, &mut change)
        })
    }

    /// # Safety
    ///
    /// `received` is a datagram for an `Agent`'s `agent`, and is the caller's to give away.
    unsafe extern "C" fn received(
        agent: *mut bindings::ib_mad_agent,
        _: *mut bindings::ib_mad_send_buf,
        received: *mut bindings::ib_mad_recv_wc,
    ) {
        // SAFETY: By the requirements. The buffer holds a whole datagram, and is freed last.
        unsafe {
            let len = MAD_LEN.min((*received).mad_len as usize);
            let request = (*received).recv_buf.__bindgen_anon_1.mad.cast();
            let responder = &*(*agent).context.cast::<Context>();
            let port = (*agent).port_num.into();
            if let Some(response) = responder.respond(port, slice::from_raw_parts(request, len)) {
                // Datagrams may be lost, so the sender will ask again.
                let _ = Self::reply(agent, &*received, &response);
            }
            bindings::ib_free_recv_mad(received);
        }
    }

    /// # Safety
    ///
    /// `to` is a datagram that `agent` is being given.
    unsafe fn reply(
        agent: *mut bindings::ib_mad_agent,
        to: &bindings::ib_mad_recv_wc,
        response: &[u8; MAD_LEN],
    ) -> Result {
        // SAFETY: By the requirements. The new buffer has `MAD_LEN` bytes. It and the address
        // handle are freed either here or, once posted, by `sent`.
        unsafe {
            let (pd, port) = ((*(*agent).qp).pd, (*agent).port_num.into());
            let address = from_err_ptr(bindings::ib_create_ah_from_wc(
                pd,
                to.wc,
                to.recv_buf.grh,
                port,
            ))?;
            let buffer = from_err_ptr(bindings::ib_create_send_mad(
                agent,
                (*to.wc).src_qp,
                (*to.wc).pkey_index,
                0,
                HEADER_LEN as c_int,
                (MAD_LEN - HEADER_LEN) as c_int,
                bindings::GFP_KERNEL,
                bindings::IB_MGMT_BASE_VERSION as u8,
            ))
            .inspect_err(|_| {
                bindings::rdma_destroy_ah(address, bindings::RDMA_DESTROY_AH_SLEEPABLE)
            })?;
            (*buffer).ah = address;
            (*buffer).mad.cast::<[u8; MAD_LEN]>().write(*response);
            to_result(bindings::ib_post_send_mad(buffer, ptr::null_mut()))
                .inspect_err(|_| Self::free(buffer))
        }
    }

    /// # Safety
    ///
    /// `completion` is that of a buffer which `reply` posted.
    unsafe extern "C" fn sent(
        _: *mut bindings::ib_mad_agent,
        completion: *mut bindings::ib_mad_send_wc,
    ) {
        // SAFETY: By the requirements, and the completion gives the buffer back.
        unsafe { Self::free((*completion).send_buf) }
    }

    /// # Safety
    ///
    /// The caller owns `buffer` and its address handle, and may sleep.
    unsafe fn free(buffer: *mut bindings::ib_mad_send_buf) {
        // SAFETY: By the requirements.
        unsafe {
            bindings::rdma_destroy_ah((*buffer).ah, bindings::RDMA_DESTROY_AH_SLEEPABLE);
            bindings::ib_free_send_mad(buffer);
        }
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if self.capabilities != 0 {
            // This fails only if the device is already unreachable.
            let _ = self.change_capabilities(0, self.capabilities);
        }
        // SAFETY: By the invariant the agent is ours. This waits for its handlers and its sends.
        unsafe { bindings::ib_unregister_mad_agent(self.raw) };
    }
}
