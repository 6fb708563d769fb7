// SPDX-License-Identifier: GPL-2.0

//! What lies between channels.

use super::{
    initiator::{Kind, Request},
    world::{Setup, World, ROOMY},
};
use crate::{
    base::budget::Charge,
    lio::{BLOCK_LEN, RESETS},
    proto::{login::Refusal, status},
    sys::{CLOCK, FAIL_ALLOCATION, LOCKS_TAKEN},
    tests::{events, for_all},
};
use std::ffi::CStr;

fn locks_taken(world: &mut World, act: impl FnOnce(&mut World)) -> Vec<(usize, &'static CStr)> {
    LOCKS_TAKEN.set(Some(Vec::new()));
    act(world);
    world.run_to_rest();
    LOCKS_TAKEN.take().unwrap()
}

#[test]
fn two_hosts_that_write_to_one_backstore_and_abort_share_no_lock() {
    let mut world = World::with_channels(ROOMY, &[0, 1]);
    let mut locks_of = |index, lun| {
        locks_taken(&mut world, |world| {
            world.send(index, Request::new(Kind::Write, lun));
            world.run_to_rest();
            let tag = world.send(index, Request::new(Kind::WriteImmediate, lun));
            world.run_threads();
            world.send(index, Request::new(Kind::AbortTask(tag), lun));
        })
    };
    let mut shared_locks = || {
        let (one, other) = (locks_of(0, 0), locks_of(1, 2));
        one.into_iter().filter(|lock| other.contains(lock)).count()
    };
    // The first command of each channel looks the backstore up.
    assert_ne!(shared_locks(), 0);
    assert_eq!(shared_locks(), 0);
    world.finish();
}

#[test]
fn a_login_takes_as_many_locks_beside_a_hundred_channels_as_beside_four() {
    let [few, many] = [1, 25].map(|rounds| {
        let mut world = World::with_channels(ROOMY, &[0, 1, 2, 3].repeat(rounds));
        let count = locks_taken(&mut world, |world| world.log_in(0, true)).len();
        world.finish();
        count
    });
    assert_eq!(few, many);
}

#[test]
fn a_login_leaves_nothing_behind_whichever_allocation_fails() {
    for allocation in 1.. {
        let mut world = World::new(ROOMY);
        FAIL_ALLOCATION.set(allocation);
        world.log_in(0, true);
        world.run_to_rest();
        let has_failed = FAIL_ALLOCATION.take() == 0;
        assert_eq!(world.connections.is_empty(), has_failed);
        world.finish();
        if !has_failed {
            return assert!(allocation > 20);
        }
    }
}

#[test]
fn a_full_port_or_acl_takes_a_login_only_in_place_of_others() {
    for (port_limit, channels, why) in [
        (3, 3, Refusal::PortChannelLimit),
        (4096, 256, Refusal::InitiatorChannelLimit),
    ] {
        let mut world = World::with_channels(
            Setup {
                port_limit,
                ..ROOMY
            },
            &vec![0; channels],
        );
        for (host, multi_channel) in [(0, true), (1, false), (0, false)] {
            world.log_in(host, multi_channel);
            world.run_to_rest();
        }
        assert_eq!(*world.refusals.borrow(), [why; 2]);
        let open = (0..=channels).filter(|&index| world.channel(index).is_open());
        assert!(open.eq([channels]));
        world.finish();
    }
}

#[test]
fn a_relogin_to_a_full_port_is_never_refused_whatever_other_logins_do() {
    for_all(events(1, 80), |picks| {
        let mut world = World::with_channels(
            Setup {
                port_limit: 1,
                ..ROOMY
            },
            &[0],
        );
        [0, 0, 3]
            .into_iter()
            .for_each(|host| world.log_in(host, false));
        picks
            .into_iter()
            .for_each(|(_, pick)| _ = world.run_thread(pick));
        world.run_to_rest();
        assert_eq!(*world.refusals.borrow(), [Refusal::PortChannelLimit]);
        assert!(world
            .connections
            .iter()
            .all(|connection| connection.host == 0));
        world.finish();
    });
}

#[test]
fn a_write_waits_for_an_old_one_of_any_host_only_if_they_overlap() {
    let mut world = World::with_channels(ROOMY, &[0, 1]);
    world.stalled[0] = true;
    // The first block of a command is its tag, so the old write covers those of the next two.
    let write = |lun| Request {
        len: 3 * BLOCK_LEN,
        ..Request::new(Kind::Write, lun)
    };
    world.send(0, write(0));
    world.run_to_rest();
    world.log_in(0, false);
    world.run_to_rest();
    // Each of these meets the one before it, which is held, until that is aborted.
    let tags = [(2, 0), (1, 2), (2, 0), (1, 2), (2, 0)].map(|(index, lun)| {
        let tag = world.send(
            index,
            Request {
                len: 2 * BLOCK_LEN,
                ..write(lun)
            },
        );
        world.run_to_rest();
        tag
    });
    let executed = |world: &mut World| tags.map(|tag| world.hosts.record(tag).executed);
    assert_eq!(executed(&mut world), [false; 5]);
    let abort = world.send(1, Request::new(Kind::AbortTask(tags[3]), 2));
    world.run_to_rest();
    assert_eq!(world.hosts.record(abort).status, Some(status::GOOD));
    world.tick_all();
    assert_eq!(executed(&mut world), [false, false, false, false, true]);
    world.stalled[0] = false;
    world.run_to_rest();
    let good = Some(status::GOOD);
    assert_eq!(
        tags.map(|tag| world.hosts.record(tag).status),
        [good, good, good, None, good]
    );
    world.finish();
}

#[test]
fn a_closed_channel_is_gone_when_the_administrator_returns_unless_its_backend_is_stuck() {
    for is_stuck in [false, true] {
        let mut world = World::with_channels(ROOMY, &[0]);
        world.stalled[0] = is_stuck;
        world.send(0, Request::new(Kind::Read, 0));
        world.run_threads();
        let channel = world.channel(0);
        world.administer(0, move |group| {
            group.close_channels(crate::engine::Cause::Administrator, |_| true);
            assert_eq!(channel.nexus.channels.is_empty(), !is_stuck);
        });
        world.run_to_rest();
        world.finish();
    }
}

#[test]
fn a_command_that_lacks_memory_waits_for_it() {
    let mut world = World::with_channels(
        Setup {
            free_pages: Some(0),
            ..ROOMY
        },
        &[0],
    );
    let tag = world.send(0, Request::new(Kind::Read, 0));
    (0..3).for_each(|_| world.tick_all());
    assert_eq!(world.hosts.record(tag).status, None);
    world.free_other_memory();
    assert_eq!(world.hosts.record(tag).status, Some(status::GOOD));
    world.finish();
}

#[test]
fn a_reset_has_the_commands_of_its_other_channels_answered_if_the_unit_reports_aborts() {
    for (lun, answer) in [(0, Some(status::TASK_ABORTED)), (1, None)] {
        let mut world = World::with_channels(ROOMY, &[0, 0]);
        let tags = [0, 1].map(|index| world.send(index, Request::new(Kind::Read, lun)));
        world.run_threads();
        world.send(0, Request::new(Kind::Reset, lun));
        world.run_to_rest();
        assert_eq!(
            tags.map(|tag| world.hosts.record(tag).status),
            [None, answer]
        );
        world.finish();
    }
}

#[test]
fn a_reset_whose_channel_has_closed_leaves_the_next_channel_alone() {
    let mut world = World::with_channels(ROOMY, &[0, 1]);
    world.stalled[0] = true;
    world.send(0, Request::new(Kind::Read, 0));
    world.run_to_rest();
    // The second reset has to wait for the first, which waits for the read.
    for (index, lun) in [(1, 2), (0, 0)] {
        world.send(index, Request::new(Kind::Reset, lun));
        world.run_to_rest();
    }
    world.log_in(0, false);
    world.run_to_rest();
    let read = world.send(2, Request::new(Kind::Read, 0));
    world.run_to_rest();
    assert!(world.hosts.record(read).running);
    world.stalled[0] = false;
    world.run_to_rest();
    assert_eq!(world.hosts.record(read).status, Some(status::GOOD));
    world.finish();
}

#[test]
fn a_reset_that_is_given_up_during_a_stall_never_reaches_the_core() {
    let mut world = World::with_channels(ROOMY, &[0]);
    world.stalled[0] = true;
    for kind in [Kind::Read, Kind::Reset] {
        world.send(0, Request::new(kind, 0));
        world.run_to_rest();
    }
    world.log_in(0, false);
    world.run_to_rest();
    world.stalled[0] = false;
    world.run_to_rest();
    // The core would end the next command with a unit attention.
    assert_eq!(RESETS.take(), 0);
    world.send(1, Request::new(Kind::Reset, 0));
    world.run_to_rest();
    assert_eq!(RESETS.take(), 1);
    world.finish();
}

#[test]
fn disabling_waits_for_its_channels_unless_a_command_is_five_seconds_old() {
    crate::sys::CLOCK_STEP.set(0);
    for (age, waits) in [(4_999_999_999, true), (5_000_000_000, false)] {
        let mut world = World::with_channels(ROOMY, &[0]);
        CLOCK.set(0);
        world.send(0, Request::new(Kind::Read, 0));
        world.run_threads();
        CLOCK.set(age);
        let channel = world.channel(0);
        world.administer(0, move |group| {
            group.set_enabled(false);
            assert!(!channel.is_open());
            assert_eq!(channel.nexus.channels.is_empty(), waits);
        });
        world.run_to_rest();
        world.finish();
    }
}

#[test]
fn a_new_host_gets_one_channel_when_others_have_taken_all_the_memory() {
    let world = World::with_channels(ROOMY, &[0, 0, 2]);
    let all = &world.target.budgets.channels;
    let taken = Charge::new(all, all.limit()).unwrap();
    assert_eq!(
        [0, 1, 2].map(|index| world.channel(index).charge(1 << 20).is_ok()),
        [true, false, true]
    );
    drop(taken);
    world.finish();
}

#[test]
fn a_reset_waits_for_another_hosts_command_in_the_backend_but_not_for_its_silence() {
    let mut world = World::with_channels(ROOMY, &[0, 1]);
    let running = world.send(1, Request::new(Kind::WriteImmediate, 2));
    let fetching = world.send(1, Request::new(Kind::Write, 2));
    world.run_threads();
    let reset = world.send(0, Request::new(Kind::Reset, 0));
    let is_answered = |world: &mut World| {
        world.run_threads();
        while world.run_device(0, crate::base::send_tracker::RdmaOp::Write) {}
        world.hosts.record(reset).status.is_some()
    };
    assert!(!is_answered(&mut world));
    assert!(world.run_backend(0));
    assert!(is_answered(&mut world));
    world.run_to_rest();
    let statuses = [running, fetching].map(|tag| world.hosts.record(tag).status);
    assert_eq!(statuses, [Some(status::TASK_ABORTED); 2]);
    world.finish();
}
