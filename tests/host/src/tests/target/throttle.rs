// SPDX-License-Identifier: GPL-2.0

//! An ACL's limit on its commands. The hosts 0 and 1 share an ACL, and host 2 has its own.

use super::{
    initiator::{Kind, Request},
    world::{World, ROOMY},
};
use crate::{proto::status::GOOD, sys::CLOCK};

/// These are the LUNs of the first backstore.
const LUNS: [u64; 3] = [0, 2, 1];

fn limited_world(limit: u32) -> World {
    let mut world = World::with_channels(ROOMY, &[0, 1, 2]);
    world.stalled[0] = true;
    set_limit(&mut world, limit);
    world
}

fn set_limit(world: &mut World, limit: u32) {
    world.limit_first_acl(limit);
    world.run_to_rest();
}

fn send(world: &mut World, host: usize, count: usize) {
    for _ in 0..count {
        world.send(host, Request::new(Kind::Read, LUNS[host]));
        world.run_to_rest();
    }
}

/// The hosts of the commands that the backend has, in the order in which those were sent.
fn running(world: &World) -> Vec<usize> {
    let records = world.hosts.records.iter().filter(|record| record.running);
    records.map(|record| record.host).collect()
}

fn complete_one(world: &mut World) {
    world.stalled[0] = false;
    assert!(world.run_backend(0));
    world.stalled[0] = true;
    world.run_to_rest();
}

fn resume_and_finish(mut world: World) {
    world.stalled = Default::default();
    world.run_to_rest();
    world.check_answers();
    world.finish();
}

#[test]
fn the_channels_of_an_acl_take_turns_and_other_acls_are_not_held() {
    let mut world = limited_world(2);
    send(&mut world, 0, 3);
    send(&mut world, 1, 1);
    send(&mut world, 0, 1);
    assert_eq!(running(&world), [0, 0]);
    complete_one(&mut world);
    complete_one(&mut world);
    assert_eq!(running(&world), [0, 1]);
    send(&mut world, 2, 3);
    assert_eq!(running(&world), [0, 1, 2, 2, 2]);
    resume_and_finish(world);
}

#[test]
fn a_new_limit_applies_to_the_commands_that_wait() {
    let mut world = limited_world(1);
    send(&mut world, 0, 6);
    set_limit(&mut world, 3);
    assert_eq!(running(&world).len(), 3);
    set_limit(&mut world, 0);
    assert_eq!(running(&world).len(), 6);
    resume_and_finish(world);
}

#[test]
fn a_stalled_backstore_uses_the_limit_up_for_ten_seconds_only() {
    let mut world = limited_world(1);
    send(&mut world, 0, 2);
    let pass = |world: &mut World, seconds: u64| {
        CLOCK.set(CLOCK.get() + seconds * 1_000_000_000);
        world.tick_all();
    };
    pass(&mut world, 9);
    let healthy = world.send(0, Request::new(Kind::Read, 1));
    world.run_to_rest();
    assert_eq!(world.hosts.record(healthy).status, None);
    pass(&mut world, 1);
    assert_eq!(world.hosts.record(healthy).status, Some(GOOD));
    assert_eq!(running(&world), [0, 0]);
    resume_and_finish(world);
}

#[test]
fn a_closed_channel_leaves_its_turns_to_the_others() {
    let mut world = limited_world(1);
    send(&mut world, 0, 2);
    send(&mut world, 1, 1);
    world.arrive(0, crate::tests::bytes(16, &[(0, &[3])]));
    world.run_to_rest();
    assert_eq!(running(&world), [0, 1]);
    resume_and_finish(world);
}
