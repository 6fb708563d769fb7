// SPDX-License-Identifier: GPL-2.0

//! Target ports and their port groups.

use super::{
    acl::{
        AclName,
        ListedAcl, //
    },
    fabric::{
        driver,
        AclRule,
        Fabric, //
    },
    internals,
    session::{
        Owner,
        Session, //
    }, //
};
use crate::{
    bindings,
    compat::{
        prelude::*,
        AtomicFlag, //
    }, //
};
use core::{
    ops::Deref,
    ptr, //
};
use kernel::{
    container_of,
    error::{
        from_err_ptr,
        to_result, //
    },
    str::CString,
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        new_condvar,
        new_mutex,
        Arc,
        ArcBorrow,
        CondVar,
        Mutex, //
    },
    task::Pid,
    types::Opaque, //
};

/// Zeroes a C structure where it is, since these are too large for the stack.
fn zeroed<T>() -> impl PinInit<Opaque<T>> {
    // SAFETY: `slot` is valid for writing a `T`.
    Opaque::ffi_init(|slot: *mut T| unsafe { slot.write_bytes(0, 1) })
}

/// A target port. The core holds a reference for as long as its directory in configfs exists.
#[pin_data]
pub(crate) struct Port<F: Fabric> {
    #[pin]
    raw: Opaque<bindings::se_wwn>,
    wwn: CString,
    data: F::Port,
}

// SAFETY: `raw` is used only by the core, and the rest is `Send` and `Sync`.
unsafe impl<F: Fabric> Send for Port<F> {}
// SAFETY: As for `Send`.
unsafe impl<F: Fabric> Sync for Port<F> {}

impl<F: Fabric> Deref for Port<F> {
    type Target = F::Port;

    fn deref(&self) -> &F::Port {
        &self.data
    }
}

impl<F: Fabric> Port<F> {
    /// # Safety
    ///
    /// Only the core calls this, with a C string.
    pub(super) unsafe extern "C" fn make(
        _: *mut bindings::target_fabric_configfs,
        _: *mut bindings::config_group,
        name: *const c_char,
    ) -> *mut bindings::se_wwn {
        // SAFETY: By the requirements.
        let (driver, name) = unsafe { (driver::<F>(), CStr::from_char_ptr(name)) };
        let port = driver.make_port(name.to_bytes()).and_then(|(data, wwn)| {
            Arc::pin_init(pin_init!(Self { raw <- zeroed(), wwn, data }), GFP_KERNEL)
        });
        // SAFETY: The pointer is to the new port, whose reference now belongs to the core.
        port.map_or_else(Error::to_ptr, |port| unsafe {
            (*Arc::into_raw(port)).raw.get()
        })
    }

    /// # Safety
    ///
    /// `raw` is a result of `make`.
    unsafe fn from_raw(raw: *mut bindings::se_wwn) -> *const Self {
        // SAFETY: By the requirements.
        unsafe { container_of!(Opaque::cast_from(raw), Self, raw) }
    }

    /// # Safety
    ///
    /// `raw` is a result of `make`, and the core gives up its reference.
    pub(super) unsafe extern "C" fn release(raw: *mut bindings::se_wwn) {
        // SAFETY: By the requirements.
        drop(unsafe { Arc::from_raw(Self::from_raw(raw)) });
    }
}

const NOBODY: Pid = -1;

struct Users {
    registered: bool,
    sessions: usize,
}

/// A port group, with LUNs and ACLs. The core holds a reference while its directory exists.
///
/// # Invariants
///
/// `raw` is registered with the core if `users.registered` is set, and while there are sessions.
#[pin_data]
pub(crate) struct Group<F: Fabric> {
    #[pin]
    raw: Opaque<bindings::se_portal_group>,
    #[pin]
    users: Mutex<Users>,
    #[pin]
    session_dropped: CondVar,
    /// The task that is opening a session for which no ACL may be generated, or [`NOBODY`]. This and
    /// the next are changed under `users`, and read by callbacks that cannot take that.
    named_opener: Atomic<Pid>,
    /// Whether a generated ACL has to outlast the session that is being removed.
    spares_acl: AtomicFlag,
    port: Arc<Port<F>>,
    data: F::Group,
}

// SAFETY: `raw` is used under the core's own locks, and the rest is `Send` and `Sync`.
unsafe impl<F: Fabric> Send for Group<F> {}
// SAFETY: As for `Send`.
unsafe impl<F: Fabric> Sync for Group<F> {}

impl<F: Fabric> Deref for Group<F> {
    type Target = F::Group;

    fn deref(&self) -> &F::Group {
        &self.data
    }
}

impl<F: Fabric> Group<F> {
    pub(crate) fn port(&self) -> &Port<F> {
        &self.port
    }

    /// Calls `visit` with each ACL.
    ///
    /// `visit` must not call into the group.
    pub(crate) fn for_each_acl(&self, visit: impl FnMut(&ListedAcl)) {
        let users = self.users.lock();
        if users.registered {
            // SAFETY: By the invariant the group is registered while the lock is held.
            unsafe { internals::for_each_acl(self.raw.get(), visit) };
        }
    }

    /// Whether the group has an ACL of this name, that was `generated` or was not.
    pub(crate) fn has_acl(&self, acl: &AclName, generated: bool) -> bool {
        let mut found = false;
        self.for_each_acl(|other| found |= other.generated == generated && other.name == *acl);
        found
    }

    /// Answers the core's question whether the group follows `rule`.
    pub(super) fn follows(&self, rule: AclRule) -> bool {
        match rule {
            // Otherwise an ACL that has just been removed would be generated anew, with all LUNs.
            AclRule::Generate if self.named_opener.load(Relaxed) == current!().pid() => false,
            AclRule::KeepGenerated if self.spares_acl.load(Relaxed) => true,
            _ => F::follows(self, rule),
        }
    }

    /// Whether the core is removing one of the group's LUNs. If not, it cannot begin to while the
    /// caller holds `users`.
    ///
    /// WORKAROUND(dying-lun): An ACL that is generated or freed during that removal keeps the LUN.
    fn is_removing_lun(&self, _locked: &Users) -> bool {
        // SAFETY: The group is registered, since each caller has a session or has checked.
        unsafe { internals::has_going_lun(self.raw.get()) }
    }

    /// Opens a session on an ACL, which the core makes if it is to be `generated`.
    ///
    /// Fails with `EACCES` if there is no such ACL, and with `EBUSY` if none can be generated now.
    pub(crate) fn open_session(
        this: &Arc<Self>,
        acl: &AclName,
        generated: bool,
    ) -> Result<Session<F::Task>> {
        let (raw, name) = (this.raw.get(), acl.as_ptr());
        let mut users = this.users.lock();
        if !users.registered {
            return Err(EACCES);
        }
        if !generated {
            this.named_opener.store(current!().pid(), Relaxed);
        } else if this.is_removing_lun(&users) {
            return Err(EBUSY);
        }
        // SAFETY: By the invariant the group is registered, and the name is a C string.
        let session = from_err_ptr(unsafe {
            let protection = bindings::TARGET_PROT_NORMAL;
            bindings::target_setup_session(raw, 0, 0, protection, name, ptr::null_mut(), None)
        });
        this.named_opener.store(NOBODY, Relaxed);
        let session = session?;
        users.sessions = users.sessions.saturating_add(1);
        drop(users);
        // SAFETY: The session is new, and is counted in its group, whose fabric is `F`.
        let session = unsafe { Session::new(session, this.clone()) };

        // An ACL that was being removed meanwhile may have missed the session, and would then
        // wait for it without asking for it to be closed.
        if this.has_acl(acl, generated) {
            Ok(session)
        } else {
            Err(EACCES)
        }
    }

    fn deregister(&self) {
        let mut users = self.users.lock();
        let registered = core::mem::take(&mut users.registered);
        while users.sessions != 0 {
            self.session_dropped.wait(&mut users);
        }
        if registered {
            // SAFETY: The group was registered, and has no session and no way to get one.
            unsafe { bindings::core_tpg_deregister(self.raw.get()) };
        }
    }

    /// # Safety
    ///
    /// `raw` belongs to a group, which lives for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut bindings::se_portal_group) -> &'a Self {
        // SAFETY: By the requirements.
        unsafe { &*container_of!(Opaque::cast_from(raw), Self, raw) }
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's ports and a C string.
    pub(super) unsafe extern "C" fn make(
        wwn: *mut bindings::se_wwn,
        name: *const c_char,
    ) -> *mut bindings::se_portal_group {
        // SAFETY: By the requirements; the core's reference to the port covers this call.
        let (driver, port, name) = unsafe {
            let port = ArcBorrow::from_raw(Port::<F>::from_raw(wwn));
            (driver::<F>(), port, CStr::from_char_ptr(name))
        };
        let make = || {
            let data = driver.make_group(&port, name.to_bytes())?;
            let init = pin_init!(Self {
                raw <- zeroed(),
                users <- new_mutex!(Users { registered: false, sessions: 0 }),
                session_dropped <- new_condvar!(),
                named_opener: Atomic::new(NOBODY),
                spares_acl: AtomicFlag::new(false),
                port: port.into(),
                data,
            });
            let group = Arc::pin_init(init, GFP_KERNEL)?;
            // SAFETY: `raw` is zeroed and pinned, and is deregistered before it is freed.
            to_result(unsafe {
                bindings::core_tpg_register(wwn, group.raw.get(), F::PROTOCOL as c_int)
            })?;
            group.users.lock().registered = true;
            driver
                .group_added(group.clone())
                .inspect_err(|_| group.deregister())?;
            // SAFETY: The pointer is to the new group, whose reference now belongs to the core.
            Ok(unsafe { (*Arc::into_raw(group)).raw.get() })
        };
        make().unwrap_or_else(Error::to_ptr)
    }

    /// # Safety
    ///
    /// `raw` is a result of `make`, and the core gives up its reference.
    pub(super) unsafe extern "C" fn release(raw: *mut bindings::se_portal_group) {
        // SAFETY: By the requirements.
        let (driver, this) = unsafe {
            (
                driver::<F>(),
                Arc::from_raw(container_of!(Opaque::cast_from(raw), Self, raw)),
            )
        };
        driver.group_removed(&this);
        this.deregister();
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's groups.
    pub(super) unsafe extern "C" fn enable(
        raw: *mut bindings::se_portal_group,
        enabled: bool,
    ) -> c_int {
        // SAFETY: By the requirements.
        unsafe { driver::<F>().set_enabled(Self::from_raw(raw), enabled) };
        0
    }

    /// Marks a LUN that is about to be removed, under `users`, for [`Self::is_removing_lun`].
    ///
    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's groups and a LUN that it then removes.
    pub(super) unsafe extern "C" fn unlink_lun(
        raw: *mut bindings::se_portal_group,
        lun: *mut bindings::se_lun,
    ) {
        // SAFETY: By the requirements the group is live, and this is the LUN's `fabric_pre_unlink`.
        unsafe {
            let _users = Self::from_raw(raw).users.lock();
            internals::mark_lun_as_going(lun);
        }
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's groups. It only reads the result.
    pub(super) unsafe extern "C" fn wwn(raw: *mut bindings::se_portal_group) -> *mut c_char {
        // SAFETY: By the requirements.
        unsafe { Self::from_raw(raw) }
            .port
            .wwn
            .as_char_ptr()
            .cast_mut()
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's groups.
    pub(super) unsafe extern "C" fn tag(raw: *mut bindings::se_portal_group) -> u16 {
        // SAFETY: By the requirements.
        F::group_tag(unsafe { Self::from_raw(raw) })
    }
}

impl<F: Fabric> Owner for Group<F> {
    unsafe fn remove_session(&self, session: *mut bindings::se_session) {
        // WORKAROUND(generated-acl): `transport_free_session()` frees a generated ACL that seems to
        // have no session, although another may be on its way in or out. This lock keeps those apart.
        let mut users = self.users.lock();
        self.spares_acl.store(self.is_removing_lun(&users), Relaxed);
        // SAFETY: By the requirements.
        unsafe { bindings::target_remove_session(session) };
        self.spares_acl.store(false, Relaxed);
        users.sessions = users.sessions.saturating_sub(1);
        self.session_dropped.notify_all();
    }
}
