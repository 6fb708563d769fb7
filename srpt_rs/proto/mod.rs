// SPDX-License-Identifier: GPL-2.0

//! The SCSI RDMA Protocol's formats, and what they mean.
//!
//! Nothing here allocates, locks or calls the kernel. Clause numbers refer to T10/1415-D revision 12.

#![forbid(unsafe_code)]

pub(crate) mod descriptor;
pub(crate) mod discovery;
mod iu_type;
pub(crate) mod login;
pub(crate) mod name;
pub(crate) mod plan;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod status;
mod wire;

pub(crate) use self::{
    descriptor::*,
    discovery::*,
    login::*,
    name::*,
    plan::*,
    request::*,
    response::*,
    status::*, //
};

/// The number of requests that an initiator may have outstanding on one channel.
pub(crate) const CREDITS: usize = 128;

/// The most bytes that one command moves in one direction.
pub(crate) const MAX_TRANSFER: u32 = 32 << 20;

/// The most segments in one data buffer.
pub(crate) const MAX_SEGMENTS: usize = 4096;
