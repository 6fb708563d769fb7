// SPDX-License-Identifier: GPL-2.0

//! The hosts' own record of what they have sent, against which all that the target does is checked.
//!
//! It sees only what hosts and disks can see, and knows nothing of how the target decides.

use crate::{
    base::send_tracker::RdmaOp,
    lio::{self, BLOCK_LEN},
    proto::{descriptor::Segment, status},
    simulated::Event,
    tests::bytes,
};

pub(super) const IMMEDIATE_OFFSET: usize = 80;
/// The keys of a command's data are its tag. This bit marks that of an indirect table.
const TABLE: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    NoData,
    Read,
    ReadIndirect,
    Write,
    WriteIndirect,
    WriteImmediate,
    Bidirectional,
    PreemptAndAbort,
    AbortTask(u64),
    AbortTaskSet,
    ClearTaskSet,
    Reset,
}

impl Kind {
    pub(super) fn is_command(self) -> bool {
        !matches!(
            self,
            Self::AbortTask(_) | Self::AbortTaskSet | Self::ClearTaskSet | Self::Reset
        )
    }

    fn writes(self) -> bool {
        matches!(
            self,
            Self::Write | Self::WriteIndirect | Self::WriteImmediate | Self::Bidirectional
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Attribute {
    Simple = 0,
    HeadOfQueue = 1,
    Ordered = 2,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub(super) kind: Kind,
    pub(super) lun: u64,
    pub(super) len: u32,
    pub(super) attribute: Attribute,
}

impl Request {
    pub(super) fn new(kind: Kind, lun: u64) -> Self {
        Self {
            kind,
            lun,
            len: 4096,
            attribute: Attribute::Simple,
        }
    }

    /// The bytes of data-out that have to be fetched, and the bytes of data-in.
    fn remote_lengths(&self) -> [u32; 2] {
        match self.kind {
            Kind::Read | Kind::ReadIndirect => [0, self.len],
            Kind::Write | Kind::WriteIndirect => [self.len, 0],
            Kind::Bidirectional => [self.len; 2],
            Kind::PreemptAndAbort => [24, 0],
            _ => [0; 2],
        }
    }

    pub(super) fn encode(&self, tag: u64) -> Vec<u8> {
        let key = tag as u32;
        let common = |kind: u8, rest: &[(usize, &[u8])]| {
            let (tag, lun) = (tag.to_be_bytes(), [self.lun as u8]);
            bytes(
                48,
                &[&[(0, &[kind][..]), (8, &tag), (21, &lun)], rest].concat(),
            )
        };
        let tmf = |code: u8, tag: u64| common(1, &[(30, &[code]), (32, &tag.to_be_bytes())]);
        let command = |opcode: u8, count: u32, formats: u8, rest: &[u8]| {
            let cdb = [
                &[
                    opcode,
                    if opcode == lio::PERSISTENT_RESERVE_OUT {
                        5
                    } else {
                        0
                    },
                ][..],
                &key.to_be_bytes(),
                &count.to_be_bytes()[1..],
            ]
            .concat();
            [
                &common(
                    2,
                    &[(5, &[formats]), (29, &[self.attribute as u8]), (32, &cdb)],
                ),
                rest,
            ]
            .concat()
        };
        let (blocks, direct) = (self.len / BLOCK_LEN, descriptor(key, self.len));
        let indirect = [descriptor(TABLE | key, 32), self.len.to_be_bytes().into()].concat();
        match self.kind {
            Kind::NoData => command(0, 0, 0, &[]),
            Kind::Read => command(lio::READ_10, blocks, 0x01, &direct),
            Kind::ReadIndirect => command(lio::READ_10, blocks, 0x02, &indirect),
            Kind::Write => command(lio::WRITE_10, blocks, 0x10, &direct),
            Kind::WriteIndirect => command(lio::WRITE_10, blocks, 0x20, &indirect),
            Kind::WriteImmediate => {
                let head = bytes(IMMEDIATE_OFFSET - 48, &[(0, &self.len.to_be_bytes())]);
                command(
                    lio::WRITE_10,
                    blocks,
                    0x30,
                    &[head, vec![tag as u8; self.len as usize]].concat(),
                )
            }
            Kind::Bidirectional => command(lio::XDWRITEREAD_10, blocks, 0x11, &direct.repeat(2)),
            Kind::PreemptAndAbort => {
                command(lio::PERSISTENT_RESERVE_OUT, 24, 0x10, &descriptor(key, 24))
            }
            Kind::AbortTask(tag) => tmf(1, tag),
            Kind::AbortTaskSet => tmf(2, 0),
            Kind::ClearTaskSet => tmf(4, 0),
            Kind::Reset => tmf(8, 0),
        }
    }
}

fn descriptor(key: u32, len: u32) -> Vec<u8> {
    bytes(16, &[(8, &key.to_be_bytes()), (12, &len.to_be_bytes())])
}

/// What is known of one request. Its tag is its index plus one, so no two hosts use the same.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) request: Request,
    pub(super) host: usize,
    pub(super) channel: usize,
    /// The bytes that RDMA reads and writes have yet to move for the command to succeed.
    pub(super) to_move: [u32; 2],
    pub(super) running: bool,
    pub(super) executed: bool,
    pub(super) status: Option<u8>,
    /// Whether each trace of its end was that of an abort.
    pub(super) ends: Vec<bool>,
    /// Whether its own host, or another, has asked for an abort that may have reached it.
    may_be_aborted: [bool; 2],
    /// Whether a reset may have reached it that came before it, or on another channel.
    may_be_reset: bool,
    /// Its host has been told that it is aborted, and has reused its memory.
    given_up: bool,
    /// Some host has been told that it is aborted.
    fenced: bool,
    /// The tags of the commands that this request has to abort.
    victims: Vec<u64>,
    /// Whether its channel has closed.
    is_old: bool,
    /// The writes, of any host, that were old when it was sent and have a block in common with it.
    old_writes: Vec<u64>,
    /// Whether the target may still be carrying it out.
    is_active: bool,
}

impl Record {
    fn backstore(&self) -> Option<usize> {
        lio::backstore_of(self.host, self.request.lun)
    }

    /// Whether this request may abort `other`, whose tag is `tag`.
    fn reaches(&self, tag: u64, other: &Self) -> bool {
        let is_own = self.host == other.host && self.request.lun == other.request.lun;
        let shares_backstore = self.backstore().is_some() && self.backstore() == other.backstore();
        other.request.kind.is_command()
            && match self.request.kind {
                Kind::AbortTask(wanted) => is_own && tag == wanted,
                Kind::AbortTaskSet => is_own,
                Kind::ClearTaskSet | Kind::Reset => is_own || shares_backstore,
                Kind::PreemptAndAbort => shares_backstore && self.host != other.host,
                _ => false,
            }
    }

    /// Whether SAM lets it end without a response.
    pub(super) fn may_be_dropped(&self) -> bool {
        self.is_old
            || self.may_be_aborted[0]
            || self.may_be_aborted[1] && !self.backstore().is_some_and(lio::reports_aborts)
    }
}

#[derive(Default)]
pub(super) struct Initiators {
    pub(super) records: Vec<Record>,
    pub(super) warnings: Vec<String>,
}

impl Initiators {
    pub(super) fn record(&mut self, tag: u64) -> &mut Record {
        &mut self.records[tag as usize - 1]
    }

    /// Records a request that is about to arrive, and returns its tag.
    pub(super) fn add(&mut self, host: usize, channel: usize, request: Request) -> u64 {
        let tag = self.records.len() as u64 + 1;
        let mut new = Record {
            request,
            host,
            channel,
            to_move: request.remote_lengths(),
            running: false,
            executed: false,
            status: None,
            ends: Vec::new(),
            may_be_aborted: [false; 2],
            may_be_reset: false,
            given_up: false,
            fenced: false,
            victims: Vec::new(),
            is_old: false,
            old_writes: Vec::new(),
            is_active: true,
        };
        for (other_tag, other) in (1..).zip(&mut self.records) {
            let is_foreign = other.host != host;
            new.may_be_aborted[usize::from(is_foreign)] |=
                other.is_active && other.reaches(tag, &new);
            new.may_be_reset |=
                other.is_active && other.reaches(tag, &new) && other.request.kind == Kind::Reset;
            if new.reaches(other_tag, other) {
                other.may_be_reset |= other.channel != channel && request.kind == Kind::Reset;
                other.may_be_aborted[usize::from(is_foreign)] = true;
                new.victims
                    .extend((request.kind != Kind::PreemptAndAbort).then_some(other_tag));
            }
            if other.is_old
                && other.backstore() == new.backstore()
// The first block of a command is its tag.
&& other_tag + u64::from(other.request.len / BLOCK_LEN) > tag
                && other.request.kind.writes()
            {
                new.old_writes.push(other_tag);
            }
        }
        self.records.push(new);
        tag
    }

    pub(super) fn channel_closed(&mut self, channel: usize) {
        self.records
            .iter_mut()
            .for_each(|record| record.is_old |= record.channel == channel);
    }

    pub(super) fn channel_gone(&mut self, channel: usize) {
        for record in self
            .records
            .iter_mut()
            .filter(|record| record.channel == channel)
        {
            assert!(!record.running, "a channel has gone before its command");
            record.is_active = false;
        }
    }

    pub(super) fn observe(&mut self, event: Event) {
        match event {
            // These are of the target's own polls.
            Event::Started(0) | Event::Finished(0) => {}
            Event::Started(tag) => self.started(tag),
            Event::Finished(tag) => self.record(tag).running = false,
            Event::Preempted(tag, host) => {
                let preemption = &self.records[tag as usize - 1];
                let victims = (1..)
                    .zip(&self.records)
                    .filter(|(tag, other)| other.host == host && preemption.reaches(*tag, other));
                let victims: Vec<_> = victims.map(|(tag, _)| tag).collect();
                self.record(tag).victims.extend(victims);
            }
            Event::Ended(0, _) => {}
            Event::Ended(tag, aborted) => self.record(tag).ends.push(aborted),
            Event::Warned(what) => self.warnings.push(what),
        }
    }

    fn started(&mut self, tag: u64) {
        let new = &self.records[tag as usize - 1];
        assert!(
            !new.executed && new.to_move[0] == 0,
            "{tag} ran twice or without its data"
        );
        assert!(!new.fenced, "{tag} ran after its abort was answered");
        for (other_tag, other) in (1..).zip(&self.records) {
            let [this, that] = [new, other].map(|record| record.request.attribute);
            let conflict = this == Attribute::Ordered && that != Attribute::HeadOfQueue
                || that == Attribute::Ordered && this != Attribute::HeadOfQueue;
            let shares_queue = other.channel == new.channel && other.request.lun == new.request.lun;
            assert!(
                !(other.running && shares_queue && conflict),
                "an ORDERED command did not run alone"
            );
            let overtakes = other.running && new.old_writes.contains(&other_tag)
                || other.executed && other.old_writes.contains(&tag) && other.request.kind.writes();
            assert!(
                !(overtakes && new.request.kind.writes()),
                "an old write may land on a newer one: {tag}, {other_tag}"
            );
        }
        let record = self.record(tag);
        (record.running, record.executed) = (true, true);
    }

    /// Serves an RDMA operation.
    pub(super) fn rdma(&mut self, op: RdmaOp, remote: Segment, local: &mut [u8]) {
        let tag = remote.key & !TABLE;
        let record = self.record(tag.into());
        assert!(
            record
                .status
                .is_none_or(|status| status == status::TASK_ABORTED),
            "RDMA after the response"
        );
        assert!(!record.given_up, "RDMA after the abort was answered");
        if remote.key & TABLE != 0 {
            return local.copy_from_slice(&descriptor(tag, record.request.len / 2).repeat(2));
        }
        record.to_move[op as usize] -= remote.len;
        match op {
            RdmaOp::Read => local.fill(tag as u8),
            RdmaOp::Write => assert!(
                local.iter().step_by(511).all(|byte| *byte == tag as u8),
                "the host got wrong data"
            ),
        }
    }

    pub(super) fn response(&mut self, tag: u64, status: u8) {
        let record = self.record(tag);
        assert_eq!(record.status.replace(status), None, "a second response");
        assert!(!record.given_up, "a response after the abort was answered");
        if record.request.kind.is_command() && status == status::GOOD {
            assert_eq!(
                (record.executed, record.running, record.to_move),
                (true, false, [0; 2])
            );
        }
        assert!(status != status::TASK_ABORTED || record.may_be_aborted[1] || record.may_be_reset);
        // A PREEMPT AND ABORT that is itself aborted may go on with its work.
        record.is_active &= status == status::TASK_ABORTED;
        let (host, victims) = (record.host, std::mem::take(&mut record.victims));
        for victim in victims.into_iter().filter(|_| status == status::GOOD) {
            let record = self.record(victim);
            assert!(
                !record.running,
                "{tag} was answered while {victim} was still running"
            );
            record.fenced = true;
            record.given_up |= record.host == host;
        }
    }
}
