// SPDX-License-Identifier: GPL-2.0

//! Every operation code, with every kind of buffer. The caller looks at the medium afterwards.

use super::{case, Case, WRITE};
use crate::buffer::fresh;
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use anyhow::{Context, Result};

pub const CASES: &[Case] = &[case("read-only/every-opcode", WRITE, every_opcode)];

const VARIABLE_LENGTH: u8 = 0x7f;

/// These have a service action or a mode in their second byte.
const WITH_ACTIONS: &[u8] = &[
    0x3b, 0x3c, 0x48, 0x5e, 0x5f, 0x83, 0x84, 0x94, 0x95, 0x9b, 0x9d, 0x9e, 0x9f, 0xa3, 0xa4, 0xa9,
    0xab,
];

/// CDBs for one block at the start of the medium, where the opcode has such fields.
fn variants(opcode: u8) -> Vec<Vec<u8>> {
    let (len, action_at, count_at) = match opcode {
        VARIABLE_LENGTH => (32, 9, 31),
        ..0x20 => (16, 1, 4),
        0x80..0xa0 => (16, 1, 13),
        0xa0..0xc0 => (16, 1, 9),
        _ => (16, 1, 8),
    };
    // In the others, the lowest bit is one such as NDOB, FIXED or IMMED.
    let has_actions = opcode == VARIABLE_LENGTH || WITH_ACTIONS.contains(&opcode);
    let variant = |action| {
        let mut cdb = vec![0; len];
        (cdb[0], cdb[action_at], cdb[count_at]) = (opcode, action, 1);
        if opcode == VARIABLE_LENGTH {
            cdb[7] = 0x18;
        }
        cdb
    };
    (0..if has_actions { 32 } else { 2 }).map(variant).collect()
}

fn every_opcode(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let (source, sink) = (t.source(&fresh(BLOCK))?, t.sink(&[BLOCK])?);
    for opcode in 0..=u8::MAX {
        for cdbs in variants(opcode).chunks(8) {
            let mut tags = Vec::new();
            for cdb in cdbs {
                let plain = t.command(cdb.clone());
                let out = plain.clone().data_out(source.direct());
                for command in [plain, out] {
                    tags.push(channel.submit(&command)?);
                    tags.push(channel.submit(&command.data_in(sink.direct()))?);
                }
            }
            (channel.responses(&tags)).with_context(|| format!("opcode {opcode:02x}h"))?;
        }
    }
    channel.run(&t.command(scsi::release()))?;
    channel.settle(t.lun)
}
