// SPDX-License-Identifier: GPL-2.0

//! The trait that a fabric driver implements, and its registration.

use super::{
    acl::NO_LIMIT,
    attribute::Attributes,
    command::{
        Command,
        Task, //
    },
    group::{
        Group,
        Port, //
    },
    internals,
    types::SessionId, //
};
use crate::{
    bindings,
    compat::prelude::*,
    sys::global::{
        GlobalBox,
        GlobalPtr, //
    }, //
};
use kernel::{
    error::to_result,
    page::PAGE_SIZE,
    str::CString,
    sync::Arc, //
};

/// A SCSI transport protocol.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Protocol {
    Srp = bindings::SCSI_PROTOCOL_SRP,
}

/// What a group does for an initiator that has no ACL, and for a new mapped LUN.
#[derive(Clone, Copy)]
pub(crate) enum AclRule {
    /// Opening a session makes the ACL, with all of the group's LUNs.
    Generate,
    /// Such an ACL, and so its reservations, outlasts its sessions.
    KeepGenerated,
    /// Its disks are read-only. The core leaves other kinds of device writable.
    ProtectGenerated,
    /// A LUN that is mapped into an ACL starts as read-only.
    ProtectMapped,
}

/// A fabric driver. Its methods are called in process context.
pub(crate) trait Fabric: Send + Sync + Sized + 'static {
    /// The name of its directory in configfs.
    const NAME: &'static CStr;
    const PROTOCOL: Protocol;
    /// The most bytes in one command, which the Block Limits page tells initiators.
    const MAX_TRANSFER: u32;

    /// The driver's part of a [`Port`].
    type Port: Send + Sync;
    /// The driver's part of a [`Group`].
    type Group: Send + Sync;
    /// The driver's part of a [`Command`].
    type Task: Task;

    /// Lists the driver's files in configfs.
    fn attributes(attributes: &mut Attributes<Self>) -> Result;

    /// Makes a port, and gives the name under which reservations and ALUA state are stored.
    fn make_port(&self, name: &[u8]) -> Result<(Self::Port, CString)>;

    fn make_group(&self, port: &Port<Self>, name: &[u8]) -> Result<Self::Group>;

    /// The tag under which a group's reservations and ALUA state are stored. Must not sleep.
    fn group_tag(group: &Self::Group) -> u16;

    /// Whether a group follows `rule`. Must not sleep.
    fn follows(group: &Self::Group, rule: AclRule) -> bool;

    /// A group is ready for use. After an error it is removed again, without notice.
    fn group_added(&self, group: Arc<Group<Self>>) -> Result;

    /// A group is going. Its removal then waits until all its sessions have been dropped.
    fn group_removed(&self, group: &Group<Self>);

    fn set_enabled(&self, group: &Group<Self>, enabled: bool);

    /// Whether an ACL may have this name. The group lists it already.
    fn check_acl(&self, group: &Group<Self>, name: &[u8]) -> Result;

    /// A session's ACL is going, and its removal waits until the session has been dropped.
    ///
    /// The session may have been dropped already.
    fn close_session(&self, session: SessionId);
}

/// Where the core's callbacks, which carry no context, find the module's one fabric driver.
static DRIVER: GlobalPtr = GlobalPtr::new();

/// The driver of type `F`.
///
/// # Safety
///
/// The core is calling back on behalf of a `Registration<F>`, and `'a` ends with that call.
pub(super) unsafe fn driver<'a, F: Fabric>() -> &'a Arc<F> {
    // SAFETY: The registration holds the driver until it is unregistered. Every callback comes
    // from a configfs item of the fabric's, and those pin the module.
    unsafe { DRIVER.get() }
}

/// A registered [`Fabric`], to be dropped only when its module is unloaded.
///
/// # Invariants
///
/// A fabric named `F::NAME` is registered, with the tables in `_attributes`.
pub(crate) struct Registration<F: Fabric> {
    _attributes: Attributes<F>,
    _driver: GlobalBox<Arc<F>>,
}

/// Declares the callbacks with which the core asks whether a group follows a rule.
macro_rules! rule_callbacks {
    ($($name:ident: $rule:ident),*) => {$(
        /// # Safety
        ///
        /// Only the core calls this, with one of the fabric's groups.
        unsafe extern "C" fn $name(raw: *mut bindings::se_portal_group) -> c_int {
            // SAFETY: By the requirements.
            unsafe { Group::<F>::from_raw(raw) }.follows(AclRule::$rule).into()
        }
    )*};
}

impl<F: Fabric> Registration<F> {
    rule_callbacks!(
        generates_acls: Generate,
        keeps_generated_acls: KeepGenerated,
        protects_generated_acls: ProtectGenerated,
        protects_mapped_luns: ProtectMapped
    );

    /// # Safety
    ///
    /// No other fabric has the same name. The result is dropped only by `module`'s exit function,
    /// which cannot run while the fabric has a directory in configfs.
    pub(crate) unsafe fn new(module: &'static ThisModule, driver: Arc<F>) -> Result<Self> {
        let driver = DRIVER.hold(driver)?;
        let mut attributes = Attributes::new(module);
        F::attributes(&mut attributes)?;

        let mut operations = bindings::target_core_fabric_ops {
            module: module.as_ptr().cast(),
            fabric_name: F::NAME.as_char_ptr(),
            max_data_sg_nents: (F::MAX_TRANSFER as usize / PAGE_SIZE) as u32,
            fabric_make_wwn: Some(Port::<F>::make),
            fabric_drop_wwn: Some(Port::<F>::release),
            fabric_make_tpg: Some(Group::<F>::make),
            fabric_drop_tpg: Some(Group::<F>::release),
            fabric_enable_tpg: Some(Group::<F>::enable),
            fabric_pre_unlink: Some(Group::<F>::unlink_lun),
            tpg_get_wwn: Some(Group::<F>::wwn),
            tpg_get_tag: Some(Group::<F>::tag),
            tpg_get_default_depth: Some(Self::default_depth),
            tpg_check_demo_mode: Some(Self::generates_acls),
            tpg_check_demo_mode_cache: Some(Self::keeps_generated_acls),
            tpg_check_demo_mode_write_protect: Some(Self::protects_generated_acls),
            tpg_check_prod_mode_write_protect: Some(Self::protects_mapped_luns),
            fabric_init_nodeacl: Some(Self::init_acl),
            close_session: Some(Self::close_session),
            default_submit_type: bindings::TARGET_DIRECT_SUBMIT as u8,
            ..Default::default()
        };
        operations.set_direct_submit_supp(1);
        // SAFETY: This only sets fields of the table.
        unsafe { bindings::offer_direct_completion(&mut operations) };
        Command::<F::Task>::install(&mut operations);
        attributes.install(&mut operations)?;

        // SAFETY: The core copies `operations`, and `Self` keeps what that points to.
        to_result(unsafe { bindings::target_register_template(&operations) })?;
        Ok(Self {
            _attributes: attributes,
            _driver: driver,
        })
    }

    extern "C" fn default_depth(_: *mut bindings::se_portal_group) -> u32 {
        NO_LIMIT
    }

    /// # Safety
    ///
    /// Only the core calls this, with a C string and an ACL that is not yet in configfs.
    unsafe extern "C" fn init_acl(acl: *mut bindings::se_node_acl, name: *const c_char) -> c_int {
        // SAFETY: By the requirements.
        let (driver, name) = unsafe { (driver::<F>(), CStr::from_char_ptr(name)) };
        // SAFETY: The ACL is being made in a directory of its group, which therefore stays.
        let group = unsafe { Group::from_raw((*acl).se_tpg) };
        let Err(error) = driver.check_acl(group, name.to_bytes()) else {
            return 0;
        };
        // SAFETY: This is the ACL's `fabric_init_nodeacl`, and returns an error.
        unsafe { internals::free_acl_name(acl) };
        error.to_errno()
    }

    /// # Safety
    ///
    /// Only the core calls this.
    unsafe extern "C" fn close_session(session: *mut bindings::se_session) {
        // The core holds no reference to the session, so only its address can be used.
        // SAFETY: By the requirements.
        unsafe { driver::<F>() }.close_session(SessionId(session.addr()));
    }
}

impl<F: Fabric> Drop for Registration<F> {
    fn drop(&mut self) {
        let operations = bindings::target_core_fabric_ops {
            fabric_name: F::NAME.as_char_ptr(),
            ..Default::default()
        };
        // SAFETY: The core goes by the name alone. By the constructor's requirements that finds
        // this fabric, which is not in use.
        unsafe { bindings::target_unregister_template(&operations) };
    }
}
