// SPDX-License-Identifier: GPL-2.0

//! The state of one channel: all that its spinlock guards, and all that changes that.
//!
//! The engine never sleeps, locks or allocates. `Channel::update` takes the lock, tells the
//! [`Engine`] what has happened, and calls [`Engine::dispatch`], which sends what can be sent and
//! says whom to wake. This file has the path of a command, and `control.rs` all other events.
//!
//! | File                 | Owns                                                        |
//! |----------------------|-------------------------------------------------------------|
//! | `task.rs`, `data.rs` | One command, and each direction of its data                 |
//! | `channel_state.rs`   | The states of a channel, and their transitions              |
//! | `command_state.rs`   | The states of a command, and their transitions              |
//! | `request_table.rs`   | Credits, tags, abort marks and the order of tasks           |
//! | `pool.rs`            | The data buffers                                            |
//! | `task_set.rs`        | The four above for one channel, and its `counters.rs`       |
//! | `lun_counters.rs`    | The figures of each LUN                                     |
//! | `throttle.rs`        | The ACL's limit on commands, which its channels share       |
//! | `admission.rs`       | The commands that wait to start, for memory or for a thread |
//! | `sleepers.rs`        | The former workers that sleep in a backend                  |
//! | `fetches.rs`         | The commands that wait for an RDMA read, or have had it     |
//! | `transmit_queue.rs`  | The send queue, and all that waits for it                   |
//! | `tmf_queue.rs`       | The task management functions                               |
//! | `target_requests.rs` | The target's own outstanding request                        |
//! | `watchdog.rs`        | The timeouts                                                |
//!
//! A request holds a credit from its arrival until it ends, and each queue has room for all the
//! credits, so none can overflow.

#![forbid(unsafe_code)]

pub(crate) mod admission;
pub(crate) mod cause;
pub(crate) mod channel_state;
pub(crate) mod command_state;
mod control;
pub(crate) mod counters;
pub(crate) mod data;
mod fetches;
pub(crate) mod lun_counters;
pub(crate) mod params;
pub(crate) mod pool;
pub(crate) mod request_table;
pub(crate) mod sizing;
pub(crate) mod sleepers;
mod target_requests;
pub(crate) mod task;
mod task_set;
pub(crate) mod throttle;
pub(crate) mod tmf_queue;
mod transmit_queue;
mod watchdog;

pub(crate) use self::{
    admission::*,
    cause::*,
    channel_state::*,
    command_state::*,
    counters::*,
    data::*,
    lun_counters::*,
    params::*,
    pool::*,
    request_table::*,
    sizing::*,
    task::*,
    throttle::*,
    tmf_queue::*, //
};
use self::{
    fetches::*,
    sleepers::*,
    target_requests::*,
    task_set::*,
    transmit_queue::*,
    watchdog::*, //
};
use crate::{
    base::Budget,
    proto::{
        status,
        Request,
        Response,
        ResponseStatus,
        SrpCmd,
        TaskAttribute,
        Violation, //
    },
    rdma::{
        Buffer,
        Received,
        SendQueue, //
    },
    scsi::buffers::blocks_written,
    sys::prelude::*, //
};
use core::mem;

/// The status of a command for which not even a small allocation succeeds. A command that lacks a
/// data buffer waits instead, because Linux lowers its queue depth for hours on this status.
pub(crate) const NO_MEMORY: ResponseStatus = ResponseStatus::Status(status::TASK_SET_FULL);

/// The next thing for the worker to do.
pub(crate) enum Step {
    /// Parse a new command, in this spare command structure if there is one.
    Start(Arrival, Option<Command>),
    /// Go on with a command whose RDMA reads have completed, or that has waited and is to try again.
    Resume(Command),
    /// Look for a unit attention, with this spare command structure if there is one.
    PollUnitAttention(Option<Command>),
    FreeBuffer(Buffer),
    FreeSpare(Command),
}

/// The work that the caller of [`Engine::dispatch`] has to queue.
#[must_use]
pub(crate) struct Wakeups {
    /// The worker is to call [`Engine::next_step`], and in the end [`Engine::worker_done`].
    pub(crate) worker: bool,
    /// A bottom half is to call [`Engine::resume_posting`].
    pub(crate) post: bool,
    /// [`Engine::next_tmf`] may have something.
    pub(crate) tmf: bool,
    /// Each channel of the ACL is to call [`Engine::retry_turns`].
    pub(crate) turns: bool,
    /// The channel has just closed. This is set once in its life.
    pub(crate) teardown: bool,
}

/// All of a channel that changes.
pub(crate) struct Engine {
    tasks: TaskSet,
    admission: Admission,
    sleepers: Sleepers,
    fetches: Fetches,
    transmit: TransmitQueue,
    tmfs: TmfQueue,
    watchdog: Watchdog,
    /// The length of a block in the last write, which an early fetch takes for that of the next.
    block_len: u32,
    /// Whether the login has yet to be answered. If the channel closes meanwhile, teardown waits.
    accepting: bool,
    /// Whether the worker is queued or running.
    worker_busy: bool,
}

impl Engine {
    /// Makes the engine of the channel numbered `id`, whose data buffers count against `budget`.
    pub(crate) fn new(
        id: u64,
        params: ChannelParams,
        budget: &Arc<Budget>,
        old_writes: &Arc<Budget>,
        throttle: &Arc<Throttle>,
    ) -> Result<Self> {
        let credits = params.credits.into();
        Ok(Self {
            tasks: TaskSet::new(id, params.credits, budget, old_writes, throttle)?,
            admission: Admission::new(credits)?,
            sleepers: Sleepers::new(credits)?,
            fetches: Fetches::new(credits)?,
            transmit: TransmitQueue::new(params)?,
            tmfs: TmfQueue::new(credits)?,
            watchdog: Watchdog::default(),
            block_len: 0,
            accepting: true,
            worker_busy: false,
        })
    }

    pub(crate) fn state(&self) -> &ChannelState {
        self.tasks.state()
    }

    pub(crate) fn requests(&self) -> &RequestTable {
        &self.tasks.table
    }

    pub(crate) fn pool(&self) -> &Pool {
        &self.tasks.pool
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.tasks.counters
    }

    pub(crate) fn luns(&self) -> &LunTable {
        &self.tasks.luns
    }

    pub(crate) fn luns_mut(&mut self) -> &mut LunTable {
        &mut self.tasks.luns
    }

    pub(crate) fn send_queue(&self) -> Option<&SendQueue> {
        self.transmit.queue.as_deref()
    }

    /// Whether [`Self::dispatch`] may have anything to do. While the worker runs, it seldom has.
    #[inline(always)]
    pub(crate) fn needs_dispatch(&self) -> bool {
        !self.worker_busy
            || self.tasks.newly_closed
            || self.tmfs.changed
            || self.tasks.table.passes_turn
            || self.transmit.wants_bottom_half
            || self
                .transmit
                .is_due(&self.tasks, self.admission.lacks_memory())
    }

    /// Does whatever follows from the changes since the last call.
    #[inline]
    pub(crate) fn dispatch(&mut self) -> Wakeups {
        if !self.tasks.newly_closed {
            self.flush();
        }
        // The channel may have closed before this call, or just now because sending failed.
        let teardown = self.tasks.newly_closed && !self.accepting;
        if teardown {
            self.drop_requests();
        }
        let worker = !self.worker_busy && self.has_work();
        self.worker_busy |= worker;
        Wakeups {
            worker,
            post: mem::take(&mut self.transmit.wants_bottom_half),
            tmf: mem::take(&mut self.tmfs.changed),
            turns: mem::take(&mut self.tasks.table.passes_turn),
            teardown,
        }
    }

    #[inline]
    fn flush(&mut self) {
        let (tasks, wants_buffers) = (&mut self.tasks, self.admission.lacks_memory());
        self.transmit.flush(tasks, &mut self.fetches, wants_buffers);
    }

    // Receive.

    /// Takes an IU, and what parsing made of it.
    #[inline(always)]
    pub(crate) fn receive(&mut self, request: &Result<Request, Violation>, iu: Received) {
        if !self.tasks.is_open() {
            return;
        }
        let result = match request {
            Ok(Request::Command(command)) => self.receive_command(command, iu),
            Ok(Request::TaskManagement(tmf)) => self.receive_tmf(tmf),
            Ok(Request::Response(kind, tag)) => self.transmit.target_requests.answered(*kind, *tag),
            Ok(Request::Logout) => return self.close(Cause::LoggedOut),
            Err(violation) => Err(*violation),
        };
        if let Err(violation) = result {
            self.close(Cause::Violation(violation));
        }
    }

    #[inline(always)]
    fn receive_command(&mut self, request: &SrpCmd, iu: Received) -> Result<(), Violation> {
        self.tasks.note_time();
        let mut slot = self.tasks.admit(Some(request))?;
        if request.data_out.is_listed() {
            match self.fetch_early(slot, request, iu.bytes()) {
                Ok(()) => return Ok(()),
                Err(unused) => slot = unused,
            }
        }
        if let Err(slot) = self.admission.push_arrival(Arrival { slot, iu }, request) {
            self.tasks.bug(c"more arrivals than credits");
            self.transmit.discard_slot(&mut self.tasks, slot);
        }
        Ok(())
    }

    /// Starts the RDMA read of a write as it arrives, which saves it one visit to the worker.
    ///
    /// Nothing can allocate here, or ask the target core about the CDB. This therefore takes only a
    /// write whose buffer is as long as its blocks would be if they had the size of the last one's.
    fn fetch_early(&mut self, slot: Slot, request: &SrpCmd, iu: &[u8]) -> Result<(), Slot> {
        let (len, blocks) = (request.data_out.len(), blocks_written(request.cdb.of(iu)));
        let suits = blocks.and_then(|blocks| blocks.checked_mul(self.block_len)) == Some(len)
            && request.data_in.len() == 0
            && request.attribute == TaskAttribute::Simple
            && !self.transmit.params.needs_sync
            && self.admission.admits_at_once(&slot, request, &self.tasks)
            && self.send_queue().is_some();
        let Some(spare) = self.tasks.spares.back_mut().filter(|_| suits) else {
            return Err(slot);
        };
        let Some(buffer) = self.tasks.pool.get_idle(len) else {
            return Err(slot);
        };
        if let Err((slot, buffer)) = spare.begin_early_fetch(slot, request, iu, buffer) {
            self.tasks.pool.cancel(Grant::Idle(buffer));
            return Err(slot);
        }
        if let Some(command) = self.tasks.spares.pop_back() {
            self.fetch(command);
            self.transmit.hold_for_interrupt(&self.tasks);
        }
        Ok(())
    }

    // Parse: the worker takes its steps from here.

    #[inline(always)]
    fn next_to_start(&self) -> Option<usize> {
        self.send_queue()?;
        self.admission.next_to_start(&self.tasks)
    }

    #[inline(always)]
    fn has_commands(&self) -> bool {
        self.fetches.has_fetched()
            || self.next_to_start().is_some()
            || self.admission.has_retry(&self.tasks)
    }

    #[inline]
    fn has_work(&self) -> bool {
        let has_chores = || self.tasks.pool.has_surplus() || self.watchdog.has_chores();
        // Teardown does the last chores itself, and needs the worker to stay at rest.
        self.has_commands() || has_chores() && !matches!(self.state(), ChannelState::Closed)
    }

    /// Gives the worker the most urgent thing to do. A new command's IU is described in `request`.
    #[inline(always)]
    pub(crate) fn next_step(&mut self, request: &mut SrpCmd) -> Option<Step> {
        self.admission.was_woken = false;
        let tasks = &mut self.tasks;
        let step = if let Some(buffer) = tasks.pool.pop_surplus() {
            Step::FreeBuffer(buffer)
        } else if let Some(command) = self
            .fetches
            .pop_fetched()
            .or_else(|| self.admission.take_retry(tasks, &self.sleepers))
        {
            tasks.advance(command.slot(), CommandEvent::Prepare);
            Step::Resume(command)
        } else if let Some(place) = self.next_to_start() {
            let arrival = self.admission.take_arrival(place, request)?;
            self.tasks
                .advance(Some(&arrival.slot), CommandEvent::Prepare);
            Step::Start(arrival, self.tasks.spares.pop_back())
        } else {
            self.next_chore()?
        };
        // Holding responses back gains something only if more commands are about to follow.
        self.transmit.held_for_batch |= self.has_commands();
        Some(step)
    }

    #[cold]
    fn next_chore(&mut self) -> Option<Step> {
        if self.watchdog.take_poll_due()
            && self.tasks.is_open()
            && self.transmit.target_requests.start_attention_poll()
        {
            Some(Step::PollUnitAttention(self.tasks.spares.pop_back()))
        } else if self
            .watchdog
            .wants_spare_freed(!self.tasks.spares.is_empty())
        {
            self.tasks.spares.pop_back().map(Step::FreeSpare)
        } else {
            None
        }
    }

    /// The worker has begun to run. Without this, the wait for it would count as the backend's time.
    pub(crate) fn worker_started(&mut self) {
        self.tasks.note_time();
    }

    /// Whether posting waits for the end of the worker's batch.
    pub(crate) fn is_batching(&self) -> bool {
        self.transmit.held_for_batch
    }

    /// Stops holding jobs back for the worker's batch, because the worker is about to sleep.
    pub(crate) fn end_batch(&mut self) {
        self.transmit.held_for_batch = false;
    }

    pub(crate) fn worker_done(&mut self) {
        self.end_batch();
        self.worker_busy = false;
    }

    /// Counts the worker as asleep in the backend, and so leaves its work to a new one.
    ///
    /// If that is possible, the result is for [`Self::sleeper_done`].
    pub(crate) fn replace_worker(&mut self) -> Option<Sleeper> {
        let sleeper = self.sleepers.add()?;
        self.worker_done();
        Some(sleeper)
    }

    pub(crate) fn sleeper_done(&mut self, sleeper: &Sleeper) {
        self.sleepers.remove(sleeper);
        self.admission.retry_threads();
    }

    // Fetch.

    #[inline(always)]
    pub(crate) fn get_buffer(&mut self, len: u32) -> Grant {
        self.tasks.pool.get(len)
    }

    /// Takes back what [`Self::get_buffer`] has just granted.
    pub(crate) fn cancel_grant(&mut self, grant: Grant) {
        self.tasks.pool.cancel(grant);
    }

    /// Gives up the idle buffers, and returns the next that the caller is to free.
    pub(crate) fn pop_idle_buffer(&mut self) -> Option<Buffer> {
        self.tasks.pool.empty();
        self.tasks.pool.pop_surplus()
    }

    /// Has a command wait until a buffer comes back, or until the next tick.
    ///
    /// `generation` is the pool's at the moment that it turned the command down.
    pub(crate) fn wait_for_memory(&mut self, command: Command, generation: u64) {
        self.wait(
            command,
            CommandEvent::WaitForMemory,
            |admission, command| admission.wait_for_memory(command, generation),
        );
    }

    fn wait(
        &mut self,
        command: Command,
        event: CommandEvent,
        queue: impl FnOnce(&mut Admission, Command) -> Result<(), Command>,
    ) {
        if self.tasks.is_aborted(command.slot()) {
            return self.discard(command);
        }
        self.tasks.advance(command.slot(), event);
        if let Err(command) = queue(&mut self.admission, command) {
            self.tasks.bug(c"more commands wait than there are credits");
            self.discard(command);
        }
    }

    /// Queues the RDMA reads of a command. It comes back as a [`Step::Resume`].
    #[inline]
    pub(crate) fn fetch(&mut self, command: Command) {
        self.tasks.advance(command.slot(), CommandEvent::QueueFetch);
        self.transmit.push(&mut self.tasks, Job::Fetch(command));
    }

    /// Takes back the buffer that held an indirect table.
    pub(crate) fn table_read(&mut self, buffer: Buffer) {
        count(&mut self.tasks.counters.tables, 1);
        self.tasks.pool.put(buffer);
    }

    /// Collects what the send queue has finished with, after a completion.
    pub(crate) fn reap(&mut self) {
        self.tasks.note_time();
        self.transmit.reap(&mut self.tasks, &mut self.fetches);
    }

    // Execute.

    /// Has a command that is ready to run wait until [`Self::retry_held`].
    pub(crate) fn hold(&mut self, command: Command) {
        if let Some(slot) = command.slot() {
            self.tasks.table.give_up_turn(slot);
            if let Some(extent) = command.extent() {
                self.tasks.table.hold_write(slot, extent);
            }
        }
        self.wait(command, CommandEvent::Hold, Admission::hold);
    }

    pub(crate) fn retry_held(&mut self) {
        self.admission.retry_held();
    }

    /// Has the commands that wait under their ACL's limit try again.
    pub(crate) fn retry_turns(&mut self) {
        self.admission.retry_threads();
    }

    /// Whether the ACL's limit lets a command run.
    #[inline(always)]
    fn take_turn(&mut self, command: &Command) -> bool {
        let table = &mut self.tasks.table;
        !table.is_throttled()
            || !command.loads_backend()
            || command
                .slot()
                .is_none_or(|slot| table.is_head_of_queue(slot) || table.take_turn(slot))
    }

    /// Does what [`Self::execute`] does for the worker, unless the command lacks its turn or a thread.
    #[inline(always)]
    pub(crate) fn execute_in_worker(&mut self, mut command: Command) -> Option<Command> {
        self.sleepers.follow_reads(&mut command);
        if !self.take_turn(&command) || !self.sleepers.admits(&command) {
            self.wait_for_thread(command);
            return None;
        }
        self.sleepers.note_submission(&command);
        self.transmit.note_submission(command.bytes());
        self.execute(command)
    }

    #[cold]
    fn wait_for_thread(&mut self, mut command: Command) {
        command.set_claims(None);
        // It grows old here as it would in the backend.
        if let (Some(extent), Some(slot)) = (command.extent(), command.slot()) {
            self.tasks.table.begin_write(slot, extent);
        }
        let is_first = command
            .slot()
            .is_some_and(|slot| self.tasks.table.is_head_of_queue(slot));
        self.wait(command, CommandEvent::Hold, |admission, command| {
            admission.wait_for_thread(command, is_first)
        });
    }

    /// Clears a command to go to the target core, or discards it if it has been aborted.
    ///
    /// This is the last point at which an abort keeps a command from the backend.
    #[inline(always)]
    pub(crate) fn execute(&mut self, command: Command) -> Option<Command> {
        if self.tasks.is_aborted(command.slot())
            || !self.tasks.advance(command.slot(), CommandEvent::Execute)
        {
            self.discard(command);
            return None;
        }
        if let (Some(extent), Some(slot)) = (command.extent(), command.slot()) {
            self.tasks.table.begin_write(slot, extent);
            self.block_len = command.block_len().unwrap_or(self.block_len);
        }
        Some(command)
    }

    // Respond.

    /// Queues the data-in and the response of a command.
    #[inline(always)]
    pub(crate) fn respond(&mut self, command: Command) {
        self.end_write(&command);
        self.tasks.note_time();
        self.tasks.advance(command.slot(), CommandEvent::Respond);
        self.transmit.push(&mut self.tasks, Job::Respond(command));
        self.transmit.hold_for_interrupt(&self.tasks);
    }

    /// Queues the response to a request that has no command structure.
    pub(crate) fn reply(&mut self, slot: Slot, response: Response) {
        self.tasks.advance(Some(&slot), CommandEvent::Respond);
        self.transmit
            .push(&mut self.tasks, Job::Reply(Reply { slot, response }));
    }

    /// Ends a command that the target core has aborted.
    ///
    /// If the driver has not, a reset of its own session has met it. The core then sends no status,
    /// but the initiator has not given the command up.
    pub(crate) fn aborted_by_core(&mut self, command: Command) {
        self.end_write(&command);
        let reports = command
            .transfer()
            .is_some_and(|transfer| transfer.reports_aborts);
        if let (Some(slot), true) = (command.slot(), reports) {
            self.tasks.table.report_abort(slot);
        }
        self.discard(command);
    }

    #[inline(always)]
    fn end_write(&mut self, command: &Command) {
        if command
            .slot()
            .is_some_and(|slot| self.tasks.table.end_write(slot))
        {
            command
                .backstore()
                .iter()
                .for_each(|backstore| backstore.wake_held());
        }
    }

    /// Ends a command that has no response of its own to send.
    pub(crate) fn discard(&mut self, command: Command) {
        self.transmit.discard(&mut self.tasks, command);
    }

    /// Ends a poll, and reports the unit attention if it has collected one.
    pub(crate) fn attention_poll_done(&mut self, poll: Option<Command>) {
        match poll {
            Some(poll) if status::is_unit_attention(poll.sense_data()) => {
                self.transmit.push(&mut self.tasks, Job::AsyncEvent(poll))
            }
            Some(poll) => self.discard(poll),
            None => self.transmit.target_requests.end_attention_poll(),
        }
    }

    /// Goes on with the posting that was left to a bottom half.
    pub(crate) fn resume_posting(&mut self) {
        self.transmit.held_for_interrupt = false;
    }
}
