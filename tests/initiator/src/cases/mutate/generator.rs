// SPDX-License-Identifier: GPL-2.0

//! Makes legal IUs of every shape, and damages them.

use super::oracle::{Fate, Oracle};
use super::{IMMEDIATE_OFFSET, IU_LENGTH};
use crate::buffer::compare;
use crate::iu::{self, Command, Data, Segment};
use crate::rdma::{Access, Region};
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use crate::wire::put;
use anyhow::Result;
use fastrand::Rng;

/// Fixed addresses make a changed address mean the same in every run.
const ARENA_ADDRESS: usize = 0x2000_0000_0000;
const TABLE_ADDRESS: usize = 0x2100_0000_0000;
const ARENA_SIZE: usize = 1 << 20;
/// The table has this many entries, each for `PIECE` bytes.
const ENTRIES: usize = 32;
const PIECE: usize = 128;
/// One IU in this many may be one that ends the channel.
const RISK: u32 = 16;

pub struct Generator {
    lun: u8,
    arena: Region,
    table: Region,
    entries: Vec<Segment>,
    oracle: Oracle,
}

fn whole(region: &Region) -> Segment {
    Segment {
        address: region.address(),
        key: region.remote_key(),
        len: region.size() as u32,
    }
}

fn tag(number: u64) -> u64 {
    number | (1 << 48)
}

impl Generator {
    pub fn new(t: &Target, max_request: usize) -> Result<Self> {
        let arena = Region::near(ARENA_ADDRESS, &t.device, ARENA_SIZE, Access::Both)?;
        let table = Region::near(TABLE_ADDRESS, &t.device, 16 * ENTRIES, Access::Read)?;
        let entry = |n| Segment {
            address: arena.address() + 1001 * n as u64,
            len: PIECE as u32,
            ..whole(&arena)
        };
        let entries: Vec<_> = (0..ENTRIES).map(entry).collect();
        table.write(0, &Segment::list(&entries));
        Ok(Self {
            lun: t.lun,
            oracle: Oracle {
                max_request,
                arena: whole(&arena),
                table: whole(&table),
            },
            arena,
            table,
            entries,
        })
    }

    pub fn guards_intact(&self) -> Result<()> {
        let table = self.table.read(0, self.table.size());
        compare("the table", &table, &Segment::list(&self.entries))
    }

    /// Describes a buffer of about `len` bytes.
    fn buffer(&self, rng: &mut Rng, len: usize) -> Data {
        if rng.bool() {
            return Data::direct(Segment {
                address: self.arena.address() + rng.u64(..4096),
                len: len as u32,
                ..whole(&self.arena)
            });
        }
        let count = len.div_ceil(PIECE).max(1);
        let table = Segment {
            len: 16 * count as u32,
            ..whole(&self.table)
        };
        let carried = rng.usize(..=count.min(8));
        Data::indirect(table, (count * PIECE) as u32, &self.entries[..carried])
    }

    fn legal(&self, rng: &mut Rng, number: u64) -> Vec<u8> {
        let (lba, len) = (rng.usize(..64), BLOCK * rng.usize(1..=2));
        let command = |cdb| Command::new(self.lun, cdb);
        let reading = |rng: &mut Rng, cdb, len| command(cdb).data_in(self.buffer(rng, len));
        let writing = |rng: &mut Rng, cdb, len| command(cdb).data_out(self.buffer(rng, len));
        let command = match rng.u8(..20) {
            0 | 1 => {
                let function = [1, 1, 1, 2, 4, 8, 0x40][rng.usize(..7)];
                let task = tag(number.saturating_sub(rng.u64(1..4)));
                return iu::task_request(tag(number), self.lun, function, task);
            }
            2 => command(scsi::test_unit_ready()),
            3 => reading(rng, scsi::inquiry(96), 96),
            4 => reading(rng, scsi::inquiry_page(0x83, 255), 255),
            5 => reading(rng, scsi::mode_sense_6(0x02, 255), 255),
            6 => reading(rng, scsi::mode_sense_10(0x3f, BLOCK), BLOCK),
            7 => reading(rng, scsi::report_luns(64), 64),
            8 => writing(rng, scsi::mode_select_6(20), 20),
            9 => writing(rng, scsi::write_same_32(lba, len), BLOCK),
            10 => writing(rng, scsi::xdwriteread(lba, len), len).data_in(self.buffer(rng, len)),
            11 | 12 => command(scsi::write(lba, len))
                .data_out(Data::immediate(len as u32))
                .payload(IMMEDIATE_OFFSET, &vec![number as u8; len]),
            13..=15 => writing(rng, scsi::write(lba, len), len),
            16 => reading(rng, scsi::read_16(lba, len), len),
            _ => reading(rng, scsi::read(lba, len), len),
        };
        let attribute = [0, 0, 0, 0, 0, 0, 1, 2][rng.usize(..8)];
        command.attribute(attribute).encode(tag(number))
    }

    fn damage(rng: &mut Rng, iu: &mut Vec<u8>) {
        const EDGES: [u64; 8] = [0, 1, 16, 511, 4096, 0x7fff_ffff, 0x8000_0000, 0xffff_ffff];
        // Past this there is only data.
        let fields = iu.len().min(240);
        if fields < 4 {
            return;
        }
        let at = rng.usize(..fields);
        match rng.u8(..16) {
            0..=5 => iu[at] ^= 1 << rng.u8(..8),
            6..=8 => iu[at] = rng.u8(..),
            9 | 10 => put(iu, at.min(fields - 4) & !3, 4, EDGES[rng.usize(..8)]),
            // The formats and counts, then the attribute and the length of the CDB.
            11 | 12 => iu[rng.usize(5..8) % fields] = rng.u8(..) >> rng.u8(..8),
            13 => iu[rng.usize(29..32) % fields] = rng.u8(..) >> rng.u8(..8),
            14 => iu.truncate(at),
            _ => iu.resize((iu.len() + rng.usize(1..64)).min(IU_LENGTH + 8), rng.u8(..)),
        }
    }

    /// IU `number` of the run with `seed`, and what the target must do with it.
    pub fn mutant(&self, seed: u64, number: u64) -> (Vec<u8>, Fate) {
        let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ Rng::with_seed(number).u64(..));
        let risky = rng.u32(..RISK) == 0;
        loop {
            let legal = self.legal(&mut rng, number);
            let mut iu = legal.clone();
            for _ in 0..rng.u8(1..=3) {
                Self::damage(&mut rng, &mut iu);
            }
            // Tags stay unique, or responses could not be told apart.
            if iu.len() >= 16 {
                put(&mut iu, 8, 8, tag(number));
            }
            let fate = self.oracle.fate(&iu);
            if iu != legal && (risky || fate == Fate::Answer) {
                return (iu, fate);
            }
        }
    }
}
