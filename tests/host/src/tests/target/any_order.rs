// SPDX-License-Identifier: GPL-2.0

//! Seeded scenes, in which all contexts run in a random order.

use super::{
    initiator::{Attribute, Kind, Request},
    world::{Setup, World, HOSTS},
};
use crate::{
    base::send_tracker::RdmaOp,
    lio,
    rdma::{ConnectionEvent, ConnectionHandler, QueueFailure, QueueHandler},
    simulated::scheduler,
    sys,
    tests::{bytes, events, for_many},
};
use proptest::prelude::*;

const EVENT_KINDS: u8 = 64;

/// Short queues, little memory and few threads make commands wait at every stage.
fn setups() -> impl Strategy<Value = Setup> {
    let sizes = (
        2..12u16,
        3..24u32,
        prop::option::of(1..4usize),
        prop::option::of(2..60usize),
    );
    (
        sizes,
        2..8usize,
        any::<bool>(),
        0..4u32,
        prop::sample::select(&[0, 4, 16, 2048][..]),
    )
        .prop_map(
            |(
                (credits, depth, read_regions, free_pages),
                port_limit,
                target_requests,
                keepalive,
                io_items,
            )| {
                Setup {
                    credits,
                    depth,
                    read_regions,
                    free_pages,
                    port_limit,
                    io_items,
                    target_requests,
                    needs_sync: keepalive == 3,
                    keepalive,
                }
            },
        )
}

/// There are few backstores, so that requests meet. A few are for a LUN that is missing.
fn lun(world: &World, index: usize, pick: u8) -> u64 {
    let (host, backstore) = (
        world.connections[index].host,
        [0, 0, 0, 0, 1, 1, 2, 2, 2, 3][(usize::from(pick) + world.hosts.records.len() / 2) % 10],
    );
    (0..3)
        .find(|&lun| lio::backstore_of(host, lun) == Some(backstore))
        .unwrap_or(3)
}

fn command(lun: u64, pick: u8) -> Request {
    use Kind::*;

    let kind = [
        NoData,
        Read,
        ReadIndirect,
        WriteIndirect,
        Bidirectional,
        WriteImmediate,
        Write,
        Write,
    ][usize::from(pick % 8)];
    Request {
        kind,
        lun,
        len: [
            4096,
            // The tag is the address, so these reads are sequential.
            if kind == Read { 512 } else { 4096 },
            7168,
            if kind == WriteImmediate { 512 } else { 39_936 },
        ][usize::from(pick / 8 % 4)],
        attribute: match pick / 32 {
            6 => Attribute::HeadOfQueue,
            7 => Attribute::Ordered,
            _ => Attribute::Simple,
        },
    }
}

/// An ABORT TASK is for one of the latest requests, whichever channel or host sent that.
fn abort(world: &World, lun: u64, pick: u8) -> Request {
    let victim = world
        .hosts
        .records
        .len()
        .saturating_sub((pick / 8 % 4).into());
    match (pick % 8, world.hosts.records.get(victim.wrapping_sub(1))) {
        (0 | 1, Some(record)) => Request::new(Kind::AbortTask(victim as u64), record.request.lun),
        (2, _) => Request::new(Kind::AbortTaskSet, lun),
        (3, _) => Request::new(Kind::ClearTaskSet, lun),
        (4, _) => Request::new(Kind::Reset, lun),
        _ => Request::new(Kind::PreemptAndAbort, lun),
    }
}

/// `turn` spreads the events over the latest channels.
fn happen(world: &mut World, turn: usize, event: u8, pick: u8) {
    let count = world.connections.len();
    let index = count - 1 - (turn * 7 + usize::from(pick) / 3) % count.min(5);
    let lun = lun(world, index, pick);
    match (event, pick) {
        (0..=4, _) => _ = world.send(index, command(lun, pick)),
        (5..=23, _) => _ = world.run_thread(pick),
        (24..=35, _) => (0..8).for_each(|_| _ = world.run_thread(pick)),
        (36..=43, _) => _ = world.run_device(index, RdmaOp::Read),
        (44..=55, _) => _ = world.run_device(index, RdmaOp::Write),
        (56..=59, _) => _ = world.run_backend(pick),
        (60, _) => _ = world.send(index, abort(world, lun, pick)),
        (61, 0..=63) => world.tick(index),
        (61, 64..=127) => _ = world.answer_target(index),
        (61, 128..=159) => _ = scheduler::expire_timeout(),
        (61, 160..=191) => world.stalled[usize::from(pick) % lio::BACKSTORES] ^= true,
        (61, 192..=223) => sys::FAIL_ALLOCATION.set((pick % 32).into()),
        (61, _) => lio::CORE.with_borrow_mut(|core| core.has_attention ^= true),
        (62, 0..=79) => world.log_in(usize::from(pick) % HOSTS, pick / 4 % 2 == 0),
        (63, 34..=99) => world.limit_first_acl((pick % 4).into()),
        (63, 0..=5) => world.close_channel(index),
        (63, 6..=11) => world.interrupt(index, |channel| channel.failed(QueueFailure::Flushed)),
        (63, 12..=17) => world.interrupt(index, |channel| {
            channel.event(ConnectionEvent::Disconnected)
        }),
        (63, 18..=23) => world.arrive(index, bytes(16, &[(0, &[3])])),
        (63, 24..=29) => world.connections[index].qp.borrow_mut().fail_posts = true,
        (63, 30..=33) => world.administer((pick % 2).into(), |group| {
            group.set_enabled(false);
            group.set_enabled(true);
        }),
        _ => world.interrupt(index, |channel| channel.event(ConnectionEvent::Established)),
    }
}

fn play(setup: Setup, hosts: &[usize], events: Vec<(u8, u8)>) {
    let mut world = World::with_channels(setup, hosts);
    for (turn, (event, pick)) in events.into_iter().enumerate() {
        happen(&mut world, turn, event, pick);
    }
    world.stalled = Default::default();
    world.run_to_rest();
    world.free_other_memory();
    world.tick_if_writes_are_held();
    world.check_answers();
    // The second idle tick asks for the completion that covers the last responses.
    lio::CORE.with_borrow_mut(|core| core.has_attention = false);
    (0..2).for_each(|_| world.tick_all());
    world.check_nothing_is_held();
    world.finish();
}

#[test]
fn on_one_channel_each_command_ends_once_and_everything_comes_back() {
    for_many(
        4,
        (setups(), events(EVENT_KINDS, 700)),
        |(setup, events)| {
            let without_logins = events.into_iter().filter(|event| event.0 != 62);
            play(setup, &[0], without_logins.collect())
        },
    );
}

#[test]
fn across_channels_nexuses_and_backstores_aborts_hold_and_everything_comes_back() {
    let hosts = prop::collection::vec(0..HOSTS, 2..5);
    for_many(
        4,
        (setups(), hosts, events(EVENT_KINDS, 1500)),
        |(setup, hosts, events)| play(setup, &hosts, events),
    );
}
