// SPDX-License-Identifier: GPL-2.0

//! An RDMA channel: an [`Engine`] behind a spinlock, and the contexts that drive it.
//!
//! A change to the engine goes through [`Channel::update`], which then posts what can be sent and
//! wakes whoever has work. A command passes through these files in order:
//!
//! | File         | Context  | Job                                                      |
//! |--------------|----------|----------------------------------------------------------|
//! | `receive.rs` | softirq  | The IU arrives, and so do the send queue's completions   |
//! | `worker.rs`  | worker   | The worker takes the command through the next three      |
//! | `parse.rs`   | worker   | The target core parses the CDB, which settles the length |
//! | `fetch.rs`   | worker   | The command gets its tables, buffers and data-out        |
//! | `execute.rs` | worker   | The command goes to the target core                      |
//! | `respond.rs` | any      | The command comes back, and its response is queued       |

mod execute;
mod fetch;
mod parse;
mod receive;
mod respond;
mod teardown;
mod worker;

use super::{
    tmf,
    Backstore,
    Nexus,
    Target, //
};
use crate::{
    base::{
        Budget,
        Charge,
        Keyed,
        List,
        Ring, //
    },
    engine::{
        tmf_queue,
        Cause,
        ChannelParams,
        ChannelState,
        Command,
        Engine,
        LunTable,
        Session, //
    },
    lio::DeviceId,
    proto::Lun,
    rdma::{
        Device,
        Peer,
        SendQueue, //
    },
    sys::{
        namespace::NamespaceId,
        numa::Node,
        prelude::*,
        workqueue::{
            new_work,
            Work, //
        }, //
    }, //
};
use core::mem;

/// The two ends of a channel.
pub(crate) struct Endpoints {
    pub(crate) device: Device,
    pub(crate) port: u32,
    pub(crate) peer: Peer,
    pub(crate) namespace: Option<NamespaceId>,
}

/// The connection and the receive buffers of a channel. Dropping it sleeps, as may each method.
pub(crate) trait Link: Send {
    fn shares_receives(&self) -> bool;

    /// Tells the connection manager that the connection works, in case its last message was lost.
    fn note_traffic(&mut self);

    /// How long the device waits before it sends a lost message again.
    fn ack_timeout_ms(&self) -> u32;

    fn disconnect(&mut self);
}

/// Each of these keeps the channel alive, until teardown drops them.
struct Works {
    worker: Work<Channel>,
    post: Work<Channel>,
    sync: Work<Channel>,
    tmf: Work<Channel>,
    turns: Work<Channel>,
    teardown: Work<Channel>,
}

/// What the channel's spinlock guards.
struct Locked {
    engine: Engine,
    works: Option<Works>,
    /// Commands that are back from the target core, and whose data-in has yet to be synced.
    unsynced: Ring<Command>,
    /// The worker takes this for as long as it is the worker, and teardown takes it for good.
    session: Option<Arc<Session>>,
    /// While the channel is open, it counts in the limits of its ACL and of its port.
    places: [Option<Charge>; 2],
    shares_receives: bool,
    /// Whether a thread sleeps until the engine changes.
    has_waiters: bool,
}

/// The last reference may be dropped in any context, because teardown removes all that would sleep.
pub(crate) struct Channel {
    pub(crate) id: u64,
    pub(crate) ends: Endpoints,
    pub(crate) nexus: Arc<Nexus>,
    pub(crate) target: Arc<Target>,
    pub(crate) params: ChannelParams,
    /// The limit on its commands that have a thread of their own, or wait for one.
    pub(crate) threads: Arc<Budget>,
    /// The backstores to which it has sent requests.
    pub(super) backstores: List<Backstore>,
    /// The adapter's node, on which the worker is queued.
    node: Node,
    /// What its data buffers count against.
    budget: Arc<Budget>,
    locked: SpinLock<Locked>,
    link: Mutex<Option<KBox<dyn Link>>>,
}

impl Keyed for Channel {
    type Key = u64;

    fn key(&self) -> &u64 {
        &self.id
    }
}

impl Channel {
    /// Makes a channel of `nexus`. From then on, only teardown takes it apart.
    pub(super) fn add(
        target: &Arc<Target>,
        nexus: &Arc<Nexus>,
        id: u64,
        ends: Endpoints,
        params: ChannelParams,
        places: [Charge; 2],
    ) -> Result<Arc<Self>> {
        let budget = nexus.acl.budgets.for_data(ends.device.dma().bounces());
        let locked = Locked {
            engine: Engine::new(id, params, budget, &target.old_writes, &nexus.acl.throttle)?,
            works: None,
            unsynced: Ring::new(if params.needs_sync {
                params.credits.into()
            } else {
                0
            })?,
            session: nexus.session(),
            places: places.map(Some),
            shares_receives: false,
            has_waiters: false,
        };
        let channel = Self {
            id,
            node: ends.device.node(),
            ends,
            nexus: nexus.clone(),
            target: target.clone(),
            params,
            threads: Budget::new(tmf_queue::MAX_RUNNING, None)?,
            backstores: List::new()?,
            budget: budget.clone(),
            locked: new_lock!(locked, c"Channel::locked")?,
            link: new_lock!(None, c"Channel::link")?,
        };
        let this = Arc::new(channel, GFP_KERNEL)?;
        let works = Works {
            worker: new_work!(&this, worker::run, c"Channel::worker")?,
            post: new_work!(
                &this,
                |this| this.update(Engine::resume_posting),
                c"Channel::post"
            )?,
            sync: new_work!(&this, respond::sync, c"Channel::sync")?,
            tmf: new_work!(&this, tmf::start, c"Channel::tmf")?,
            turns: new_work!(
                &this,
                |this| this.nexus.acl.retry_turns(),
                c"Channel::turns"
            )?,
            teardown: new_work!(&this, teardown::run, c"Channel::teardown")?,
        };
        nexus.channels.insert(&this)?;
        // Nothing has work for the channel before it has queues.
        this.locked.with(|locked| locked.works = Some(works));
        Ok(this)
    }

    /// Takes the memory for the channel's queues from its ACL's budgets.
    pub(crate) fn charge(&self, bytes: usize) -> Result<Charge> {
        let budgets = &self.nexus.acl.budgets;
        Charge::new(&budgets.channels, bytes).or_else(|error| {
            if self
                .nexus
                .channels
                .any(|other| other.id < self.id && other.is_open())
            {
                return Err(error);
            }
            Charge::new(&budgets.first_channels, bytes)
        })
    }

    /// Ends the login, with whatever has been made for it. After an error the channel closes.
    ///
    /// Even then the send queue is left to teardown, which can afford to drain it.
    pub(crate) fn start(
        &self,
        link: Option<KBox<dyn Link>>,
        queue: Option<KBox<SendQueue>>,
        accepted: Result,
    ) {
        let shares = link.as_ref().is_some_and(|link| link.shares_receives());
        self.locked.with(|locked| locked.shares_receives = shares);
        *self.link.lock() = link;
        self.update(|engine| {
            if let Err(error) = accepted {
                engine.close(Cause::Local(error));
            }
            engine.start(queue);
        });
    }

    pub(crate) fn is_open(&self) -> bool {
        self.inspect(|engine| engine.state().is_open())
    }

    pub(crate) fn shares_receives(&self) -> bool {
        self.locked.with(|locked| locked.shares_receives)
    }

    /// Leaves its place in `limit`, if it has one, to the login that is about to close it.
    pub(super) fn give_up_place(&self, limit: &Arc<Budget>) -> Option<Charge> {
        let is_in = |place: &mut Charge| Arc::ptr_eq(place.budget(), limit);
        self.locked.with(|locked| {
            locked
                .places
                .iter_mut()
                .find_map(|place| place.take_if(is_in))
        })
    }

    /// Starts the channel's teardown, unless it has started. Only the first cause counts.
    pub(crate) fn close(&self, cause: Cause) {
        self.update(|engine| engine.close(cause));
    }

    /// The tag under which the target core knows the request with this serial number.
    ///
    /// An initiator's tag would not do, since it can be in use again by the time of an abort.
    pub(super) fn core_tag(&self, serial: u32) -> u64 {
        self.id.wrapping_shl(u32::BITS) | u64::from(serial)
    }

    /// Makes sure that the channel and its ACL have counters for `lun`. Only the worker calls this.
    #[inline(never)]
    pub(crate) fn start_counting(&self, lun: Lun, device: DeviceId) -> Result {
        let size = |luns: &LunTable| (!luns.has(lun, device)).then(|| luns.all().len());
        let Some(len) = self.inspect(|engine| size(engine.luns())) else {
            return Ok(());
        };
        self.nexus.acl.start_counting(lun, device)?;
        let mut table = LunTable::with_room(len.saturating_add(1))?;
        self.locked.with(|locked| {
            table.copy_from(locked.engine.luns());
            mem::swap(&mut table, locked.engine.luns_mut());
            locked.engine.luns_mut().start(lun, device)
        })
    }

    /// Does what is due once a second.
    pub(crate) fn tick(&self) {
        let has_unconfirmed_traffic = self.update(|engine| {
            engine.tick();
            matches!(engine.state(), ChannelState::Connecting) && engine.requests().sequence() != 0
        });
        if has_unconfirmed_traffic {
            if let Some(link) = &mut *self.link.lock() {
                link.note_traffic();
            }
        }
    }

    pub(crate) fn inspect<R>(&self, look: impl FnOnce(&Engine) -> R) -> R {
        self.locked.with(|locked| look(&locked.engine))
    }

    /// Changes the engine, and sets off whatever follows from that.
    #[inline(always)]
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Engine) -> R) -> R {
        self.locked.with(
            #[inline(always)]
            |locked| {
                let result = change(&mut locked.engine);
                if locked.engine.needs_dispatch() || locked.has_waiters {
                    self.dispatch(locked);
                }
                result
            },
        )
    }

    /// Posts what can be sent, and wakes whoever has work.
    fn dispatch(&self, locked: &mut Locked) {
        let (wake, queues) = (locked.engine.dispatch(), &self.target.queues);
        let Some(works) = &locked.works else {
            return;
        };
        if wake.worker {
            works.worker.queue_on(&queues.commands, self.node);
        }
        if wake.post {
            works.post.queue_on(&queues.deferred_posts, Node::ANY);
        }
        if wake.tmf {
            works.tmf.queue_on(&queues.management, Node::ANY);
        }
        if wake.turns {
            works.turns.queue_on(&queues.commands, self.node);
        }
        if !locked.engine.state().is_open() {
            locked.places = [None, None];
        }
        if wake.teardown {
            works.teardown.queue_on(&queues.teardown, Node::ANY);
        }
        if mem::take(&mut locked.has_waiters) {
            self.locked.notify_all();
        }
    }

    /// Sleeps until `done` holds, or until the timeout. What it changes must make no new work.
    pub(super) fn wait_until(
        &self,
        timeout_ms: Option<u32>,
        mut done: impl FnMut(&mut Engine) -> bool,
    ) {
        self.locked.wait_until(timeout_ms, |locked| {
            let is_done = done(&mut locked.engine);
            locked.has_waiters |= !is_done;
            is_done
        });
    }
}
