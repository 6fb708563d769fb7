// SPDX-License-Identifier: GPL-2.0

//! The channel's worker: takes commands, a batch at a time, through parse, fetch and execute.
//!
//! A command that needs an RDMA read, memory or its turn leaves the worker, and comes back as a later
//! [`Step`]. If the backend puts the worker to sleep, a new worker goes on with the next command, and
//! the old one ends when it wakes. A channel therefore has one worker at most.

use super::{
    execute,
    fetch,
    parse,
    Channel, //
};
use crate::{
    engine::{
        sleepers::Sleeper,
        Arrival,
        Command,
        Session,
        Step,
        Task,
        NO_MEMORY, //
    },
    proto::{
        AdditionalSense,
        Response,
        ResponseStatus,
        SrpCmd, //
    },
    scsi,
    sys::{
        plug::Plug,
        prelude::*, //
    }, //
};
use core::cell::{
    Cell,
    OnceCell, //
};

/// After this many steps the worker lets other work have a turn.
const BATCH: usize = 128;

/// Why a command does not go to the target core now.
pub(super) enum NotReady {
    /// It ends with this status.
    Refused(ResponseStatus),
    /// It ends because the data-out buffer is shorter than this.
    ShortDataOut(u32),
    /// The target core has ended it while parsing it.
    Ended,
    NeedsRdmaRead,
    /// There was no memory for it when the pool's generation had this value.
    NeedsMemory(u64),
}

impl<T: Into<ResponseStatus>> From<T> for NotReady {
    fn from(status: T) -> Self {
        Self::Refused(status.into())
    }
}

pub(super) fn run(channel: &Arc<Channel>) {
    let session = channel.locked.with(|locked| {
        locked.engine.worker_started();
        locked.session.take()
    });
    let replaced = session.as_ref().and_then(|session| {
        let worker = Worker {
            channel,
            session,
            is_submitting: Cell::new(false),
            replaced: OnceCell::new(),
        };
        worker.run_batch();
        worker.replaced.into_inner()
    });
    if let Some(sleeper) = replaced {
        // Teardown may end the session as soon as this thread no longer counts.
        drop(session);
        return channel.update(|engine| engine.sleeper_done(&sleeper));
    }
    channel.locked.with(|locked| {
        locked.session = session;
        locked.engine.worker_done();
        channel.dispatch(locked);
    });
}

struct Worker<'a> {
    channel: &'a Arc<Channel>,
    session: &'a Arc<Session>,
    is_submitting: Cell<bool>,
    /// What this thread is, once another has taken its place.
    replaced: OnceCell<Sleeper>,
}

impl Worker<'_> {
    /// Runs inside the scheduler. The responses of finished commands must not wait for the sleep.
    fn before_sleep(&self) {
        self.channel.locked.with(|locked| {
            locked.engine.end_batch();
            // A work item runs in one thread at a time, so the next worker needs another.
            let is_due = self.is_submitting.get() && self.replaced.get().is_none();
            let works = locked.works.as_mut().filter(|_| is_due);
            if let Some((Ok(next), works)) = works.map(|works| (works.worker.twin(), works)) {
                if let Some(sleeper) = locked.engine.replace_worker() {
                    (works.worker, locked.session) = (next, Some(self.session.clone()));
                    let _ = self.replaced.set(sleeper);
                }
            }
            self.channel.dispatch(locked);
        });
    }

    fn run_batch(&self) {
        Plug::around(&|| self.before_sleep(), |plug| {
            let mut request = SrpCmd::default();
            for _ in 0..BATCH {
                let step = self.channel.update(|engine| {
                    let step = engine.next_step(&mut request);
                    if engine.is_batching() {
                        plug.arm();
                    }
                    step
                });
                match step {
                    Some(Step::Start(arrival, spare)) => self.start(plug, arrival, &request, spare),
                    Some(Step::Resume(command)) => self.resume(plug, command),
                    Some(Step::PollUnitAttention(spare)) => execute::poll_unit_attention(
                        self.channel,
                        self.session,
                        self.command(spare),
                    ),
                    Some(Step::FreeBuffer(buffer)) => drop(buffer),
                    Some(Step::FreeSpare(command)) => drop(command),
                    None => break,
                }
                if self.replaced.get().is_some() {
                    return;
                }
            }
            // The backend now gets what the plug has held back.
            self.is_submitting.set(true);
        });
    }

    #[inline(always)]
    fn command(&self, spare: Option<Command>) -> Option<Command> {
        spare.or_else(|| Command::new(Task::new(self.channel.clone())).ok())
    }

    #[inline(always)]
    fn start(&self, plug: &Plug<'_>, arrival: Arrival, request: &SrpCmd, spare: Option<Command>) {
        let Arrival { slot, iu } = arrival;
        let Some(mut command) = self.command(spare) else {
            drop(iu);
            let (out_len, in_len) = (request.data_out.len(), request.data_in.len());
            let response = Response::untouched(request.origin, NO_MEMORY, out_len, in_len);
            return self.channel.update(|engine| engine.reply(slot, response));
        };
        command.begin(slot, request, iu.bytes());
        let parsed = parse::request(
            self.channel,
            self.session,
            &mut command,
            request,
            iu.bytes(),
        );
        command.keep_iu(iu, &request.data_out);
        self.proceed(plug, parsed, command);
    }

    #[inline(never)]
    fn resume(&self, plug: &Plug<'_>, mut command: Command) {
        let parsed = match command.transfer() {
            Some(_) => fetch::read_table(self.channel, &mut command),
            None => parse::early_write(self.channel, self.session, &mut command),
        };
        self.proceed(plug, parsed, command);
    }

    #[inline(always)]
    fn proceed(&self, plug: &Plug<'_>, parsed: Result<(), NotReady>, mut command: Command) {
        match parsed.and_then(|()| fetch::acquire_data(self.channel, &mut command)) {
            Ok(()) => {
                if let Some(command) = scsi::before_submission(self.session, command) {
                    self.execute(plug, command);
                }
            }
            Err(why) => self.set_aside(command, why),
        }
    }

    #[inline(always)]
    fn execute(&self, plug: &Plug<'_>, command: Command) {
        let is_in_slow_stream = command.is_sequential();
        let Some(command) = self
            .channel
            .update(|engine| engine.execute_in_worker(command))
        else {
            return;
        };
        self.is_submitting.set(true);
        // A sequential read that has waited is likely to sleep, and the plug would delay read-ahead.
        if is_in_slow_stream {
            self.before_sleep();
        }
        match self.replaced.get() {
            Some(_) => plug.finish(),
            None => plug.arm(),
        }
        execute::submit(command, None);
        self.is_submitting.set(false);
    }

    #[inline(never)]
    fn set_aside(&self, mut command: Command, why: NotReady) {
        match why {
            NotReady::Refused(status) => _ = command.fail(status),
            NotReady::ShortDataOut(needed) => {
                command.refuse(AdditionalSense::INVALID_FIELD_IN_IU.into(), needed);
                self.channel.update(|engine| engine.respond(command));
            }
            NotReady::Ended => command.respond(),
            NotReady::NeedsRdmaRead => {
                command.next_to_fetch().give_to_device();
                self.channel.update(|engine| engine.fetch(command))
            }
            NotReady::NeedsMemory(generation) => self
                .channel
                .update(|engine| engine.wait_for_memory(command, generation)),
        }
    }
}
