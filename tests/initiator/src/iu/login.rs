// SPDX-License-Identifier: GPL-2.0

//! SRP_LOGIN_REQ and SRP_LOGIN_RSP (6.2, 6.3).

use super::{blank, LOGIN_REQ, LOGIN_RSP};
use crate::wire::{get, hex, put};
use anyhow::{ensure, Result};

/// The reasons of SRP_LOGIN_REJ, from table 14.
pub mod reject {
    pub const NO_REASON: u64 = 0x1_0000;
    pub const NO_RESOURCES: u64 = 0x1_0001;
    pub const IU_TOO_LARGE: u64 = 0x1_0002;
    pub const NO_NEXUS: u64 = 0x1_0003;
    pub const FORMAT: u64 = 0x1_0004;
    pub const MULTI_CHANNEL: u64 = 0x1_0005;
    pub const CHANNEL_LIMIT: u64 = 0x1_0006;
}

/// The form of immediate data that a login asks for, with the offset of the data in an IU.
#[derive(Clone, Copy)]
pub enum Immediate {
    No,
    Shipped(u16),
    /// As proposed in 2003. Only the 64-byte request has room for it.
    Proposed(u8),
}

#[derive(Clone)]
pub struct Login {
    pub kind: u8,
    pub tag: u64,
    pub iu_length: u32,
    pub formats: u16,
    /// Byte 26, less the bit that asks for immediate data.
    pub flags: u8,
    pub immediate: Immediate,
    pub initiator: u128,
    pub target: u128,
}

impl Login {
    pub const DIRECT: u16 = 1 << 1;
    pub const INDIRECT: u16 = 1 << 2;

    pub const MULTIPLE: u8 = 1;
    pub const LOSOLNT: u8 = 1 << 4;
    pub const CRSOLNT: u8 = 1 << 5;
    pub const AESOLNT: u8 = 1 << 6;

    /// A request for a single channel with both descriptor formats.
    pub fn new(initiator: u128, target: u128) -> Self {
        Self {
            kind: LOGIN_REQ,
            tag: 0x0123_4567_89ab_cdef,
            iu_length: 260,
            formats: Self::DIRECT | Self::INDIRECT,
            flags: 0,
            immediate: Immediate::No,
            initiator,
            target,
        }
    }

    pub fn with_flags(mut self, flags: u8) -> Self {
        self.flags |= flags;
        self
    }

    pub fn with_iu_length(self, iu_length: u32) -> Self {
        Self { iu_length, ..self }
    }

    pub fn with_immediate(self, immediate: Immediate) -> Self {
        Self { immediate, ..self }
    }

    /// The request of table 9.
    pub fn standard_form(&self) -> Vec<u8> {
        let mut iu = blank(self.kind, self.tag, 32);
        put(&mut iu, 16, 4, self.iu_length.into());
        put(&mut iu, 24, 2, self.formats.into());
        iu[26] = self.flags;
        match self.immediate {
            Immediate::No => (),
            Immediate::Shipped(offset) => put(&mut iu, 28, 2, offset.into()),
            Immediate::Proposed(offset) => iu[27] = offset,
        }
        if !matches!(self.immediate, Immediate::No) {
            iu[26] |= 0x80;
        }
        iu.extend(self.initiator.to_be_bytes());
        iu.extend(self.target.to_be_bytes());
        iu
    }

    /// The same fields in the 56 bytes that the RDMA CM can carry.
    pub fn compact_form(&self) -> Vec<u8> {
        let iu = self.standard_form();
        let fields = [8..16, 24..27, 0..1, 16..20, 32..64, 28..30];
        let mut compact = fields.map(|field| &iu[field]).concat();
        compact.resize(56, 0);
        compact
    }
}

/// An SRP_LOGIN_RSP.
pub struct Accept {
    /// With any padding that the transport added.
    pub bytes: Vec<u8>,
    pub credits: i64,
    pub max_request: usize,
    pub max_response: usize,
    pub formats: u16,
    pub immediate: bool,
    pub solicited: bool,
    pub multi_channel: u8,
}

impl Accept {
    pub fn parse(bytes: Vec<u8>, request: &Login) -> Result<Self> {
        ensure!(
            bytes.len() >= 52 && bytes[0] == LOGIN_RSP && get(&bytes, 8, 8) == request.tag,
            "not an SRP_LOGIN_RSP to this request: {}",
            hex(&bytes)
        );
        Ok(Self {
            credits: (get(&bytes, 4, 4) as i32).into(),
            max_request: get(&bytes, 16, 4) as usize,
            max_response: get(&bytes, 20, 4) as usize,
            formats: get(&bytes, 24, 2) as u16,
            immediate: bytes[26] & 0x80 != 0,
            solicited: bytes[26] & 0x10 != 0,
            multi_channel: bytes[26] & 3,
            bytes,
        })
    }
}
