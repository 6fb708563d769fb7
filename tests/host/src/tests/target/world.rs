// SPDX-License-Identifier: GPL-2.0

//! The module's own target, between simulated hosts and backstores.
//!
//! The world makes only the calls that `driver/` and the lower layers make. After each step, it
//! passes what the backend has seen to the hosts' record.

use super::initiator::{Initiators, Request, IMMEDIATE_OFFSET};
use crate::{
    base::{
        budget::{Budget, Charge},
        send_tracker::RdmaOp,
    },
    engine::{cause::Cause, channel_state::ChannelState, params::ChannelParams},
    invariants::params,
    lio::{self, AclName, Session},
    proto::{
        login::{Immediate, LoginParams, Refusal},
        name::PortId,
    },
    rdma::{self, Device, Operation, QueueHandler, QueuePair, Received, SendQueue},
    simulated::{scheduler, EVENTS},
    sys::{self, prelude::*},
    target::{
        budgets::Budgets,
        channel::{Channel, Endpoints},
        group::PortGroup,
        login::Admitted,
        Target,
    },
    tests::bytes,
};
use std::{cell::RefCell, rc::Rc};

/// The first two share an ACL, the third has one of its own, and the last has a generated one in
/// another port group.
pub(super) const HOSTS: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Setup {
    pub(super) credits: u16,
    pub(super) depth: u32,
    pub(super) read_regions: Option<usize>,
    /// How many pages are left for data buffers, if memory is short.
    pub(super) free_pages: Option<usize>,
    pub(super) port_limit: usize,
    /// How many items a workqueue runs at once. Three quarters of them may sleep in backends.
    pub(super) io_items: usize,
    /// Whether the target sends SRP_CRED_REQ and SRP_AER_REQ.
    pub(super) target_requests: bool,
    pub(super) needs_sync: bool,
    pub(super) keepalive: u32,
}

pub(super) const ROOMY: Setup = Setup {
    credits: 8,
    depth: 32,
    read_regions: None,
    free_pages: None,
    port_limit: 4096,
    io_items: 2048,
    target_requests: false,
    needs_sync: false,
    keepalive: 0,
};

/// A channel, and its host's end of it.
pub(super) struct Connection {
    pub(super) channel: Arc<Channel>,
    pub(super) host: usize,
    pub(super) qp: Rc<RefCell<QueuePair>>,
    pub(super) credits: u32,
    /// The type and the tag of the IU that answers the target's outstanding request.
    answer: Option<(u8, u64)>,
    has_closed: bool,
    has_gone: bool,
}

pub(super) struct World {
    pub(super) setup: Setup,
    pub(super) target: Arc<Target>,
    pub(super) groups: [Arc<PortGroup>; 2],
    pub(super) connections: Vec<Connection>,
    pub(super) hosts: Initiators,
    pub(super) refusals: Rc<RefCell<Vec<Refusal>>>,
    /// The backstores that complete nothing for now.
    pub(super) stalled: [bool; lio::BACKSTORES],
    port_limit: Arc<Budget>,
    accepted: Rc<RefCell<Vec<Connection>>>,
    receive_buffers: Rc<()>,
    other_memory: Charge,
}

impl World {
    pub(super) fn new(setup: Setup) -> Self {
        scheduler::reset();
        EVENTS.take();
        lio::CORE.take();
        sys::FAIL_ALLOCATION.set(0);
        sys::HAS_FAILED_ALLOCATION.set(false);
        sys::SHARED_VALUES.set(0);
        sys::IO_ITEMS.set(setup.io_items);
        rdma::BUFFER_BYTES.set(0);
        let target = Target::new(Budgets::for_machine(256 << 20, 256 << 20).unwrap()).unwrap();
        let groups = [(); 2].map(|()| PortGroup::new(&target).unwrap());
        for group in &groups {
            target.groups.insert(group).unwrap();
            group.set_enabled(true);
            group.update_protection(|| false);
        }
        let data = &target.budgets.data;
        let taken = setup
            .free_pages
            .map_or(0, |pages| data.limit() - pages * PAGE_SIZE);
        Self {
            setup,
            other_memory: Charge::new(data, taken).unwrap(),
            target,
            groups,
            connections: Vec::new(),
            hosts: Initiators::default(),
            refusals: Rc::default(),
            stalled: Default::default(),
            port_limit: Budget::new(setup.port_limit, None).unwrap(),
            accepted: Rc::default(),
            receive_buffers: Rc::new(()),
        }
    }

    /// A world at rest, in which each of `hosts` has opened one more channel.
    pub(super) fn with_channels(setup: Setup, hosts: &[usize]) -> Self {
        let mut world = Self::new(setup);
        for &host in hosts {
            world.log_in(host, true);
            world.run_to_rest();
        }
        world
    }

    pub(super) fn channel(&self, index: usize) -> Arc<Channel> {
        self.connections[index].channel.clone()
    }

    /// Starts a login, in a thread of its own.
    pub(super) fn log_in(&self, host: usize, multi_channel: bool) {
        let (target, group, port_limit) = (
            self.target.clone(),
            self.groups[host / 3].clone(),
            self.port_limit.clone(),
        );
        let (setup, accepted, refusals) =
            (self.setup, self.accepted.clone(), self.refusals.clone());
        scheduler::spawn(false, move || {
            let admitted = Admitted {
                group: &group,
                acl: &AclName(format!("acl {}", host / 2)),
                generated: host == 3,
                initiator: PortId(host as u128),
                ends: Endpoints {
                    device: Device,
                    port: 1,
                    peer: host,
                    namespace: None,
                },
                port_limit: &port_limit,
                params: ChannelParams {
                    login: LoginParams {
                        multi_channel,
                        ..params(Immediate::Counted(IMMEDIATE_OFFSET as u32))
                    },
                    credits: setup.credits,
                    max_rdma_len: 1 << 16,
                    needs_sync: setup.needs_sync,
                    keepalive: setup.keepalive,
                    use_cred_req: setup.target_requests,
                    use_aer: setup.target_requests,
                },
            };
            let (channel, _) =
                match admitted.add_channel(&target, || Ok(()), || Ok(Session::open(host))) {
                    Ok(added) => added,
                    Err(why) => return refusals.borrow_mut().push(why),
                };
            let qp = Rc::<RefCell<QueuePair>>::default();
            let queue = match SendQueue::new(qp.clone(), setup.depth, setup.read_regions) {
                Ok(queue) => Box::new(queue),
                Err(error) => return channel.start(None, None, Err(error)),
            };
            // Requests can arrive from here on, before the channel has been given its send queue.
            accepted.borrow_mut().push(Connection {
                channel: channel.clone(),
                host,
                qp,
                credits: setup.credits.into(),
                answer: None,
                has_closed: false,
                has_gone: false,
            });
            channel.start(None, Some(queue), Ok(()));
        });
    }

    /// Has an administrator's command run, in a thread of its own.
    pub(super) fn administer(&self, group: usize, command: impl FnOnce(&PortGroup) + 'static) {
        let group = self.groups[group].clone();
        scheduler::spawn(false, move || command(&group));
    }

    pub(super) fn limit_first_acl(&self, limit: u32) {
        self.administer(0, move |group| {
            group.update_limit(&AclName("acl 0".into()), || limit)
        });
    }

    /// Takes note of all that has happened, and passes `result` on.
    pub(super) fn observe<R>(&mut self, result: R) -> R {
        EVENTS
            .take()
            .into_iter()
            .for_each(|event| self.hosts.observe(event));
        self.connections.append(&mut self.accepted.borrow_mut());
        let locks = sys::LOCKS_TAKEN.take();
        for (index, connection) in self
            .connections
            .iter_mut()
            .enumerate()
            .filter(|(_, c)| !c.has_gone)
        {
            let state = connection.channel.inspect(|engine| *engine.state());
            if !state.is_open() && !std::mem::replace(&mut connection.has_closed, true) {
                self.hosts.channel_closed(index);
            }
            if state == ChannelState::Closed {
                connection.has_gone = true;
                self.hosts.channel_gone(index);
            }
        }
        sys::LOCKS_TAKEN.set(locks);
        let open = self.connections.iter().filter(|c| !c.has_closed).count();
        assert!(open <= self.setup.port_limit && self.port_limit.used() >= open);
        assert!(self.target.budgets.data.used() <= self.target.budgets.data.limit());
        result
    }

    /// Lets the device or the connection manager call a channel, if they still can.
    pub(super) fn interrupt(&mut self, index: usize, call: impl FnOnce(&Channel)) {
        let connection = &self.connections[index];
        if !connection.qp.borrow().is_destroyed {
            scheduler::interrupt(|| call(&connection.channel));
        }
        self.observe(())
    }

    pub(super) fn arrive(&mut self, index: usize, bytes: Vec<u8>) {
        let iu = Received {
            bytes,
            is_private: index % 3 != 2,
            unposted: self.receive_buffers.clone(),
        };
        self.interrupt(index, |channel| channel.received(iu));
    }

    /// Has a host send a request if it has a credit, and returns the tag, or else zero.
    pub(super) fn send(&mut self, index: usize, request: Request) -> u64 {
        let connection = &mut self.connections[index];
        if connection.credits == 0 || connection.has_closed {
            return 0;
        }
        connection.credits -= 1;
        let tag = self.hosts.add(connection.host, index, request);
        self.arrive(index, request.encode(tag));
        tag
    }

    /// The methods from here on return whether their context had anything to do.
    pub(super) fn answer_target(&mut self, index: usize) -> bool {
        let answer = self.connections[index].answer.take();
        answer
            .map(|(kind, tag)| {
                self.arrive(index, bytes(16, &[(0, &[kind]), (8, &tag.to_be_bytes())]))
            })
            .is_some()
    }

    pub(super) fn run_device(&mut self, index: usize, op: RdmaOp) -> bool {
        let connection = &mut self.connections[index];
        let Some((operation, signalled)) = connection.qp.borrow_mut().complete(op) else {
            return false;
        };
        match operation {
            Operation::Send(iu) => {
                let tag = u64::from_be_bytes(iu[8..16].try_into().unwrap());
                match iu[0] {
                    0x80 => {}
                    kind @ (0x81 | 0x82) => {
                        assert_eq!(connection.answer.replace((kind - 0x40, tag)), None)
                    }
                    _ => self.hosts.response(tag, iu[19]),
                }
                if iu[0] != 0x80 {
                    connection.credits += u32::from_be_bytes(iu[4..8].try_into().unwrap());
                }
            }
            Operation::Rdma(remote, mut local) => self.hosts.rdma(op, remote, local.bytes()),
            Operation::EmptyWrite => {}
        }
        if signalled {
            self.interrupt(index, Channel::progressed);
        }
        true
    }

    pub(super) fn run_thread(&mut self, pick: u8) -> bool {
        self.observe(scheduler::step(pick))
    }

    pub(super) fn run_threads(&mut self) {
        while self.run_thread(0) {}
    }

    pub(super) fn run_backend(&mut self, pick: u8) -> bool {
        let (stalled, mut ran) = (self.stalled, false);
        let mut complete = || ran = lio::complete(pick, |backstore| !stalled[backstore]);
        match pick & 0x40 {
            0 => complete(),
            _ => scheduler::interrupt(complete),
        }
        self.observe(ran)
    }

    /// Lets a second pass for one channel.
    pub(super) fn tick(&mut self, index: usize) {
        let channel = self.channel(index);
        scheduler::spawn(false, move || channel.tick());
    }

    /// Lets every context run until none has anything left to do.
    pub(super) fn run_to_rest(&mut self) {
        for _ in 0..1_000_000 {
            let run_link = |world: &mut Self, index| {
                world.run_device(index, RdmaOp::Read)
                    || world.run_device(index, RdmaOp::Write)
                    || world.answer_target(index)
            };
            if !(self.run_thread(0)
                || (0..self.connections.len()).any(|index| run_link(self, index))
                || self.run_backend(0)
                || scheduler::expire_timeout())
            {
                return;
            }
        }
        panic!("the target never came to rest");
    }

    /// At rest, an open channel has answered all that it should, without the watchdog's help.
    pub(super) fn check_answers(&self) {
        assert_eq!(scheduler::thread_count(), 0, "a thread is stuck");
        for (tag, record) in (1..).zip(&self.hosts.records) {
            assert!(
                record.status.is_some() || record.may_be_dropped(),
                "{tag} was never answered: {record:?}"
            );
        }
        for connection in self
            .connections
            .iter()
            .filter(|connection| !connection.has_closed)
        {
            let (owed, outstanding) = connection
                .channel
                .inspect(|engine| (engine.requests().owed(), engine.requests().outstanding()));
            assert_eq!(
                (connection.credits + owed, outstanding),
                (self.setup.credits.into(), 0)
            );
            assert!(connection.credits != 0 && (owed == 0 || !self.setup.target_requests));
        }
    }

    /// Lets a second pass for all channels.
    pub(super) fn tick_all(&mut self) {
        (0..self.connections.len()).for_each(|index| self.tick(index));
        self.run_to_rest();
    }

    /// A write that is held behind an aborted one goes on at the next tick.
    pub(super) fn tick_if_writes_are_held(&mut self) {
        if self.target.old_writes.used() != 0 {
            self.tick_all();
        }
    }

    /// Ends a shortage of memory, which a command that waits finds out at the next tick.
    pub(super) fn free_other_memory(&mut self) {
        if self.other_memory.bytes() != 0 {
            self.other_memory.shrink(usize::MAX);
            self.tick_all();
        }
    }

    /// Once the last completions have come, each buffer is charged for, and gives way to others.
    pub(super) fn check_nothing_is_held(&mut self) {
        let data = self.target.budgets.data.clone();
        assert_eq!(
            data.used(),
            rdma::BUFFER_BYTES.get() + self.other_memory.bytes()
        );
        self.other_memory.grow(data.left()).unwrap();
        self.tick_all();
        assert_eq!(
            (rdma::BUFFER_BYTES.get(), data.used()),
            (0, self.other_memory.bytes())
        );
        for connection in self
            .connections
            .iter()
            .filter(|connection| !connection.has_closed)
        {
            assert_eq!(connection.qp.borrow().entries_in_use, 0);
        }
    }

    /// Removes the configuration, and checks that everything has ended once and has been freed.
    pub(super) fn finish(mut self) {
        self.stalled = Default::default();
        (0..2).for_each(|group| self.administer(group, |group| group.set_enabled(false)));
        self.run_to_rest();
        self.target.queues.drain();
        assert_eq!(self.hosts.warnings, [""; 0]);
        assert!(
            self.connections
                .iter()
                .all(|connection| connection.has_gone),
            "teardown is stuck"
        );
        let commands = self
            .hosts
            .records
            .iter()
            .filter(|record| record.request.kind.is_command());
        for record in commands.clone() {
            // Another nexus's abort is traced as well as the TASK ABORTED that follows from it.
            let (_last, earlier) = record.ends.split_last().expect("a command never ended");
            assert!(
                earlier.iter().all(|&aborted| aborted),
                "a command ended twice"
            );
        }
        let acls = self.groups.iter().flat_map(|group| group.acls.iter());
        assert_eq!(
            acls.map(|acl| acl.totals().commands).sum::<u64>(),
            commands.count() as u64
        );
        for acl in self.groups.iter().flat_map(|group| group.acls.iter()) {
            acl.throttle.set_limit(1);
            assert_eq!(acl.throttle.waiting(), 0, "tickets are still out");
        }
        for connection in &self.connections {
            connection.channel.inspect(|engine| {
                let (luns, all) = (engine.luns().all(), engine.counters());
                let bytes = luns.iter().map(|lun| lun.read_bytes + lun.written_bytes);
                // A LUN goes uncounted while there is no memory for its figures.
                let uncounted = all.read_bytes + all.written_bytes - bytes.sum::<u64>();
                assert!(uncounted == 0 || sys::HAS_FAILED_ALLOCATION.get());
                for times in luns.iter().map(|lun| lun.times) {
                    assert!(times.backend + times.network <= times.total);
                }
            });
        }
        assert_eq!(Rc::strong_count(&self.receive_buffers), 1);
        assert_eq!(
            (self.target.old_writes.used(), self.target.threads.used()),
            (0, 0)
        );
        assert_eq!(
            (self.port_limit.used(), self.target.budgets.data.used()),
            (0, self.other_memory.bytes())
        );
        self.groups
            .iter()
            .for_each(|group| group.remove_from(&self.target));
        drop(self);
        assert_eq!(
            (rdma::BUFFER_BYTES.get(), sys::SHARED_VALUES.get()),
            (0, 0),
            "something was never freed"
        );
    }

    /// Closes a channel as an administrator does, which returns when only the backend can still keep it.
    pub(super) fn close_channel(&self, index: usize) {
        let channel = self.channel(index);
        self.administer(self.connections[index].host / 3, move |group| {
            group.close_channels(Cause::Administrator, |other| other.id == channel.id);
            assert!(!channel.inspect(|engine| engine.state().may_do_dma()));
        });
    }
}
