// SPDX-License-Identifier: GPL-2.0

//! Registered memory.

use super::{created, status, Device};
use anyhow::Result;
use rdma_mummy_sys::*;
use std::{ptr, rc::Rc};

/// What the peer may do to a region. Anything else breaks the connection.
#[derive(Clone, Copy)]
pub enum Access {
    None,
    Read,
    Write,
    Both,
}

/// Zeroed, registered pages. The peer may change them at any time, so they are only ever copied.
pub struct Region {
    base: *mut u8,
    len: usize,
    registration: *mut ibv_mr,
    _device: Rc<Device>,
}

impl Region {
    pub fn new(device: &Rc<Device>, len: usize, access: Access) -> Result<Self> {
        Self::near(0, device, len, access)
    }

    /// Makes a region at `address` if that is free.
    pub fn near(address: usize, device: &Rc<Device>, len: usize, access: Access) -> Result<Self> {
        let read = ibv_access_flags::IBV_ACCESS_REMOTE_READ.0;
        let write = ibv_access_flags::IBV_ACCESS_REMOTE_WRITE.0;
        let rights = ibv_access_flags::IBV_ACCESS_LOCAL_WRITE.0
            | match access {
                Access::None => 0,
                Access::Read => read,
                Access::Write => write,
                Access::Both => read | write,
            };
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
        // SAFETY: Without `MAP_FIXED`, a new mapping replaces nothing.
        let base = unsafe { libc::mmap(address as *mut _, len, protection, flags, -1, 0) };
        status(-i32::from(base == libc::MAP_FAILED), "mmap")?;
        let mut region = Self {
            base: base.cast(),
            len,
            registration: ptr::null_mut(),
            _device: device.clone(),
        };
        // SAFETY: The pages stay mapped until `drop` has ended the registration.
        let registration = unsafe { ibv_reg_mr(device.domain, base, len, rights as i32) };
        region.registration = created(registration, "ibv_reg_mr")?;
        Ok(region)
    }

    fn registration(&self) -> &ibv_mr {
        // SAFETY: Every region that `near` returns is registered until it is dropped.
        unsafe { &*self.registration }
    }

    pub fn address(&self) -> u64 {
        self.base as u64
    }

    pub fn size(&self) -> usize {
        self.len
    }

    pub fn remote_key(&self) -> u32 {
        self.registration().rkey
    }

    pub(super) fn element(&self, offset: usize, len: usize) -> ibv_sge {
        ibv_sge {
            addr: self.at(offset, len) as u64,
            length: len as u32,
            lkey: self.registration().lkey,
        }
    }

    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset + len <= self.len);
        self.base.wrapping_add(offset)
    }

    pub fn read(&self, offset: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        // SAFETY: `at` checks the range, and `bytes` is a separate allocation of that length.
        unsafe { ptr::copy_nonoverlapping(self.at(offset, len), bytes.as_mut_ptr(), len) };
        bytes
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let len = bytes.len();
        // SAFETY: `at` checks the range, and no reference into the region exists.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.at(offset, len), len) };
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: Both were made by `near`, and are not used again.
        unsafe {
            if !self.registration.is_null() {
                ibv_dereg_mr(self.registration);
            }
            libc::munmap(self.base.cast(), self.len);
        }
    }
}
