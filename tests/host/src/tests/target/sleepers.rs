// SPDX-License-Identifier: GPL-2.0

//! Commands whose submission sleeps.

use super::{
    initiator::{Attribute, Kind, Request},
    world::{Setup, World, ROOMY},
};
use crate::{
    lio::{BLOCKING, BLOCK_LEN},
    proto::status::GOOD,
    sys::CLOCK,
};

const DEEP: Setup = Setup {
    credits: 128,
    ..ROOMY
};
/// These are the LUNs of the blocking backstore for the hosts 0 and 1.
const LUNS: [u64; 2] = [2, 1];

fn stalled_world(setup: Setup, hosts: &[usize]) -> World {
    let mut world = World::with_channels(setup, hosts);
    world.stalled[BLOCKING] = true;
    world
}

fn send_reads(world: &mut World, host: usize, count: usize) -> Vec<u64> {
    let tags = (0..count)
        .map(|_| world.send(host, Request::new(Kind::Read, LUNS[host])))
        .collect();
    world.run_to_rest();
    tags
}

fn running(world: &World, host: usize) -> usize {
    let records = world.hosts.records.iter();
    records
        .filter(|record| record.running && record.host == host)
        .count()
}

fn resume_and_finish(mut world: World) {
    world.stalled = Default::default();
    world.run_to_rest();
    world.check_answers();
    world.finish();
}

#[test]
fn a_stuck_backstore_takes_its_share_of_threads_and_holds_up_no_other() {
    let mut world = stalled_world(DEEP, &[0]);
    send_reads(&mut world, 0, 100);
    assert_eq!((running(&world, 0), world.target.threads.used()), (64, 64));
    let other = world.send(0, Request::new(Kind::Read, 0));
    world.run_to_rest();
    assert_eq!(world.hosts.record(other).status, Some(GOOD));
    resume_and_finish(world);
}

#[test]
fn two_hosts_come_to_have_even_shares() {
    let mut world = stalled_world(DEEP, &[0, 1]);
    (0..2).for_each(|host| _ = send_reads(&mut world, host, 128));
    assert_eq!([0, 1].map(|host| running(&world, host)), [64, 32]);
    for _ in 0..40 {
        world.stalled[BLOCKING] = false;
        assert!(world.run_backend(0));
        world.stalled[BLOCKING] = true;
        world.run_to_rest();
        world.tick_all();
        world.run_to_rest();
    }
    let [one, other] = [0, 1].map(|host| running(&world, host));
    assert!(
        one.abs_diff(other) <= 6 && one + other < 96,
        "{one} and {other}"
    );
    resume_and_finish(world);
}

#[test]
fn a_host_gets_one_thread_when_others_have_taken_all_that_they_may() {
    let mut world = stalled_world(
        Setup {
            io_items: 16,
            ..DEEP
        },
        &[0, 1],
    );
    (0..2).for_each(|host| _ = send_reads(&mut world, host, 8));
    assert_eq!([0, 1].map(|host| running(&world, host)), [2, 1]);
    resume_and_finish(world);
}

#[test]
fn without_any_thread_the_worker_itself_waits() {
    let mut world = stalled_world(
        Setup {
            io_items: 0,
            ..DEEP
        },
        &[0],
    );
    send_reads(&mut world, 0, 3);
    assert_eq!((running(&world, 0), world.target.threads.used()), (1, 0));
    resume_and_finish(world);
}

#[test]
fn sequential_reads_take_turns_in_order_and_let_others_pass() {
    let mut world = stalled_world(DEEP, &[0]);
    // The tag is the address, so each of these but the first follows another.
    let read = Request {
        len: BLOCK_LEN,
        ..Request::new(Kind::Read, LUNS[0])
    };
    let tags: Vec<_> = (0..6).map(|_| world.send(0, read)).collect();
    world.send(0, Request::new(Kind::Write, LUNS[0]));
    world.run_to_rest();
    let executed = |world: &mut World| -> Vec<_> {
        tags.iter()
            .map(|&tag| world.hosts.record(tag).executed)
            .collect()
    };
    assert_eq!(
        executed(&mut world),
        [true, true, false, false, false, false]
    );
    assert_eq!(running(&world, 0), 3);
    for _ in 0..3 {
        world.stalled[BLOCKING] = false;
        assert!(world.run_backend(0));
        world.stalled[BLOCKING] = true;
        world.run_to_rest();
    }
    assert_eq!(
        executed(&mut world),
        [true, true, true, false, false, false]
    );
    resume_and_finish(world);
}

#[test]
fn head_of_queue_gets_the_next_thread() {
    let mut world = stalled_world(DEEP, &[0]);
    let simple = send_reads(&mut world, 0, 65)[64];
    let head = world.send(
        0,
        Request {
            attribute: Attribute::HeadOfQueue,
            ..Request::new(Kind::Read, LUNS[0])
        },
    );
    world.run_to_rest();
    world.stalled[BLOCKING] = false;
    assert!(world.run_backend(0));
    world.stalled[BLOCKING] = true;
    world.run_to_rest();
    assert_eq!(
        [head, simple].map(|tag| world.hosts.record(tag).executed),
        [true, false]
    );
    resume_and_finish(world);
}

#[test]
fn a_command_that_waits_for_a_thread_is_aborted_at_once() {
    let mut world = stalled_world(DEEP, &[0]);
    let last = send_reads(&mut world, 0, 65)[64];
    let abort = world.send(0, Request::new(Kind::AbortTask(last), LUNS[0]));
    world.run_to_rest();
    assert_eq!(world.hosts.record(abort).status, Some(GOOD));
    world.stalled[BLOCKING] = false;
    world.run_to_rest();
    assert!(!world.hosts.record(last).executed);
    resume_and_finish(world);
}

#[test]
fn a_write_that_waits_for_a_thread_grows_old() {
    let mut world = stalled_world(DEEP, &[0, 1]);
    send_reads(&mut world, 0, 64);
    let write = |host: usize| Request {
        len: 3 * BLOCK_LEN,
        ..Request::new(Kind::Write, LUNS[host])
    };
    world.send(0, write(0));
    world.run_to_rest();
    CLOCK.set(CLOCK.get() + 2_000_000_000);
    world.tick_all();
    let newer = world.send(1, write(1));
    world.run_to_rest();
    assert!(!world.hosts.record(newer).executed);
    resume_and_finish(world);
}
