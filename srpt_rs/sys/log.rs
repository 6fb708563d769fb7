// SPDX-License-Identifier: GPL-2.0

//! Text for the log: rate limits, and strings that need no allocation.

use crate::{
    bindings,
    compat::prelude::*, //
};
use core::fmt;
use kernel::types::Opaque;

/// Logs a line with one of the `pr_` macros, for types that have only [`core::fmt::Display`].
macro_rules! log {
    ($level:ident, $($format:tt)*) => {
        ::kernel::$level!("{}\n", ::core::format_args!($($format)*))
    };
}
pub(crate) use log;

/// Lets a burst of messages through every five seconds.
pub(crate) struct RateLimit(Pin<KBox<Opaque<bindings::ratelimit_state>>>);

// SAFETY: A `ratelimit_state` is tied to no thread.
unsafe impl Send for RateLimit {}
// SAFETY: `___ratelimit()` does its own locking.
unsafe impl Sync for RateLimit {}

impl RateLimit {
    pub(crate) fn new(burst: c_int) -> Result<Self> {
        // SAFETY: `slot` is valid for writes, and the call initialises all of it.
        let init = Opaque::ffi_init(|slot| unsafe {
            bindings::ratelimit_state_init(slot, const { 5 * bindings::HZ }, burst)
        });
        KBox::pin_init(init, GFP_KERNEL).map(Self)
    }

    pub(crate) fn allows(&self) -> bool {
        let name = <crate::LocalModule as kernel::ModuleMetadata>::NAME;
        // SAFETY: The state is initialised and pinned, and the name is static.
        unsafe { bindings::___ratelimit(self.0.get(), name.as_char_ptr()) != 0 }
    }
}

/// Formatted text, cut to fewer than `N` bytes.
pub(crate) struct Line<const N: usize>([u8; N]);

impl<const N: usize> Line<N> {
    pub(crate) fn new(text: impl fmt::Display) -> Self {
        let mut bytes = [0; N];
        if let Some((_nul, room)) = bytes.split_last_mut() {
            // Running out of room is the only error.
            let _ = fmt::write(
                &mut kernel::str::Formatter::new(room),
                format_args!("{text}"),
            );
        }
        Self(bytes)
    }

    pub(crate) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}

/// Shows a C string that the kernel supplied.
pub(crate) fn text(string: &CStr) -> &str {
    string.to_str().unwrap_or("?")
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_log)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_is_too_long_still_ends_in_a_nul() {
        assert_eq!(Line::<4>::new("abc").as_c_str(), c"abc");
        let cut = Line::<4>::new(format_args!("{}{}", core::hint::black_box("abc"), "d"));
        assert_eq!(cut.as_c_str(), c"abc");
    }
}
