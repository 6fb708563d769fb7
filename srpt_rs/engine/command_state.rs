// SPDX-License-Identifier: GPL-2.0

//! The states of a command, and every transition between them.
//!
//! The state says who holds the command. An abort does not change it, because the command cannot
//! be taken from the worker, the device or the backend. The abort leaves a mark instead, and the
//! command is discarded when the engine next holds it.

/// What an RDMA read is for, and so what the worker does after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fetch {
    /// An indirect table.
    Table,
    /// The data-out of a command that has been parsed.
    Data,
    /// The data-out of a plain write that has yet to be parsed.
    EarlyData,
}

/// Where a request is on its way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CommandState {
    /// The slot holds no request.
    #[default]
    Free,
    /// The command waits for its turn in the admission queue.
    Received,
    /// The worker is parsing it, or getting it its buffers.
    Preparing,
    /// It waits in the admission queue for a buffer to come back, and holds none.
    WaitingForMemory,
    /// It waits in the outbox for its RDMA reads to be issued. Some of them may have been.
    FetchQueued(Fetch),
    /// All of its RDMA reads have been issued, and the send queue holds the buffer.
    Fetching(Fetch),
    /// Its RDMA reads have completed, and it waits for the worker.
    Fetched(Fetch),
    /// The target core and the backend have it.
    Executing,
    /// It is back from the target core, and its data-in and response wait in the outbox.
    Completed,
    /// It ends without having run, and its response waits in the outbox.
    Refused,
    /// The request is a task management function, which stays in this state until it is answered.
    TaskManagement,
}

/// What can happen to a request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum CommandEvent {
    /// An SRP_CMD arrives.
    Receive,
    /// An SRP_TSK_MGMT arrives.
    ReceiveFunction,
    /// The worker takes the command.
    Prepare,
    WaitForMemory,
    QueueFetch(Fetch),
    ReadsIssued,
    ReadsCompleted,
    Execute,
    /// The response is queued.
    Respond,
    /// Another nexus has aborted the command, and TASK ABORTED is queued as its response.
    ReportAbort,
    /// The response goes to the send queue.
    Answer,
    /// The request has been aborted, and ends without a response.
    Discard,
}

impl CommandState {
    /// The state after `event`, or `None` if the event cannot happen in this state.
    #[inline(always)]
    pub(crate) fn next(self, event: CommandEvent) -> Option<Self> {
        use CommandEvent::*;
        use CommandState::*;

        Some(match (self, event) {
            (Free, Receive) => Received,
            (Free, ReceiveFunction) => TaskManagement,
            (Free, _) => return None,

            (Received | WaitingForMemory | Fetched(_), Prepare) => Preparing,
            (Preparing, WaitForMemory) => WaitingForMemory,
            (Received, QueueFetch(fetch @ Fetch::EarlyData))
            | (Preparing, QueueFetch(fetch @ (Fetch::Table | Fetch::Data))) => FetchQueued(fetch),
            (FetchQueued(fetch), ReadsIssued) => Fetching(fetch),
            (Fetching(fetch), ReadsCompleted) => Fetched(fetch),
            (Preparing, Execute) => Executing,

            (Executing, Respond) => Completed,
            (Preparing, Respond) => Refused,
            (TaskManagement, Respond) => TaskManagement,

            // TASK ABORTED can be queued wherever the command was, even in place of its response.
            (Executing | Completed, ReportAbort) => Completed,
            (TaskManagement, ReportAbort) => return None,
            (_, ReportAbort) => Refused,

            (Completed | Refused | TaskManagement, Answer) | (_, Discard) => Free,
            _ => return None,
        })
    }

    /// Whether this is the state of a SCSI command.
    pub(super) fn is_command(self) -> bool {
        !matches!(self, Self::Free | Self::TaskManagement)
    }
}
