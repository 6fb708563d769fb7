// SPDX-License-Identifier: GPL-2.0

//! Module parameters that appear in sysfs, which those of `module!` do not.

use super::log::log;
use crate::compat::prelude::*;
use core::{
    cell::UnsafeCell,
    fmt::Write,
    ops::RangeInclusive,
    slice, //
};
use kernel::{
    bindings,
    error::from_result,
    page::PAGE_SIZE,
    str::Formatter,
    sync::atomic::{
        Atomic,
        Relaxed, //
    }, //
};

/// The range of a setting that is on or off.
const FLAG: RangeInclusive<u32> = 0..=1;

/// Reads a number in the base that its prefix names. A leading zero means octal, as to `kstrtouint()`.
fn parse(text: &[u8]) -> Option<u32> {
    let (digits, radix) = match text {
        [b'0', base, digits @ ..] if base.is_ascii_alphabetic() => {
            let bases = [(b'b', 2), (b'o', 8), (b'x', 16)];
            let is_it = |(letter, _): &(u8, u32)| letter.eq_ignore_ascii_case(base);
            (digits, bases.into_iter().find(is_it)?.1)
        }
        _ => (text, if text.starts_with(b"0") { 8 } else { 10 }),
    };
    // `from_str_radix()` would bring a panic, for a radix that it cannot see is valid.
    digits.first()?;
    digits.iter().try_fold(0u32, |high, &byte| {
        let digit = char::from(byte)
            .to_digit(16)
            .filter(|&digit| digit < radix)?;
        high.checked_mul(radix)?.checked_add(digit)
    })
}

/// Reads a word that stands for 0 or 1.
fn parse_flag(text: &[u8]) -> Option<u32> {
    let is_among = |words: [&str; 4]| {
        words
            .iter()
            .any(|word| word.as_bytes().eq_ignore_ascii_case(text))
    };
    let is_on = is_among(["y", "yes", "true", "on"]);
    (is_on || is_among(["n", "no", "false", "off"])).then_some(is_on.into())
}

/// Reads the value of the setting `name`, or logs what is allowed.
pub(crate) fn number(name: &str, text: &[u8], range: &RangeInclusive<u32>) -> Result<u32> {
    let text = text.trim_ascii();
    let text = text.strip_prefix(b"+").unwrap_or(text);
    match parse(text).or_else(|| parse_flag(text).filter(|_| *range == FLAG)) {
        Some(value) if range.contains(&value) => Ok(value),
        _ => {
            log!(
                pr_err,
                "{name} must be a number from {} to {}",
                range.start(),
                range.end()
            );
            Err(EINVAL)
        }
    }
}

/// The values that a [`Param`] takes.
pub(crate) enum Kind {
    Number(RangeInclusive<u32>),
    /// Sixty-four bits, read by this function and shown in hexadecimal.
    Hex(fn(&[u8]) -> Option<u64>),
}

/// A parameter's value. Declare one with [`param!`].
pub(crate) struct Param {
    name: &'static str,
    kind: Kind,
    value: Atomic<u64>,
}

impl Param {
    pub(crate) const OPS: &'static bindings::kernel_param_ops = &bindings::kernel_param_ops {
        flags: bindings::KERNEL_PARAM_OPS_FL_NOARG as c_uint,
        set: Some(Self::store),
        get: Some(Self::show),
        free: None,
    };

    pub(crate) const fn new(name: &'static str, kind: Kind, default: u64) -> Self {
        Self {
            name,
            kind,
            value: Atomic::new(default),
        }
    }

    /// The value of a [`Kind::Number`].
    pub(crate) fn get(&self) -> u32 {
        self.atomic().load(Relaxed) as u32
    }

    pub(crate) fn atomic(&self) -> &Atomic<u64> {
        &self.value
    }

    /// # Safety
    ///
    /// `param` was declared by [`param!`].
    unsafe fn from_raw(param: *const bindings::kernel_param) -> &'static Self {
        // SAFETY: The macro points `arg` at a static `Param`.
        unsafe { &*(*param).__bindgen_anon_1.arg.cast() }
    }

    /// # Safety
    ///
    /// `text` is a C string or null, and `param` was declared by [`param!`].
    unsafe extern "C" fn store(text: *const c_char, param: *const bindings::kernel_param) -> c_int {
        // SAFETY: By the requirements.
        let this = unsafe { Self::from_raw(param) };
        let text = if text.is_null() {
            // The bare name turns a flag on, and is an error for any other kind.
            b"on"
        } else {
            // SAFETY: By the requirements.
            unsafe { CStr::from_char_ptr(text) }.to_bytes()
        };
        from_result(|| {
            let value = match &this.kind {
                Kind::Number(range) => number(this.name, text, range)?.into(),
                Kind::Hex(parse) => parse(text).ok_or_else(|| {
                    log!(pr_err, "{} must be 1 to 16 hexadecimal digits", this.name);
                    EINVAL
                })?,
            };
            this.value.store(value, Relaxed);
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// `page` is a page of initialised memory, and `param` was declared by [`param!`].
    unsafe extern "C" fn show(page: *mut c_char, param: *const bindings::kernel_param) -> c_int {
        // SAFETY: By the requirements; sysfs zeroes the page and lends it for this call.
        let (this, page) = unsafe {
            (
                Self::from_raw(param),
                slice::from_raw_parts_mut(page, PAGE_SIZE),
            )
        };
        let (mut out, value) = (Formatter::new(page), this.value.load(Relaxed));
        from_result(|| {
            match this.kind {
                Kind::Number(_) => writeln!(out, "{value}")?,
                Kind::Hex(_) => writeln!(out, "{value:#018x}")?,
            }
            Ok(out.bytes_written() as c_int)
        })
    }
}

/// A parameter that is text, and is given only when the module is loaded.
///
/// # Invariants
///
/// The pointer is to a C string that lasts as long as the module. The module loader
/// sets it before any of the module's code runs, and nothing changes it after that.
#[repr(transparent)]
pub(crate) struct TextParam(UnsafeCell<*const c_char>);

// SAFETY: By the invariant the module only ever sees one value.
unsafe impl Sync for TextParam {}

impl TextParam {
    pub(crate) const fn new() -> Self {
        Self(UnsafeCell::new(c"".as_ptr().cast()))
    }

    pub(crate) fn get(&self) -> &[u8] {
        // SAFETY: By the invariant.
        unsafe { CStr::from_char_ptr(*self.0.get()) }.to_bytes()
    }
}

/// What the module loader reads of a parameter.
#[repr(transparent)]
pub(crate) struct Entry(pub(crate) bindings::kernel_param);

// SAFETY: Nothing writes to an entry, and the module never follows its pointers.
unsafe impl Sync for Entry {}

/// Declares a static [`Param`] or [`TextParam`], and makes it known to the module loader and to
/// `modinfo`.
macro_rules! param {
    ($static:ident, $name:literal, $mode:literal, $kind:expr, $default:expr, $help:literal) => {
        #[doc = $help]
        pub(crate) static $static: $crate::sys::param::Param =
            $crate::sys::param::Param::new($name, $kind, $default);

        param!(@register $static, $name, $mode, $crate::sys::param::Param::OPS, $help);
    };
    ($static:ident, $name:literal, text, $help:literal) => {
        #[doc = $help]
        pub(crate) static $static: $crate::sys::param::TextParam =
            $crate::sys::param::TextParam::new();

        // The mode keeps sysfs from changing it.
        param!(@register $static, $name, 0o444, &raw const ::kernel::bindings::param_ops_charp, $help);
    };
    (@register $static:ident, $name:literal, $mode:literal, $ops:expr, $help:literal) => {
        const _: () = {
            use $crate::sys::param::Entry;
            use ::kernel::bindings;

            const HELP: &[u8] = concat!("parm=", $name, ":", $help, "\0").as_bytes();

            #[link_section = ".modinfo"]
            #[used(compiler)]
            static INFO: [u8; HELP.len()] = match HELP.first_chunk() {
                Some(help) => *help,
                None => [0; HELP.len()],
            };

            #[link_section = "__param"]
            #[used(compiler)]
            static ENTRY: Entry = Entry(bindings::kernel_param {
                name: concat!($name, "\0").as_ptr(),
                mod_: (&raw const bindings::__this_module).cast_mut(),
                ops: $ops,
                perm: $mode,
                level: -1,
                flags: 0,
                __bindgen_anon_1: bindings::kernel_param__bindgen_ty_1 {
                    arg: (&raw const $static).cast_mut().cast(),
                },
            });
        };
    };
}
pub(crate) use param;

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_param)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_names_the_base() {
        for text in ["20", "024", "0o24", "0x14", "0X14", "0b10100"] {
            assert_eq!(parse(text.as_bytes()), Some(20));
        }
        assert_eq!(parse(b"0"), Some(0));
        assert_eq!(parse(b"0xffffffff"), Some(u32::MAX));
        for text in ["", "0x", "08", "0b2", "0z1", "1a", "-1", "4294967296"] {
            assert_eq!(parse(text.as_bytes()), None);
        }
    }
}
