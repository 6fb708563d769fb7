// SPDX-License-Identifier: GPL-2.0

//! SRP_CMD with its buffer descriptors (6.8, 5.4), and SRP_TSK_MGMT (6.7).

use super::{blank, lun_field, CMD, TSK_MGMT};
use crate::wire::{get, put};

/// Task attributes, from table 21.
pub mod attribute {
    pub const SIMPLE: u8 = 0;
    pub const HEAD_OF_QUEUE: u8 = 1;
    pub const ORDERED: u8 = 2;
    pub const ACA: u8 = 4;
}

/// Task management functions, from table 19.
pub mod function {
    pub const ABORT_TASK: u8 = 0x01;
    pub const ABORT_TASK_SET: u8 = 0x02;
    pub const CLEAR_TASK_SET: u8 = 0x04;
    pub const LOGICAL_UNIT_RESET: u8 = 0x08;
    pub const CLEAR_ACA: u8 = 0x40;
}

/// A memory descriptor (table 1).
#[derive(Clone, Copy, Default)]
pub struct Segment {
    pub address: u64,
    pub key: u32,
    pub len: u32,
}

impl Segment {
    pub fn parse(bytes: &[u8]) -> Self {
        Self {
            address: get(bytes, 0, 8),
            key: get(bytes, 8, 4) as u32,
            len: get(bytes, 12, 4) as u32,
        }
    }

    pub fn list(segments: &[Self]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for segment in segments {
            bytes.extend(segment.address.to_be_bytes());
            bytes.extend(segment.key.to_be_bytes());
            bytes.extend(segment.len.to_be_bytes());
        }
        bytes
    }
}

/// A data buffer descriptor, with its format code and count.
#[derive(Clone, Default)]
pub struct Data {
    pub format: u8,
    pub count: u8,
    pub bytes: Vec<u8>,
}

impl Data {
    pub fn direct(segment: Segment) -> Self {
        Self {
            format: 1,
            count: 0,
            bytes: Segment::list(&[segment]),
        }
    }

    /// The descriptor of table 4.
    pub fn indirect(table: Segment, total: u32, partial: &[Segment]) -> Self {
        let total = total.to_be_bytes().into();
        Self {
            format: 2,
            count: partial.len().try_into().expect("at most 255 descriptors"),
            bytes: [Segment::list(&[table]), total, Segment::list(partial)].concat(),
        }
    }

    /// Announces `len` bytes of immediate data in the shipped form.
    pub fn immediate(len: u32) -> Self {
        Self {
            format: 3,
            count: 0,
            bytes: len.to_be_bytes().into(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Command {
    pub lun: u8,
    pub cdb: Vec<u8>,
    pub attribute: u8,
    pub solicit: u8,
    pub data_out: Data,
    pub data_in: Data,
    /// Immediate data, and its offset in the IU.
    pub payload: Option<(usize, Vec<u8>)>,
}

impl Command {
    pub fn new(lun: u8, cdb: Vec<u8>) -> Self {
        Self {
            lun,
            cdb,
            ..Self::default()
        }
    }

    pub fn data_out(self, data_out: Data) -> Self {
        Self { data_out, ..self }
    }

    pub fn data_in(self, data_in: Data) -> Self {
        Self { data_in, ..self }
    }

    pub fn attribute(self, attribute: u8) -> Self {
        Self { attribute, ..self }
    }

    pub fn payload(self, offset: usize, data: &[u8]) -> Self {
        let payload = Some((offset, data.into()));
        Self { payload, ..self }
    }

    /// The request of table 20.
    pub fn encode(&self, tag: u64) -> Vec<u8> {
        let additional = self.cdb.len().saturating_sub(16).div_ceil(4);
        let mut iu = blank(CMD, tag, 32);
        iu[1] = self.solicit;
        iu[5] = (self.data_out.format << 4) | self.data_in.format;
        iu[6] = self.data_out.count;
        iu[7] = self.data_in.count;
        put(&mut iu, 20, 8, lun_field(self.lun));
        iu[29] = self.attribute;
        iu[31] = (additional as u8) << 2;
        iu.extend(&self.cdb);
        iu.resize(48 + 4 * additional, 0);
        iu.extend(&self.data_out.bytes);
        iu.extend(&self.data_in.bytes);
        if let Some((offset, data)) = &self.payload {
            assert!(iu.len() <= *offset);
            // Not zero, so that a target that stores the padding is caught.
            iu.resize(*offset, 0xee);
            iu.extend(data);
        }
        iu
    }
}

/// The request of table 18.
pub fn task_request(tag: u64, lun: u8, function: u8, task: u64) -> Vec<u8> {
    let mut iu = blank(TSK_MGMT, tag, 48);
    put(&mut iu, 20, 8, lun_field(lun));
    iu[30] = function;
    put(&mut iu, 32, 8, task);
    iu
}
