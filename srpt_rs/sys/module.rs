// SPDX-License-Identifier: GPL-2.0

//! This module's version, and the exclusion of a module that cannot coexist with it.

use super::log::{
    log,
    text, //
};
use crate::{
    bindings,
    compat::prelude::*, //
};
use kernel::{
    container_of,
    error::to_result,
    types::Opaque, //
};

/// What `modinfo` shows. It is in C, so that a new version does not mean compiling the crate again.
pub(crate) fn version() -> &'static str {
    // SAFETY: This only reads a field, which the loader has set to a C string or to null.
    let version = unsafe { bindings::module_version() };
    if version.is_null() {
        return "";
    }
    // SAFETY: The string stays unchanged until the module is freed.
    text(unsafe { CStr::from_char_ptr(version) })
}

/// While this exists, the rival module fails to load.
///
/// # Invariants
///
/// `notifier` is on the module notifier chain.
#[pin_data(PinnedDrop)]
pub(crate) struct Exclusion {
    rival: &'static CStr,
    #[pin]
    notifier: Opaque<bindings::notifier_block>,
}

// SAFETY: Any thread may take the notifier off the chain.
unsafe impl Send for Exclusion {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for Exclusion {}

impl Exclusion {
    /// Fails with `EBUSY` if `rival` is loaded already.
    pub(crate) fn new(this: &'static ThisModule, rival: &'static CStr) -> Result<Pin<KBox<Self>>> {
        let init = try_pin_init!(Self {
            rival,
            notifier <- Opaque::try_ffi_init(|slot: *mut bindings::notifier_block| {
                // SAFETY: `slot` is valid for writes and pinned, and `rival` is set by now. This
                // is the last step that can fail, so the destructor will unregister the block.
                to_result(unsafe {
                    slot.write(bindings::notifier_block {
                        notifier_call: Some(Self::notify),
                        ..Default::default()
                    });
                    bindings::register_module_notifier(slot)
                })
            }),
        });
        let exclusion = KBox::pin_init(init, GFP_KERNEL)?;

        // A module appears in sysfs only after the notifiers have let it pass, and looking there
        // second means that only two loads at the same instant can miss each other.
        let this = this.as_ptr().cast::<bindings::module>();
        // SAFETY: This code is built only as a module, whose kobject joins the set of all modules
        // before any of its code runs.
        let found =
            unsafe { bindings::kset_find_obj((*this).mkobj.kobj.kset, rival.as_char_ptr()) };
        if found.is_null() {
            return Ok(exclusion);
        }
        // SAFETY: The search took a reference.
        unsafe { bindings::kobject_put(found) };
        let rival = text(rival);
        log!(
            pr_err,
            "{rival} is loaded, and the two cannot run together: unload {rival} first"
        );
        Err(EBUSY)
    }

    /// # Safety
    ///
    /// `block` is the notifier of an `Exclusion`, and `module` points to a module.
    unsafe extern "C" fn notify(
        block: *mut bindings::notifier_block,
        state: c_ulong,
        module: *mut c_void,
    ) -> c_int {
        // SAFETY: By the requirements; unregistering waits for this call. A module's name is a C
        // string that does not change.
        let (rival, name) = unsafe {
            let name = &raw const (*module.cast::<bindings::module>()).name;
            (
                (*container_of!(Opaque::cast_from(block), Self, notifier)).rival,
                CStr::from_char_ptr(name.cast()),
            )
        };
        if state != bindings::MODULE_STATE_COMING as c_ulong || name != rival {
            return bindings::NOTIFY_DONE as c_int;
        }
        log!(
            pr_err,
            "{} cannot be loaded while this module is",
            text(rival)
        );
        // SAFETY: This is arithmetic.
        unsafe { bindings::notifier_from_errno(EBUSY.to_errno()) }
    }
}

#[pinned_drop]
impl PinnedDrop for Exclusion {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: By the invariant the block is registered.
        unsafe { bindings::unregister_module_notifier(self.notifier.get()) };
    }
}
