// SPDX-License-Identifier: GPL-2.0

//! Accepted connections, their events and their end, the same for the IB CM and the RDMA CM.

use super::{
    cm::Id,
    device::Device, //
};
use crate::bindings;
use core::ptr;
use kernel::{
    prelude::*,
    sync::{
        new_mutex,
        Arc,
        Mutex, //
    },
    time::Delta, //
};

/// For how long requests come before the last message of the handshake counts as lost.
const UNCONFIRMED_SECONDS: u8 = 3;

/// What can become of an accepted connection.
#[derive(Clone, Copy)]
pub(crate) enum ConnectionEvent {
    Established,
    Disconnected,
    Rejected,
    Unreachable,
    DeviceRemoved,
}

/// The callback of a [`Connection`], run in process context. It must not drop that connection.
pub(crate) trait ConnectionHandler: Send + Sync {
    fn event(&self, event: ConnectionEvent);
}

pub(super) type Handler = Arc<dyn ConnectionHandler>;

struct Listening {
    handler: Option<Handler>,
    /// Whether the last event was that the connection is established.
    established: bool,
}

/// What the event handler of a connection's identifier needs.
#[pin_data]
pub(super) struct Context {
    #[pin]
    listening: Mutex<Listening>,
}

impl Context {
    pub(super) fn new(handler: Handler) -> Result<Pin<KBox<Self>>> {
        let listening = Listening {
            handler: Some(handler),
            established: false,
        };
        let init = pin_init!(Self { listening <- new_mutex!(listening, "Context::listening") });
        KBox::pin_init(init, GFP_KERNEL)
    }
}

/// An accepted connection. Dropping it disconnects, sleeps, and ends all calls to its handler.
///
/// # Invariants
///
/// `self` owns `id`, whose context is `context` and which is on `device`.
pub(crate) struct Connection {
    id: Id,
    context: Pin<KBox<Context>>,
    device: Device,
    /// This is `None` on iWARP, where TCP repeats what is lost.
    ack_timeout: Option<Delta>,
    /// How often [`Connection::note_traffic`] has been called.
    unconfirmed_seconds: u8,
    disconnected: bool,
}

/// What is left of a connection that has been disconnected. It may outlive the queue pair.
pub(crate) enum Remains {
    /// The peer has yet to answer the request to disconnect.
    Request(Disconnection),
    /// The connection manager may still be repeating its reply to the request to connect. Dropping
    /// this waits until it has given up, which takes over a minute.
    Reply(Connection),
}

// SAFETY: The connection managers may be called from any thread.
unsafe impl Send for Connection {}

impl Connection {
    /// # Safety
    ///
    /// The arguments satisfy the invariant.
    pub(super) unsafe fn new(
        id: Id,
        context: Pin<KBox<Context>>,
        device: Device,
        ack_timeout: Option<Delta>,
    ) -> Self {
        Self {
            id,
            context,
            device,
            ack_timeout,
            unconfirmed_seconds: 0,
            disconnected: false,
        }
    }

    /// How long the device waits before it sends a lost message again.
    pub(crate) fn ack_timeout(&self) -> Delta {
        self.ack_timeout.unwrap_or(Delta::ZERO)
    }

    /// Disconnects, and ends all calls to the handler. Sleeps.
    pub(crate) fn disconnect(mut self) -> Option<Remains> {
        let mut listening = self.context.listening.lock();
        let (handler, was_established) = (listening.handler.take(), listening.established);
        drop(listening);
        drop(handler);
        self.send_disconnect();
        // iWARP repeats no message.
        self.ack_timeout?;
        if was_established {
            let request = Disconnection(self);
            return (!request.has_ended()).then_some(Remains::Request(request));
        }
        // A connection that was not yet established has sent no request, and if it has become
        // established since, dropping it sends one.
        (self.unconfirmed_seconds >= UNCONFIRMED_SECONDS).then_some(Remains::Reply(self))
    }

    fn send_disconnect(&mut self) {
        if core::mem::replace(&mut self.disconnected, true) {
            return;
        }
        // SAFETY: By the invariant the identifier is live. Each of the messages is refused in the
        // states where it is not due.
        unsafe {
            match self.id {
                Id::Ib(id) => {
                    if bindings::ib_send_cm_dreq(id, ptr::null(), 0) != 0 {
                        bindings::ib_send_cm_drep(id, ptr::null(), 0);
                    }
                }
                Id::Rdma(id) => _ = bindings::rdma_disconnect(id),
            }
        }
    }

    /// Tells the connection manager that a message has come, in case its own last one was lost.
    /// Call it once a second until the connection is established.
    pub(crate) fn note_traffic(&mut self) {
        // WORKAROUND(cm-notify): If the connection ends before the IB CM has acted on the notice,
        // nothing cancels its reply. A message that is only late is therefore given time.
        self.unconfirmed_seconds = self.unconfirmed_seconds.saturating_add(1);
        if self.unconfirmed_seconds < UNCONFIRMED_SECONDS {
            return;
        }
        let event = bindings::IB_EVENT_COMM_EST;
        // SAFETY: By the invariant the identifier is live. An error means that it knows already.
        unsafe {
            match self.id {
                Id::Ib(id) => bindings::ib_cm_notify(id, event),
                Id::Rdma(id) => bindings::rdma_notify(id, event),
            }
        };
    }

    /// # Safety
    ///
    /// `context` is that of a connection's identifier, and this is its event handler.
    unsafe fn report(context: *mut c_void, event: ConnectionEvent) -> c_int {
        // SAFETY: By the invariant this is the context, which outlives the identifier.
        let mut listening = unsafe { &*context.cast::<Context>() }.listening.lock();
        listening.established = matches!(event, ConnectionEvent::Established);
        if let Some(handler) = &listening.handler {
            handler.event(event);
        }
        // Anything else would have the connection manager destroy the identifier.
        0
    }

    /// # Safety
    ///
    /// `event` is an event of `id`, which belongs to a `Connection`.
    pub(super) unsafe extern "C" fn ib_event(
        id: *mut bindings::ib_cm_id,
        event: *const bindings::ib_cm_event,
    ) -> c_int {
        // SAFETY: By the requirements.
        let event = match unsafe { (*event).event } {
            bindings::IB_CM_RTU_RECEIVED | bindings::IB_CM_USER_ESTABLISHED => {
                ConnectionEvent::Established
            }
            bindings::IB_CM_DREQ_RECEIVED
            | bindings::IB_CM_DREP_RECEIVED
            | bindings::IB_CM_DREQ_ERROR
            | bindings::IB_CM_TIMEWAIT_EXIT => ConnectionEvent::Disconnected,
            bindings::IB_CM_REJ_RECEIVED => ConnectionEvent::Rejected,
            bindings::IB_CM_REP_ERROR => ConnectionEvent::Unreachable,
            // An MRA only extends a timeout, and the IB CM has no way to answer an offer of an
            // alternate path. The remaining events are for the active side.
            _ => return 0,
        };
        // SAFETY: By the requirements.
        unsafe { Self::report((*id).context, event) }
    }

    /// # Safety
    ///
    /// `event` is an event of `id`, which belongs to a `Connection`.
    pub(super) unsafe extern "C" fn rdma_event(
        id: *mut bindings::rdma_cm_id,
        event: *mut bindings::rdma_cm_event,
    ) -> c_int {
        // SAFETY: By the requirements.
        let event = match unsafe { (*event).event } {
            bindings::RDMA_CM_EVENT_ESTABLISHED => ConnectionEvent::Established,
            bindings::RDMA_CM_EVENT_DISCONNECTED | bindings::RDMA_CM_EVENT_TIMEWAIT_EXIT => {
                ConnectionEvent::Disconnected
            }
            bindings::RDMA_CM_EVENT_REJECTED => ConnectionEvent::Rejected,
            bindings::RDMA_CM_EVENT_UNREACHABLE | bindings::RDMA_CM_EVENT_CONNECT_ERROR => {
                ConnectionEvent::Unreachable
            }
            bindings::RDMA_CM_EVENT_DEVICE_REMOVAL => ConnectionEvent::DeviceRemoved,
            // A connection may well outlive a bond's failover, which is reported as a change of
            // address. If it does not, its queue pair fails.
            _ => return 0,
        };
        // SAFETY: By the requirements.
        unsafe { Self::report((*id).context, event) }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.send_disconnect();
        // SAFETY: By the invariant the identifier is ours, and handlers do not drop it.
        unsafe { self.id.destroy() };
    }
}

/// A request to disconnect, which the connection manager repeats until this is dropped. That sleeps.
pub(crate) struct Disconnection(Connection);

impl Disconnection {
    /// Whether the peer has answered, or the connection manager has given up.
    pub(crate) fn has_ended(&self) -> bool {
        !self.0.context.listening.lock().established
    }

    pub(crate) fn is_on(&self, device: &Device) -> bool {
        self.0.device.is(device)
    }
}
