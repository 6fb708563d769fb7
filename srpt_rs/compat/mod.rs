// SPDX-License-Identifier: GPL-2.0

//! All that differs between the supported kernels, and stand-ins for what the older ones lack.
//!
//! `probes.mk` finds out what a kernel has, and `compat.h` holds the differences in C.

use core::ffi::CStr;
use kernel::sync::atomic::{
    ordering::{
        AcquireOrRelaxed,
        ReleaseOrRelaxed, //
    },
    Atomic, //
};

/// The `kernel` crate's prelude, in which `CStr` is the type of a `c"..."` literal on any kernel.
pub(crate) mod prelude {
    #[cfg(not(HAVE_CORE_CSTR))]
    pub(crate) use super::CStrExt as _;
    pub(crate) use core::ffi::CStr;
    pub(crate) use kernel::prelude::*;
}

/// The two methods that the module needs of the kernel's trait of this name.
#[cfg(not(HAVE_CORE_CSTR))]
pub(crate) trait CStrExt {
    /// # Safety
    ///
    /// `ptr` is to a C string that stays unchanged for `'a`.
    unsafe fn from_char_ptr<'a>(ptr: *const kernel::ffi::c_char) -> &'a Self;

    fn as_char_ptr(&self) -> *const kernel::ffi::c_char;
}

#[cfg(not(HAVE_CORE_CSTR))]
impl CStrExt for CStr {
    unsafe fn from_char_ptr<'a>(ptr: *const kernel::ffi::c_char) -> &'a Self {
        // SAFETY: The requirements are the same.
        unsafe { CStr::from_ptr(ptr.cast()) }
    }

    fn as_char_ptr(&self) -> *const kernel::ffi::c_char {
        self.as_ptr().cast()
    }
}

/// Gives a string the type that the `kernel` crate takes.
pub(crate) fn kernel_str(string: &CStr) -> &kernel::prelude::CStr {
    #[cfg(not(HAVE_CORE_CSTR))]
    // SAFETY: These are the bytes of a C string, which has one NUL, at its end.
    let string =
        unsafe { kernel::str::CStr::from_bytes_with_nul_unchecked(string.to_bytes_with_nul()) };
    string
}

/// An atomic `bool`. Linux 6.18 has none.
pub(crate) struct AtomicFlag(Atomic<u32>);

impl AtomicFlag {
    pub(crate) const fn new(value: bool) -> Self {
        Self(Atomic::new(value as u32))
    }

    #[inline(always)]
    pub(crate) fn load(&self, ordering: impl AcquireOrRelaxed) -> bool {
        self.0.load(ordering) != 0
    }

    #[inline(always)]
    pub(crate) fn store(&self, value: bool, ordering: impl ReleaseOrRelaxed) {
        self.0.store(value.into(), ordering);
    }
}
