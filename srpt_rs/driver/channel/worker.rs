// SPDX-License-Identifier: GPL-2.0

//! The one hop to process context: takes commands, a batch at a time, to the target core.
//!
//! A command that needs an RDMA read first, or memory, leaves the worker and comes back to
//! [`Worker::resume`] later, so the worker itself waits only for the backend.

use super::{
    outbox::Job,
    state::{
        Arrival,
        State, //
    },
    Channel,
    WORKER, //
};
use crate::{
    driver::{
        pool::Loan,
        task::{
            Command,
            Special,
            Task,
            NO_MEMORY, //
        },
        Driver, //
    }, //
    lio::{
        self,
        Session, //
    },
    proto::{
        descriptor::Descriptor,
        mode_page::{
            ModeSelect,
            ModeSense, //
        },
        request::{
            self,
            Attribute, //
        },
        response::{
            Code,
            Residual,
            Response,
            Verdict, //
        },
        scsi::{
            self,
            Demand,
            Flow,
            Lun,
            Misfit,
            Offer,
            Sense, //
        }, //
    },
    rdma::Buffer,
    sys::plug::Plug,
};
use core::{
    mem,
    num::NonZeroU32, //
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

/// The next thing for the worker to do.
enum Step {
    Start(Arrival, Option<Command>),
    Resume(Command),
    Free(Buffer),
    FreeSpare(Command),
    Probe(Option<Command>),
}

/// Why a command does not go to the core now.
enum Detour {
    /// It ends with this verdict.
    Refuse(Verdict),
    /// The core has ended it already.
    Ended,
    Fetch,
    /// There is no memory, with the pool's count of returns at this value.
    Starve(u64),
}

impl From<Verdict> for Detour {
    fn from(verdict: Verdict) -> Self {
        Self::Refuse(verdict)
    }
}

impl From<Sense> for Detour {
    fn from(sense: Sense) -> Self {
        Self::Refuse(Verdict::Check(sense))
    }
}

impl State {
    fn next_step(&mut self) -> Option<Step> {
        let step = if let Some(buffer) = self.pool.shed() {
            Step::Free(buffer)
        } else if let Some(command) = self.fetched.pop_front() {
            Step::Resume(command)
        } else if self.may_start() {
            let arrival = self.arrivals.pop_front()?;
            self.ledger.start(&arrival.ticket);
            Step::Start(arrival, self.spare.pop())
        } else if self.may_feed() {
            Step::Resume(self.starved.pop_front()?)
        } else if mem::take(&mut self.watch.probe_due) && self.may_probe() {
            self.probing = true;
            Step::Probe(self.spare.pop())
        } else {
            self.watch.spares_unwanted &= !self.spare.is_empty();
            Step::FreeSpare(self.watch.spares_unwanted.then(|| self.spare.pop())??)
        };
        // Only a batch has anything to gain from holding responses back.
        self.corked |= self.has_commands();
        Some(step)
    }

    fn may_probe(&self) -> bool {
        self.inquiry.is_none() && !self.probing && self.closed.is_none()
    }
}

impl WorkItem<WORKER> for Channel {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let channel = this.as_arc_borrow();
        let session = this.state.lock().session.take();
        if let Some(session) = &session {
            let worker = Worker { channel, session };
            // A backend that sleeps must not keep finished commands waiting.
            let uncork = || channel.update(|state| state.corked = false);
            Plug::around(&uncork, |plug| {
                for _ in 0..BATCH {
                    let mut state = channel.state.lock();
                    let Some(step) = state.next_step() else { break };
                    if state.corked {
                        plug.arm();
                    }
                    drop(state);
                    worker.take(step);
                }
            });
        }
        channel.update(|state| {
            state.session = session;
            (state.corked, state.worker_busy) = (false, false);
        });
    }
}

struct Worker<'a> {
    channel: ArcBorrow<'a, Channel>,
    session: &'a Session<Driver>,
}

impl Worker<'_> {
    fn take(&self, step: Step) {
        match step {
            Step::Start(arrival, spare) => self.start(arrival, spare),
            Step::Resume(command) => self.resume(command),
            Step::Free(buffer) => drop(buffer),
            Step::FreeSpare(command) => drop(command),
            Step::Probe(spare) => self.probe(spare),
        }
    }

    fn command(&self, spare: Option<Command>) -> Option<Command> {
        spare.or_else(|| Command::new(Task::new(self.channel.into())).ok())
    }

    fn start(&self, arrival: Arrival, spare: Option<Command>) {
        let Arrival {
            ticket,
            command: request,
            iu,
        } = arrival;
        let (out_len, in_len) = (request.data_out.len(), request.data_in.len());
        let Some(mut command) = self.command(spare) else {
            drop(iu);
            let response = Response::untouched(request.origin, NO_MEMORY, out_len, in_len);
            return self
                .channel
                .update(|state| state.enqueue(Job::Reply(ticket, response)));
        };
        command.begin(ticket, &request);

        let prepared = self.prepare(&mut command, &request, iu.bytes());
        // The receive buffer has to be posted again before the response returns its credit.
        match request.data_out {
            Descriptor::Immediate(span) if command.data_out.len != 0 => {
                command.immediate = Some((iu, span))
            }
            _ => drop(iu),
        }
        match prepared {
            Ok(()) => self.advance(command),
            Err(detour) => self.divert(command, detour),
        }
    }

    fn resume(&self, mut command: Command) {
        if let Some((lun, cdb)) = command.unparsed.take() {
            command.data_out.len = 0;
            if let Err(detour) = self.parse(&mut command, lun, &cdb, lio::TaskAttribute::Simple) {
                return self.divert(command, detour);
            }
        }
        self.advance(command)
    }

    /// Reads the IU into `command`.
    fn prepare(
        &self,
        command: &mut Command,
        request: &request::Command,
        iu: &[u8],
    ) -> Result<(), Detour> {
        let attribute = match request.attribute {
            // The ledger has kept the order already.
            Attribute::Simple | Attribute::Ordered => lio::TaskAttribute::Simple,
            Attribute::HeadOfQueue => lio::TaskAttribute::HeadOfQueue,
            // No unit ever has an ACA condition.
            Attribute::Aca => return Err(Sense::INVALID_MESSAGE.into()),
            Attribute::Reserved => return Err(Verdict::Code(Code::FieldsInvalid).into()),
        };
        let budget = &self.channel.nexus.budgets.data;
        command.data_out.describe(&request.data_out, iu, budget)?;
        command.data_in.describe(&request.data_in, iu, budget)?;
        self.parse(command, request.lun, request.cdb.of(iu), attribute)
    }

    /// Has the core parse the CDB, and settles the buffers' lengths.
    fn parse(
        &self,
        command: &mut Command,
        lun: Lun,
        cdb: &[u8],
        attribute: lio::TaskAttribute,
    ) -> Result<(), Detour> {
        let mut offer = Offer {
            cdb,
            out_len: command.data_out.offered,
            in_len: command.data_in.offered,
        };
        let mut edited = *offer
            .cdb
            .first_chunk::<16>()
            .ok_or(Sense::INVALID_FIELD_IN_IU)?;
        if !offer.is_complete() {
            return Err(Sense::INVALID_FIELD_IN_IU.into());
        } else if let Some(sense) = ModeSense::intercept(&mut edited) {
            (command.special, offer.cdb) = (Special::ModeSense(sense), &edited);
        } else if let Some(select) = ModeSelect::recognise(offer.cdb) {
            command.special = Special::ModeSelect(select);
        }
        if offer.out_len != 0 && self.overtakes_write(lun) {
            return Err(Verdict::Status(scsi::BUSY).into());
        }

        let (direction, len) = match offer.flow() {
            Flow::None => (lio::Direction::None, 0),
            Flow::In => (lio::Direction::In, offer.in_len),
            Flow::Out => (lio::Direction::Out, offer.out_len),
            Flow::Both => (lio::Direction::Both, offer.out_len),
        };
        let request = lio::Request {
            tag: command.response.origin.tag,
            lun: lun.0,
            cdb: offer.cdb,
            attribute,
            direction,
            len,
        };
        let transfer = match command.prepare(self.session, &request) {
            Ok(Some(transfer)) => transfer,
            Ok(None) => return Err(Detour::Ended),
            Err(_) => return Err(Sense::INVALID_FIELD_IN_CDB.into()),
        };

        let demand = match transfer {
            lio::Transfer {
                opaque: true,
                bidirectional,
                ..
            } => Demand::Opaque { bidirectional },
            lio::Transfer {
                blocks: false, len, ..
            } => Demand::Parameters(len),
            lio::Transfer {
                truncated: true, ..
            } => Demand::TooManyBlocks,
            lio::Transfer { len, .. } => Demand::Blocks(len),
        };
        let sizes = offer.sizes(demand).map_err(|misfit| match misfit {
            Misfit::Illegal(sense) => sense,
            Misfit::NeedsDataOut(needed) => {
                command.response.data_out = Residual::new(offer.out_len, needed);
                Sense::INVALID_FIELD_IN_IU
            }
        })?;
        (command.data_out.len, command.data_in.len) = (sizes.data_out, sizes.data_in);
        command.needs_zeroes = !transfer.blocks;
        if let Some(blocks) = scsi::blocks_written(cdb) {
            command.block_len = sizes.data_out.checked_div(blocks).and_then(NonZeroU32::new);
        }
        let task = &mut **command;
        for half in [&mut task.data_out, &mut task.data_in] {
            half.table.take_if(|_| half.len == 0);
        }
        Ok(())
    }

    /// Whether a closed channel of the nexus still has a write to `lun` in the backend.
    ///
    /// The initiator has given that write up, and it must not land on top of a newer one.
    fn overtakes_write(&self, lun: Lun) -> bool {
        let nexus = &self.channel.nexus;
        nexus.has_closing_channels()
            && self.channel.driver.registry.lock().channels().any(|other| {
                Arc::ptr_eq(&other.nexus, nexus) && {
                    let state = other.state.lock();
                    state.closed.is_some() && state.ledger.is_writing(lun)
                }
            })
    }

    /// Takes a prepared command as far as it can go.
    fn advance(&self, mut command: Command) {
        if let Err(detour) = self.gather(&mut command) {
            return self.divert(command, detour);
        }
        let mut state = self.channel.state.lock();
        if state.is_aborted(&command) {
            state.discard(command);
            return self.channel.follow_up(&mut state);
        }
        if let Some(ticket) = &command.ticket {
            state.ledger.execute(ticket);
        }
        drop(state);
        if let Err(command) = command.submit() {
            self.divert(command, Sense::INVALID_FIELD_IN_IU.into());
        }
    }

    /// Gets the command its tables, its buffers and its data-out, in that order.
    fn gather(&self, command: &mut Command) -> Result<(), Detour> {
        while let Some(table) = command.fetching().table {
            let half = command.fetching();
            let Some(fetched) = half.buffer.take() else {
                half.buffer = Some(self.borrow(table.len)?);
                return Err(Detour::Fetch);
            };
            let read = half.read_table(&fetched, &self.channel.nexus.budgets.data);
            self.channel.update(|state| {
                state.counters.tables = state.counters.tables.wrapping_add(1);
                state.pool.take_back(fetched);
            });
            read?;
        }

        if !command.has_buffers {
            let (out_len, in_len) = (command.data_out.len, command.data_in.len);
            let in_iu = command
                .immediate
                .as_ref()
                .map(|(iu, span)| iu.can_lend(span.start));
            if out_len != 0 && in_iu != Some(true) {
                command.data_out.buffer = Some(self.borrow(out_len)?);
            }
            if in_len != 0 {
                command.data_in.buffer = Some(self.borrow(in_len)?);
            }
            command.has_buffers = true;
            command.fill_buffers();
            if out_len != 0 && in_iu.is_none() {
                return Err(Detour::Fetch);
            }
        }
        if command.selects_own_page(self.channel.rules.burst)? {
            command.skip_execution();
        }
        Ok(())
    }

    fn borrow(&self, len: u32) -> Result<Buffer, Detour> {
        let mut emptied = false;
        loop {
            let mut state = self.channel.state.lock();
            let (loan, returns) = (state.pool.lend(len), state.pool.returns());
            drop(state);
            match loan {
                Loan::Kept(buffer) => return Ok(buffer),
                Loan::Allocate(len) => match Buffer::new(&self.channel.adapter.device, len) {
                    Ok(buffer) => return Ok(buffer),
                    Err(_) => self.channel.state.lock().pool.cancel(len),
                },
                Loan::OverBudget => {}
            }
            if mem::replace(&mut emptied, true) {
                return Err(Detour::Starve(returns));
            }
            self.channel.empty_pool();
        }
    }

    fn divert(&self, mut command: Command, detour: Detour) {
        match detour {
            Detour::Ended => Channel::complete(command),
            Detour::Fetch => self
                .channel
                .update(|state| state.enqueue(Job::Fetch(command))),
            Detour::Refuse(verdict) => {
                command.abandon();
                command.refuse(verdict);
                self.channel
                    .update(|state| state.enqueue(Job::Respond(command)));
            }
            Detour::Starve(returns) => self.channel.update(|state| state.starve(command, returns)),
        }
    }

    /// Sends TEST UNIT READY to a unit that has a unit attention, to collect it.
    fn probe(&self, spare: Option<Command>) {
        let unit = self.session.find_unit(|unit| unit.attention);
        let (Some(unit), Some(mut command)) = (unit, self.command(spare)) else {
            return self.channel.update(|state| state.probing = false);
        };
        let request = lio::Request {
            tag: 0,
            lun: unit.lun,
            cdb: &[0; 16],
            attribute: lio::TaskAttribute::HeadOfQueue,
            direction: lio::Direction::None,
            len: 0,
        };
        (command.lun, command.special) = (Lun(unit.lun), Special::Nothing);
        let _ = command.prepare(self.session, &request);
        if let Err(command) = command.submit() {
            self.channel.update(|state| state.discard(command));
        }
    }
}

impl State {
    /// Has `command` wait for a buffer to come back, or refuses it if none is out.
    fn starve(&mut self, mut command: Command, returns: u64) {
        let came_back = self.pool.returns() != returns;
        // Holding one buffer while waiting for the other could starve everyone.
        if let Some(buffer) = command.data_out.buffer.take() {
            self.pool.take_back(buffer);
        }
        let Some(mut command) = self.unless_aborted(command) else {
            return;
        };
        if came_back || self.pool.lent() != 0 {
            self.starved_at = (!came_back).then_some(self.pool.returns());
            let pushed = self.starved.push_front(command);
            self.require(pushed);
        } else {
            command.abandon();
            command.refuse(NO_MEMORY);
            self.enqueue(Job::Respond(command));
        }
    }
}

impl Channel {
    /// Frees all idle buffers.
    pub(super) fn empty_pool(&self) {
        self.state.lock().pool.empty();
        loop {
            let buffer = self.state.lock().pool.shed();
            if buffer.is_none() {
                break;
            }
        }
    }
}
