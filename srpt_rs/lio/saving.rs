// SPDX-License-Identifier: GPL-2.0

//! Chooses whether targetcli saves a file of an `attrib` directory.
//!
//! It saves those that their owner's bits let it read and write. Root can do both without the first
//! bit, so a file that lacks it can still be set, shown and restored.

use crate::{
    bindings,
    compat::prelude::*, //
};
use core::ptr;
use kernel::error::{
    from_err_ptr,
    to_result, //
};

const SAVED_MODE: u16 = 0o644;
pub(super) const UNSAVED_MODE: u16 = 0o244;

/// Does what `chmod` would to the file `name`, which is being written. `is_saved` is asked under the
/// file's lock, so that the last of two writers leaves its answer.
///
/// # Safety
///
/// The caller is the `store` of a file in `directory`.
pub(super) unsafe fn choose(
    directory: *mut bindings::config_item,
    name: &CStr,
    is_saved: impl FnOnce() -> bool,
) -> Result {
    // SAFETY: The file that is open pins its directory's dentry, and the name is a C string.
    let file = from_err_ptr(unsafe {
        bindings::lookup_in_dcache((*directory).ci_dentry, name.as_char_ptr())
    })?;
    if file.is_null() {
        return Err(ENOENT);
    }
    // SAFETY: We hold a reference to the dentry, which keeps its inode, and `notify_change()` gets
    // that locked. The write that is under way has the right to change the file system.
    unsafe {
        let inode = bindings::d_inode(file);
        let mut result = Err(ENOENT);
        if !inode.is_null() {
            // `rmdir` waits for a `store` with directories locked, but never with a file.
            bindings::inode_lock_nested(inode, bindings::I_MUTEX_NONDIR2);
            let mode = if is_saved() { SAVED_MODE } else { UNSAVED_MODE };
            let mut change = bindings::iattr {
                ia_valid: bindings::ATTR_MODE,
                ia_mode: bindings::S_IFREG as u16 | mode,
                ..Default::default()
            };
            let map = &raw mut bindings::nop_mnt_idmap;
            result = to_result(bindings::notify_change(
                map,
                file,
                &mut change,
                ptr::null_mut(),
            ));
            bindings::inode_unlock(inode);
        }
        bindings::dput(file);
        result
    }
}
