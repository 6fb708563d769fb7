// SPDX-License-Identifier: GPL-2.0

//! A fabric's own files in the directories that the core makes in configfs.

use super::{
    acl::Acl,
    fabric::{
        driver,
        Fabric, //
    },
    group::Group,
    saving, //
};
use crate::{
    bindings,
    compat::prelude::*, //
};
use core::{
    marker::PhantomData,
    mem::offset_of,
    ptr,
    slice, //
};
use kernel::{
    error::from_result,
    page::PAGE_SIZE,
    str::Formatter, //
};

const DIRECTORIES: usize = 7;

/// A kind of directory.
///
/// # Safety
///
/// `subject` is sound for the items of the table that `Attributes::install` puts at `INDEX`.
pub(crate) unsafe trait Directory<F: Fabric> {
    const INDEX: usize;

    /// What a file in such a directory is about.
    type Subject<'a>;

    /// # Safety
    ///
    /// `item` is such a directory of the fabric's, and stays for `'a`.
    unsafe fn subject<'a>(item: *mut bindings::config_item) -> Self::Subject<'a>;
}

/// Declares a directory whose item is a `config_group` within a structure of the core's.
macro_rules! directory {
    ($(#[$doc:meta])* $name:ident, $index:literal, $subject:ty, |$item:ident| $find:expr) => {
        $(#[$doc])*
        pub(crate) enum $name {}

        // SAFETY: Each use below names the structure that the core has for its table.
        unsafe impl<F: Fabric> Directory<F> for $name {
            const INDEX: usize = $index;
            type Subject<'a> = $subject;

            #[allow(unused_unsafe)]
            unsafe fn subject<'a>($item: *mut bindings::config_item) -> <Self as Directory<F>>::Subject<'a> {
                // SAFETY: An item is the first member of its group, and a directory keeps the
                // structure that it is part of, and those above it.
                unsafe { $find }
            }
        }
    };
}

directory!(
    /// The fabric's own directory.
    FabricDir, 0, (), |_item| ()
);
directory!(
    /// The fabric's `discovery_auth`.
    DiscoveryDir, 1, (), |_item| ()
);
directory!(
    /// A port group's directory.
    GroupDir, 2, &'a Group<F>,
    |item| Group::from_raw(item.byte_sub(offset_of!(bindings::se_portal_group, tpg_group)).cast())
);
directory!(
    /// A port group's `attrib`, whose files targetcli saves.
    GroupAttribDir, 3, &'a Group<F>,
    |item| Group::from_raw(item.byte_sub(offset_of!(bindings::se_portal_group, tpg_attrib_group)).cast())
);
directory!(
    /// An ACL's directory.
    AclDir, 4, Acl<'a, F>,
    |item| Acl::from_raw(item.byte_sub(offset_of!(bindings::se_node_acl, acl_group)).cast())
);
directory!(
    /// An ACL's `auth`.
    AclAuthDir, 5, (), |_item| ()
);
directory!(
    /// An ACL's `attrib`, whose files targetcli saves.
    AclAttribDir, 6, Acl<'a, F>,
    |item| Acl::from_raw(item.byte_sub(offset_of!(bindings::se_node_acl, acl_attrib_group)).cast())
);

/// A file in directories of kind `D`.
#[vtable]
pub(crate) trait Attribute<F: Fabric, D: Directory<F>> {
    const NAME: &'static CStr;

    /// Writes the file's contents. Output past a page is cut at the last whole line.
    fn show(
        _driver: &kernel::sync::Arc<F>,
        _subject: D::Subject<'_>,
        _out: &mut dyn core::fmt::Write,
    ) -> Result {
        build_error!(kernel::error::VTABLE_DEFAULT_ERROR)
    }

    fn store(_driver: &kernel::sync::Arc<F>, _subject: D::Subject<'_>, _text: &[u8]) -> Result {
        build_error!(kernel::error::VTABLE_DEFAULT_ERROR)
    }

    /// Whether targetcli is to save the file. If this is given, it is asked after each `store`, and
    /// the answer is no until then.
    fn is_saved(_subject: D::Subject<'_>) -> bool {
        true
    }
}

/// All of a fabric's files.
pub(crate) struct Attributes<F> {
    module: &'static ThisModule,
    files: [KVec<bindings::configfs_attribute>; DIRECTORIES],
    /// For each directory, pointers to its files and then a null one.
    tables: [KVec<*mut bindings::configfs_attribute>; DIRECTORIES],
    fabric: PhantomData<F>,
}

// SAFETY: The pointers are to static data or to `files`, and nothing is written through them.
unsafe impl<F: Fabric> Send for Attributes<F> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<F: Fabric> Sync for Attributes<F> {}

impl<F: Fabric> Attributes<F> {
    pub(super) fn new(module: &'static ThisModule) -> Self {
        Self {
            module,
            files: Default::default(),
            tables: Default::default(),
            fabric: PhantomData,
        }
    }

    pub(crate) fn add<D: Directory<F>, A: Attribute<F, D>>(&mut self) -> Result {
        let mut file = bindings::configfs_attribute {
            ca_name: A::NAME.as_char_ptr(),
            ca_owner: self.module.as_ptr().cast(),
            ..Default::default()
        };
        if A::HAS_SHOW {
            file.ca_mode |= 0o444;
            file.show = Some(Self::show::<D, A>);
        }
        if A::HAS_STORE {
            file.ca_mode |= 0o200;
            file.store = Some(Self::store::<D, A>);
        }
        if A::HAS_IS_SAVED {
            file.ca_mode = saving::UNSAVED_MODE;
        }
        Ok(self
            .files
            .get_mut(D::INDEX)
            .ok_or(EINVAL)?
            .push(file, GFP_KERNEL)?)
    }

    /// Points `operations` at the files, which stay where they are until `self` is changed.
    pub(super) fn install(&mut self, operations: &mut bindings::target_core_fabric_ops) -> Result {
        for (files, table) in self.files.iter_mut().zip(&mut self.tables) {
            for file in files.iter_mut() {
                table.push(file, GFP_KERNEL)?;
            }
            table.push(ptr::null_mut(), GFP_KERNEL)?;
        }
        [
            operations.tfc_wwn_attrs,
            operations.tfc_discovery_attrs,
            operations.tfc_tpg_base_attrs,
            operations.tfc_tpg_attrib_attrs,
            operations.tfc_tpg_nacl_base_attrs,
            operations.tfc_tpg_nacl_auth_attrs,
            operations.tfc_tpg_nacl_attrib_attrs,
        ] = self.tables.each_mut().map(KVec::as_mut_ptr);
        Ok(())
    }

    /// # Safety
    ///
    /// Only configfs calls this, with a directory of kind `D` and a zeroed page.
    unsafe extern "C" fn show<D: Directory<F>, A: Attribute<F, D>>(
        item: *mut bindings::config_item,
        page: *mut c_char,
    ) -> isize {
        // SAFETY: By the requirements. Removing a directory waits for calls on its files.
        let (driver, subject, page) = unsafe {
            (
                driver::<F>(),
                D::subject(item),
                slice::from_raw_parts_mut(page, PAGE_SIZE - 1),
            )
        };
        let mut out = Formatter::new(page);
        let (result, len) = (A::show(driver, subject, &mut out), out.bytes_written());
        from_result(|| {
            if len <= page.len() {
                return result.map(|()| len as isize);
            }
            let last_line_end = page.iter().rposition(|&byte| byte == b'\n').ok_or(EFBIG)?;
            Ok(last_line_end.saturating_add(1) as isize)
        })
    }

    /// # Safety
    ///
    /// Only configfs calls this, with a directory of kind `D` and `len` bytes of text.
    unsafe extern "C" fn store<D: Directory<F>, A: Attribute<F, D>>(
        item: *mut bindings::config_item,
        text: *const c_char,
        len: usize,
    ) -> isize {
        // SAFETY: By the requirements. Removing a directory waits for calls on its files.
        let (driver, subject, text) = unsafe {
            (
                driver::<F>(),
                D::subject(item),
                slice::from_raw_parts(text, len),
            )
        };
        from_result(|| {
            A::store(driver, subject, text)?;
            if A::HAS_IS_SAVED {
                // SAFETY: As above, and this is the `store` of that file.
                unsafe { saving::choose(item, A::NAME, || A::is_saved(D::subject(item))) }?;
            }
            Ok(len as isize)
        })
    }
}
