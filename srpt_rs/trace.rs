// SPDX-License-Identifier: GPL-2.0

//! The tracepoints that `bindings/trace.h` defines.

use crate::{
    bindings,
    compat::prelude::*,
    sys::log::Line, //
};
use core::fmt::Display;

/// `channel` is zero for a refusal.
pub(crate) fn login(channel: u64, initiator: impl Display, result: impl Display) {
    let (initiator, result) = (Line::<40>::new(initiator), Line::<160>::new(result));
    let (initiator, result) = (initiator.as_c_str(), result.as_c_str());
    // SAFETY: Both are C strings, which the tracepoint copies.
    unsafe { bindings::emit_login(channel, initiator.as_char_ptr(), result.as_char_ptr()) };
}

pub(crate) fn command(channel: u64, tag: u64, lun: u64, opcode: u8, out_len: u32, in_len: u32) {
    // SAFETY: A tracepoint may be hit in any context, with any numbers.
    unsafe { bindings::emit_command(channel, tag, lun, opcode, out_len, in_len) };
}

pub(crate) fn completion(channel: u64, tag: u64, status: u8, aborted: bool) {
    // SAFETY: A tracepoint may be hit in any context, with any numbers.
    unsafe { bindings::emit_completion(channel, tag, status, aborted) };
}

/// A signalled request on the send queue has completed.
pub(crate) fn send_done(channel: u64) {
    // SAFETY: A tracepoint may be hit in any context, with any numbers.
    unsafe { bindings::emit_send_done(channel) };
}

pub(crate) fn logout(channel: u64, cause: impl Display) {
    let cause = Line::<160>::new(cause);
    // SAFETY: This is a C string, which the tracepoint copies.
    unsafe { bindings::emit_logout(channel, cause.as_c_str().as_char_ptr()) };
}
