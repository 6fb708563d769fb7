// SPDX-License-Identifier: GPL-2.0

//! The states of a command, and every transition between them.
//!
//! The state says who holds the command. An abort does not change it, because the command cannot
//! be taken from the worker, the device or the backend. The abort leaves a mark instead, and the
//! command is discarded when the engine next holds it.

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
    /// It has its data, and waits in the admission queue for a thread, or for other commands.
    Held,
    /// It waits in the transmit queue for its RDMA reads to be issued. Some of them may have been.
    FetchQueued,
    /// All of its RDMA reads have been issued, and the send queue holds the buffer.
    Fetching,
    /// Its RDMA reads have completed, and it waits for the worker.
    Fetched,
    /// The target core and the backend have it.
    Executing,
    /// It is back from the target core, and its data-in and response wait in the transmit queue.
    Completed,
    /// It ends without having run, and its response waits in the transmit queue.
    Refused,
    /// The request is a task management function (TMF), which stays in this state until it is answered.
    Tmf,
}

/// What can happen to a request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum CommandEvent {
    /// An SRP_CMD arrives.
    Receive,
    /// An SRP_TSK_MGMT arrives.
    ReceiveTmf,
    /// The worker takes the command.
    Prepare,
    WaitForMemory,
    Hold,
    QueueFetch,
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
            (Free, ReceiveTmf) => Tmf,
            (Free, _) => return None,

            (Received | WaitingForMemory | Held | Fetched, Prepare) => Preparing,
            (Preparing, WaitForMemory) => WaitingForMemory,
            (Preparing, Hold) => Held,
            (Received | Preparing, QueueFetch) => FetchQueued,
            (FetchQueued, ReadsIssued) => Fetching,
            (Fetching, ReadsCompleted) => Fetched,
            (Preparing, Execute) => Executing,

            (Executing, Respond) => Completed,
            (Preparing, Respond) => Refused,
            (Tmf, Respond) => Tmf,

            // TASK ABORTED can be queued wherever the command was, even in place of its response.
            (Executing | Completed, ReportAbort) => Completed,
            (Tmf, ReportAbort) => return None,
            (_, ReportAbort) => Refused,

            (Completed | Refused | Tmf, Answer) | (_, Discard) => Free,
            _ => return None,
        })
    }

    /// Whether this is the state of a SCSI command.
    pub(super) fn is_command(self) -> bool {
        !matches!(self, Self::Free | Self::Tmf)
    }
}
