// SPDX-License-Identifier: GPL-2.0

//! An initiator that keeps its own accounts, and checks all that the target does against them.

use crate::proto::{
    descriptor::{Descriptor, Segment, Span},
    request::{Command, Function, Origin, Request, TaskAttribute, TaskManagement},
    response::TargetRequest,
    scsi::{self, Lun},
};

/// What is known of one request. Its tag is its index plus one.
#[derive(Default)]
pub(super) struct Record {
    pub(super) is_command: bool,
    pub(super) lun: u64,
    pub(super) ordered: bool,
    pub(super) head_of_queue: bool,
    /// The bytes that RDMA has yet to move for the command to succeed.
    pub(super) to_read: u32,
    pub(super) to_write: u32,
    /// The commands that a task management function has aborted.
    pub(super) victims: Vec<u64>,
    pub(super) aborted_by_own_nexus: bool,
    pub(super) aborted_by_other_nexus: bool,
    /// Whether the initiator has been told that the command is aborted, and has reused its memory.
    pub(super) given_up: bool,
    pub(super) executed: bool,
    pub(super) answered: bool,
}

pub(super) struct Initiator {
    pub(super) credits: u32,
    pub(super) records: Vec<Record>,
    /// The target's request that has yet to be answered.
    pub(super) question: Option<(TargetRequest, u64)>,
}

impl Initiator {
    pub(super) fn record(&mut self, tag: u64) -> &mut Record {
        &mut self.records[tag as usize - 1]
    }

    fn origin(&mut self, record: Record) -> Origin {
        self.credits -= 1;
        self.records.push(record);
        Origin {
            tag: self.records.len() as u64,
            ..Origin::default()
        }
    }

    /// Makes a command whose kind, length and attribute follow from `pick`.
    pub(super) fn command(&mut self, pick: u8) -> Request {
        let len = [4096, 4096, 8000, 40_000][usize::from(pick / 8 % 4)];
        let direct = Descriptor::Direct(Segment {
            address: 0,
            key: 0,
            len,
        });
        let indirect = Descriptor::Indirect {
            table: Segment {
                address: 0,
                key: 0,
                len: 32,
            },
            total: len,
            partial: Span { start: 0, len: 0 },
        };
        let absent = Descriptor::Absent;
        let (data_out, data_in) = match pick % 8 {
            0 => (absent, absent),
            1 => (absent, direct),
            2 => (absent, indirect),
            3 => (indirect, absent),
            4 => (direct, direct),
            5 => (Descriptor::Immediate(Span { start: 80, len }), absent),
            _ => (direct, absent),
        };
        let attribute = match pick / 32 {
            6 => TaskAttribute::HeadOfQueue,
            7 => TaskAttribute::Ordered,
            _ => TaskAttribute::Simple,
        };
        let lun = self.records.len() as u64 / 3 % 2;
        let origin = self.origin(Record {
            is_command: true,
            lun,
            ordered: attribute == TaskAttribute::Ordered,
            head_of_queue: attribute == TaskAttribute::HeadOfQueue,
            to_read: if pick % 8 == 5 { 0 } else { data_out.len() },
            to_write: data_in.len(),
            ..Record::default()
        });
        Request::Command(Command {
            origin,
            lun: Lun(lun),
            attribute,
            cdb: Span { start: 32, len: 16 },
            data_out,
            data_in,
        })
    }

    /// Makes an ABORT TASK for one of the latest requests, or a LOGICAL UNIT RESET.
    pub(super) fn function(&mut self, pick: u8) -> Request {
        let victim = self.records.len().saturating_sub((pick / 2 % 4).into());
        let (lun, function) = match self.records.get(victim.wrapping_sub(1)) {
            Some(record) if pick % 2 == 0 => (record.lun, Function::AbortTask(victim as u64)),
            _ => ((pick / 2 % 2).into(), Function::LogicalUnitReset),
        };
        Request::TaskManagement(TaskManagement {
            origin: self.origin(Record::default()),
            lun: Lun(lun),
            function,
        })
    }

    /// Serves an RDMA operation. Key zero is that of an indirect table.
    pub(super) fn rdma(&mut self, is_read: bool, remote: Segment) {
        if remote.key == 0 {
            return;
        }
        let record = self.record(remote.key.into());
        assert!(
            !record.answered || record.aborted_by_other_nexus,
            "RDMA after the response"
        );
        assert!(!record.given_up, "RDMA after the abort was answered");
        *[&mut record.to_write, &mut record.to_read][usize::from(is_read)] -= remote.len;
    }

    pub(super) fn receive(&mut self, iu: &[u8]) {
        let delta = u32::from_be_bytes(iu[4..8].try_into().unwrap());
        let tag = u64::from_be_bytes(iu[8..16].try_into().unwrap());
        match iu[0] {
            0x80 => return,
            0x81 => assert_eq!(self.question.replace((TargetRequest::Credit, tag)), None),
            0x82 => assert_eq!(
                self.question.replace((TargetRequest::AsyncEvent, tag)),
                None
            ),
            _ => self.response(tag, iu[19]),
        }
        self.credits += delta;
    }

    fn response(&mut self, tag: u64, status: u8) {
        let record = self.record(tag);
        assert!(!record.answered, "a second response");
        assert!(!record.given_up, "a response after the abort was answered");
        record.answered = true;
        if record.is_command && status == scsi::GOOD {
            assert_eq!(
                (record.executed, record.to_read, record.to_write),
                (true, 0, 0)
            );
        }
        assert!(status != scsi::TASK_ABORTED || record.aborted_by_other_nexus);
        for victim in std::mem::take(&mut record.victims) {
            self.record(victim).given_up = true;
        }
    }
}
