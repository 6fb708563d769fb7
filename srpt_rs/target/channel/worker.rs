// SPDX-License-Identifier: GPL-2.0

//! The channel's worker: takes commands, a batch at a time, through parse, fetch and execute.
//!
//! A command that needs an RDMA read, memory or its turn leaves the worker, and comes back as a later
//! [`Step`]. The worker itself therefore waits only for the backend.

use super::{
    execute,
    fetch,
    parse,
    Channel, //
};
use crate::{
    engine::{
        Arrival,
        Command,
        Engine,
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
    let session = channel.locked.with(|locked| locked.session.take());
    if let Some(session) = &session {
        Worker { channel, session }.run_batch();
    }
    channel.locked.with(|locked| {
        locked.session = session;
        locked.engine.worker_done();
        channel.dispatch(locked);
    });
}

struct Worker<'a> {
    channel: &'a Arc<Channel>,
    session: &'a Session,
}

impl Worker<'_> {
    fn run_batch(&self) {
        // A backend that sleeps must not keep the responses of finished commands waiting.
        let before_sleep = || self.channel.update(Engine::end_batch);
        Plug::around(&before_sleep, |plug| {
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
                    Some(Step::Start(arrival, spare)) => self.start(arrival, &request, spare),
                    Some(Step::Resume(command)) => self.resume(command),
                    Some(Step::PollUnitAttention(spare)) => execute::poll_unit_attention(
                        self.channel,
                        self.session,
                        self.command(spare),
                    ),
                    Some(Step::FreeBuffer(buffer)) => drop(buffer),
                    Some(Step::FreeSpare(command)) => drop(command),
                    None => break,
                }
            }
        });
    }

    #[inline(always)]
    fn command(&self, spare: Option<Command>) -> Option<Command> {
        spare.or_else(|| Command::new(Task::new(self.channel.clone())).ok())
    }

    #[inline(always)]
    fn start(&self, arrival: Arrival, request: &SrpCmd, spare: Option<Command>) {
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
        self.proceed(parsed, command);
    }

    #[inline(never)]
    fn resume(&self, mut command: Command) {
        let parsed = match command.transfer() {
            Some(_) => fetch::read_table(self.channel, &mut command),
            None => parse::early_write(self.channel, self.session, &mut command),
        };
        self.proceed(parsed, command);
    }

    #[inline(always)]
    fn proceed(&self, parsed: Result<(), NotReady>, mut command: Command) {
        match parsed.and_then(|()| fetch::acquire_data(self.channel, &mut command)) {
            Ok(()) => {
                if let Some(command) = scsi::before_submission(self.session, command) {
                    execute::submit(self.channel, command, None);
                }
            }
            Err(why) => self.set_aside(command, why),
        }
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
