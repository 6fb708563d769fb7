// SPDX-License-Identifier: GPL-2.0

//! The channel's worker: takes commands, a batch at a time, through parse, fetch and execute.
//!
//! A command that needs an RDMA read or memory leaves the worker by a [`Detour`], and comes back as
//! a later [`Step`]. The worker itself therefore waits only for the backend.

use super::{
    detour::Detour,
    execute,
    fetch,
    parse,
    platform::Linux,
    preemption,
    respond,
    task::{
        Command,
        Special,
        Task, //
    },
    Channel,
    WORKER, //
};
use crate::{
    engine::{
        command_state::Fetch,
        platform::Command as _,
        Arrival,
        Engine,
        Step,
        NO_MEMORY, //
    },
    lio::Session,
    proto::{
        descriptor::Descriptor,
        request,
        response::Response,
        scsi::AdditionalSense, //
    },
    sys::plug::Plug, //
};
use kernel::{
    sync::{
        Arc,
        ArcBorrow, //
    },
    workqueue::WorkItem, //
};

/// After this many steps the worker lets other work have a turn.
const BATCH: usize = 128;

impl WorkItem<WORKER> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let channel = this.as_arc_borrow();
        let session = this.locked.lock().session.take();
        if let Some(session) = &session {
            Worker { channel, session }.run_batch();
        }
        let mut locked = this.locked.lock();
        locked.session = session;
        locked.engine.worker_done();
        channel.settle(&mut locked);
    }
}

struct Worker<'a> {
    channel: ArcBorrow<'a, Channel>,
    session: &'a Session<Task>,
}

impl Worker<'_> {
    fn run_batch(&self) {
        // A backend that sleeps must not keep the responses of finished commands waiting.
        let before_sleep = || self.channel.update(Engine::end_batch);
        Plug::around(&before_sleep, |plug| {
            let mut request = request::Command::default();
            for _ in 0..BATCH {
                let mut locked = self.channel.locked.lock();
                let Some(step) = locked.engine.next_step() else {
                    break;
                };
                if locked.engine.is_batching() {
                    plug.arm();
                }
                if let Step::Start(arrival, spare) = step {
                    if let Some(kept) = locked.engine.request(&arrival) {
                        kept.copy_to(&mut request);
                    }
                    drop(locked);
                    self.start(arrival, &request, spare);
                } else {
                    drop(locked);
                    self.resume(step);
                }
            }
        });
    }

    /// Takes any step but the start of a command.
    #[inline(never)]
    fn resume(&self, step: Step<Linux>) {
        let (channel, session) = (self.channel, self.session);
        match step {
            Step::Start(..) => channel.update(|engine| engine.bug(c"a command was not started")),
            Step::Fetched(mut command, what) => {
                let ready = match what {
                    Fetch::Table => fetch::read_table(channel, &mut command)
                        .and_then(|()| fetch::acquire_data(&channel, &mut command)),
                    Fetch::Data => Ok(()),
                    Fetch::EarlyData => parse::early_write(&channel, session, &mut command),
                };
                self.execute_if(ready, command);
            }
            Step::RetryBuffers(mut command) => {
                let ready = fetch::acquire_data(&channel, &mut command);
                self.execute_if(ready, command);
            }
            Step::PollUnitAttention(spare) => {
                execute::poll_unit_attention(channel, session, self.command(spare))
            }
            Step::FreeBuffer(buffer) => drop(buffer),
            Step::FreeSpare(command) => drop(command),
        }
    }

    #[inline(always)]
    fn command(&self, spare: Option<Command>) -> Option<Command> {
        spare.or_else(|| Command::new(Task::new(self.channel.into())).ok())
    }

    #[inline(always)]
    fn start(&self, arrival: Arrival<Linux>, request: &request::Command, spare: Option<Command>) {
        let Arrival { slot, iu } = arrival;
        let Some(mut command) = self.command(spare) else {
            drop(iu);
            let (out_len, in_len) = (request.data_out.len(), request.data_in.len());
            let response = Response::untouched(request.origin, NO_MEMORY, out_len, in_len);
            return self.channel.update(|engine| engine.reply(slot, response));
        };
        command.begin(slot, request);

        let parsed = parse::request(
            &self.channel,
            self.session,
            &mut command,
            request,
            iu.bytes(),
        );
        match request.data_out {
            Descriptor::Immediate(span) if command.data_out.len != 0 => {
                command.immediate = Some((iu, span))
            }
            _ if iu.can_wait() => command.spent_iu = Some(iu),
            _ => drop(iu),
        }
        let ready = parsed.and_then(
            #[inline(always)]
            |()| fetch::acquire_data(&self.channel, &mut command),
        );
        self.execute_if(ready, command);
    }

    #[inline(always)]
    fn execute_if(&self, ready: Result<(), Detour>, mut command: Command) {
        let ready = match command.special {
            None => ready,
            Some(_) => ready.and_then(|()| execute::intercept(&self.channel, &mut command)),
        };
        match ready {
            Ok(()) if matches!(command.special, Some(Special::PreemptAndAbort)) => {
                preemption::spawn(command)
            }
            Ok(()) => {
                if let Err(command) = execute::submit(self.channel, command) {
                    self.divert(command, AdditionalSense::INVALID_FIELD_IN_IU.into());
                }
            }
            Err(detour) => self.divert(command, detour),
        }
    }

    #[inline(never)]
    fn divert(&self, mut command: Command, detour: Detour) {
        match detour {
            Detour::Refuse(status) => {
                command.refuse(status);
                self.channel.update(|engine| engine.respond(command));
            }
            Detour::Ended => respond::complete(command),
            Detour::Fetch(what) => {
                command.next_to_fetch().give_to_device();
                self.channel.update(|engine| engine.fetch(command, what))
            }
            Detour::WaitForMemory(generation) => {
                (self.channel).update(|engine| engine.wait_for_memory(command, generation))
            }
        }
    }
}
