// SPDX-License-Identifier: GPL-2.0

//! The command ring of `<linux/target_core_user.h>`, on a 64-bit machine.

use crate::reply::Reply;
use anyhow::{ensure, Context, Result};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::sync::atomic::{fence, Ordering};
use std::{ops::Range, os::fd::AsRawFd, ptr};

// Offsets in `struct tcmu_mailbox`.
const RING_OFFSET: usize = 4;
const RING_SIZE: usize = 8;
const HEAD: usize = 12;
const TAIL: usize = 64;

// Offsets in `struct tcmu_cmd_entry`. The response overlays the request.
const USER_FLAGS: usize = 7;
const VECTOR_COUNT: usize = 8;
const DATA_IN_VECTOR_COUNT: usize = 12;
const CDB_OFFSET: usize = 24;
const VECTORS: usize = 48;
const STATUS: usize = 8;
const READ_LEN: usize = 12;
const SENSE: usize = 16;

const FLAG_READ_LEN: u8 = 2;
const OP_MASK: usize = 7;
const OP_COMMAND: usize = 1;

/// The mapping lasts until the process ends.
pub struct Ring {
    file: File,
    base: *mut u8,
    size: usize,
}

impl Ring {
    pub fn open(name: &str) -> Result<Self> {
        let size = fs::read_to_string(format!("/sys/class/uio/{name}/maps/map0/size"))
            .with_context(|| format!("there is no {name}"))?;
        let size = usize::from_str_radix(size.trim().trim_start_matches("0x"), 16)?;
        let file = File::options()
            .read(true)
            .write(true)
            .open(format!("/dev/{name}"))?;
        let (protection, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: Without `MAP_FIXED`, a new mapping replaces nothing.
        let base =
            unsafe { libc::mmap(ptr::null_mut(), size, protection, libc::MAP_SHARED, fd, 0) };
        ensure!(base != libc::MAP_FAILED, "cannot map {name}");
        let base = base.cast();
        Ok(Self { file, base, size })
    }

    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset + len <= self.size);
        self.base.wrapping_add(offset)
    }

    fn read(&self, range: Range<usize>) -> Vec<u8> {
        let (from, mut bytes) = (self.at(range.start, range.len()), vec![0; range.len()]);
        // SAFETY: `at` checks the range, and `bytes` is a separate allocation of that length.
        unsafe { ptr::copy_nonoverlapping(from, bytes.as_mut_ptr(), bytes.len()) };
        bytes
    }

    fn write(&self, offset: usize, bytes: &[u8]) {
        let to = self.at(offset, bytes.len());
        // SAFETY: `at` checks the range, and no reference into the mapping exists.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) };
    }

    /// Reads a 32-bit field, or the low half of a 64-bit one, which is all that these use.
    fn word(&self, offset: usize) -> usize {
        assert!(offset % 4 == 0);
        // SAFETY: `at` checks the range, and the mapping starts on a page, so this is aligned.
        unsafe { self.at(offset, 4).cast::<u32>().read_volatile() as usize }
    }

    /// Has `execute` carry out each command, and ends only with an error.
    pub fn serve(
        mut self,
        mut execute: impl FnMut(&[u8], &mut [u8], &mut [u8]) -> Reply,
    ) -> Result<()> {
        loop {
            self.serve_batch(&mut execute)?;
        }
    }

    /// Handles every entry in the ring, tells the kernel, and waits for more.
    fn serve_batch(
        &mut self,
        mut execute: impl FnMut(&[u8], &mut [u8], &mut [u8]) -> Reply,
    ) -> Result<()> {
        while self.word(TAIL) != self.word(HEAD) {
            fence(Ordering::Acquire);
            let entry = self.word(RING_OFFSET) + self.word(TAIL);
            let len_op = self.word(entry);
            if len_op & OP_MASK == OP_COMMAND {
                self.command(entry, &mut execute);
            }
            let tail = (self.word(TAIL) + (len_op & !OP_MASK)) % self.word(RING_SIZE);
            fence(Ordering::Release);
            // SAFETY: As in `word`.
            unsafe { self.at(TAIL, 4).cast::<u32>().write_volatile(tail as u32) };
        }
        self.file.write_all(&[0; 4])?;
        Ok(self.file.read_exact(&mut [0; 4])?)
    }

    fn command(&self, entry: usize, execute: impl FnOnce(&[u8], &mut [u8], &mut [u8]) -> Reply) {
        let vector = |index| {
            let start = self.word(entry + VECTORS + 16 * index);
            start..start + self.word(entry + VECTORS + 16 * index + 8)
        };
        let first = self.word(entry + VECTOR_COUNT);
        let both = first + self.word(entry + DATA_IN_VECTOR_COUNT);
        let indexes = [0..first, first..both];
        let mut buffers = indexes.clone().map(|indexes| {
            indexes
                .flat_map(|index| self.read(vector(index)))
                .collect::<Vec<_>>()
        });
        let cdb = self.word(entry + CDB_OFFSET);
        let [data, data_in] = &mut buffers;
        let reply = execute(&self.read(cdb..cdb + 32), data, data_in);

        for (indexes, buffer) in indexes.into_iter().zip(&buffers) {
            let mut rest = buffer.as_slice();
            for range in indexes.map(vector) {
                self.write(range.start, &rest[..range.len()]);
                rest = &rest[range.len()..];
            }
        }
        self.write(entry + STATUS, &[reply.sense.map_or(0, |_| 2)]);
        if let Some(sense) = reply.sense {
            self.write(entry + SENSE, &[&sense[..], &[0; 78]].concat());
        }
        if let Some(len) = reply.data_len {
            self.write(entry + USER_FLAGS, &[FLAG_READ_LEN]);
            self.write(entry + READ_LEN, &(len as u32).to_ne_bytes());
        }
    }
}
