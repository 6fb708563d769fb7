// SPDX-License-Identifier: GPL-2.0

//! Registration with the IB core, which reports devices as they come and go.

use super::{
    device::{
        Device,
        Name,
        Users, //
    },
    fault, //
};
use crate::{
    base::Escaped,
    bindings,
    compat::prelude::*,
    sys::{
        global::{
            GlobalBox,
            GlobalPtr, //
        },
        log::log, //
    }, //
};
use kernel::{
    error::{
        from_err_ptr,
        from_result,
        to_result, //
    },
    sync::{
        atomic::Relaxed,
        Arc, //
    },
    types::Opaque, //
};

/// Where the IB core's callbacks, which carry no context, find the module's one client.
static HOOK: GlobalPtr = GlobalPtr::new();

/// A user of RDMA devices.
pub(crate) trait Client: Send + Sync + Sized + 'static {
    const NAME: &'static CStr;

    /// What the client keeps for each device.
    type Attachment: Send;

    /// A device has appeared. After an error it is ignored.
    fn attach(this: &Arc<Self>, device: Device) -> Result<Self::Attachment>;

    /// A device is going. Its removal waits until every [`Device`] for it has been dropped.
    fn detach(&self, attachment: Self::Attachment);
}

struct Hook<C> {
    client: Arc<C>,
    raw: Opaque<bindings::ib_client>,
}

// SAFETY: `raw` is used only by the IB core, under its own locks.
unsafe impl<C: Client> Send for Hook<C> {}
// SAFETY: As for `Send`.
unsafe impl<C: Client> Sync for Hook<C> {}

/// A registered [`Client`]. Dropping it detaches every device.
///
/// # Invariants
///
/// The hook's `raw` is registered with the IB core.
pub(crate) struct Registration<C: Client>(GlobalBox<Hook<C>>);

/// A protection domain that waits for its users before it is freed.
///
/// # Invariants
///
/// `pd` is a protection domain that `self` owns, and `users.released` is or will be completed when
/// no [`Device`] refers to it.
struct Domain {
    pd: *mut bindings::ib_pd,
    users: Arc<Users>,
}

impl Drop for Domain {
    fn drop(&mut self) {
        self.users.released.wait_for_completion();
        if !self.users.left_objects.load(Relaxed) {
            // SAFETY: By the invariant the domain is ours, and all that was made in it is gone.
            unsafe { bindings::ib_dealloc_pd(self.pd) };
        }
    }
}

/// The IB core's client data for one device.
struct Attached<C: Client> {
    attachment: C::Attachment,
    domain: Domain,
}

impl<C: Client> Registration<C> {
    /// Registers `client`, and attaches the devices that exist.
    pub(crate) fn new(client: Arc<C>) -> Result<Self> {
        let raw = Opaque::new(bindings::ib_client {
            name: C::NAME.as_char_ptr(),
            add: Some(Self::add),
            remove: Some(Self::remove),
            ..Default::default()
        });
        let hook = HOOK.hold(Hook { client, raw })?;
        // SAFETY: `raw` is on the heap, and stays there until it has been unregistered.
        to_result(unsafe { bindings::ib_register_client(hook.raw.get()) })?;
        Ok(Self(hook))
    }

    /// # Safety
    ///
    /// The IB core is adding `raw` to the client of a `Registration<C>`.
    unsafe extern "C" fn add(raw: *mut bindings::ib_device) -> c_int {
        let add = || {
            // SAFETY: The hook is held from before registering until after unregistering.
            let hook = unsafe { HOOK.get::<Hook<C>>() };
            let slot = KBox::new_uninit(GFP_KERNEL)?;
            let users = Users::new()?;
            fault::point()?;
            let name = C::NAME.as_char_ptr();
            // SAFETY: The device is being added. With no flags, no key allows remote access.
            let pd = from_err_ptr(unsafe { bindings::__ib_alloc_pd(raw, 0, name) })?;
            // INVARIANT: `Device::new` completes `released` if it fails, too.
            let domain = Domain {
                pd,
                users: users.clone(),
            };
            // SAFETY: `domain` waits for `released`, and is dropped either on an error here or in
            // `remove`; the device cannot go before that returns.
            let device = unsafe { Device::new(raw, pd, users) }?;
            let attachment = C::attach(&hook.client, device)?;
            let attached = KBox::into_raw(slot.write(Attached::<C> { attachment, domain }));
            // SAFETY: This is allowed while the device is being added.
            unsafe { bindings::ib_set_client_data(raw, hook.raw.get(), attached.cast()) };
            Ok(0)
        };
        // The IB core says nothing of a client that fails.
        from_result(|| {
            add().inspect_err(|error: &Error| {
                // SAFETY: The device is being added, and so is live.
                let name = unsafe { Name::of(raw) };
                log!(
                    pr_err,
                    "{}: cannot use this device: {error:?}",
                    Escaped(name.as_bytes())
                );
            })
        })
    }

    /// # Safety
    ///
    /// `data` is what a successful `add` stored, and is passed here once.
    unsafe extern "C" fn remove(_: *mut bindings::ib_device, data: *mut c_void) {
        // SAFETY: By the requirements, and the hook is held until after unregistering.
        let (hook, attached) = unsafe { (HOOK.get::<Hook<C>>(), KBox::from_raw(data.cast())) };
        let Attached::<C> { attachment, domain } = KBox::into_inner(attached);
        hook.client.detach(attachment);
        drop(domain);
    }
}

impl<C: Client> Drop for Registration<C> {
    fn drop(&mut self) {
        // SAFETY: By the invariant the client is registered. This waits for its callbacks.
        unsafe { bindings::ib_unregister_client(self.0.raw.get()) };
    }
}
