// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over rdma-core and the kernel's RDMA devices. They know nothing of SRP.

#![allow(unsafe_code)]

mod address;
mod device;
mod link;
mod mad;
mod memory;
mod queue;
mod rdma_cm;

pub use address::Address;
pub use device::Device;
pub use link::{Answer, Link, Service};
pub use mad::{MadPort, MAD_SIZE};
pub use memory::{Access, Region};
pub use queue::{Depth, Notify, Remote};

use anyhow::{Context, Result};
use std::{io, os::fd::RawFd, time::Duration};

/// Checks the result of a call that returns zero, an error number, or -1 with `errno` set.
fn status(result: i32, call: &'static str) -> Result<()> {
    match result {
        0 => Ok(()),
        1.. => Err(io::Error::from_raw_os_error(result)).context(call),
        _ => Err(io::Error::last_os_error()).context(call),
    }
}

/// Checks the result of a call that returns null with `errno` set.
fn created<T>(pointer: *mut T, call: &'static str) -> Result<*mut T> {
    status(-i32::from(pointer.is_null()), call).map(|()| pointer)
}

/// Waits until one of `files` can be read or `patience` is over, and tells which can.
fn readable<const N: usize>(files: [RawFd; N], patience: Duration) -> [bool; N] {
    let mut files = files.map(|fd| libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    });
    let milliseconds = patience.as_micros().div_ceil(1000) as i32;
    // SAFETY: `files` holds `N` entries. If the call fails, none is marked.
    unsafe { libc::poll(files.as_mut_ptr(), N as libc::nfds_t, milliseconds) };
    files.map(|file| file.revents != 0)
}

/// What a connection manager reports.
enum Event {
    /// An address or a route was resolved, or something else happened that needs no action.
    Progress,
    Accepted(Vec<u8>),
    /// The peer has accepted, and waits for "ready to use" from a pair that the CM does not manage.
    Replied(Vec<u8>),
    Rejected {
        reason: i32,
        data: Vec<u8>,
    },
    Disconnected,
    Failed(String),
}

/// How many RDMA reads the peer may have outstanding.
const READ_DEPTH: u8 = 16;
