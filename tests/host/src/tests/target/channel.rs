// SPDX-License-Identifier: GPL-2.0

//! Single channels, in scenes that chance would seldom make.

use super::{
    initiator::{Kind, Request},
    world::{Setup, World, ROOMY},
};
use crate::{
    base::send_tracker::RdmaOp,
    engine::{
        cause::Cause,
        channel_state::ChannelState,
        request_table::{Abort, Scope},
        task::{Command, Task},
        Engine, Step,
    },
    proto::{request::SrpCmd, response::ResponseCode},
    sys::CLOCK,
};

fn one_channel(setup: Setup) -> World {
    World::with_channels(setup, &[0])
}

fn state(world: &World) -> ChannelState {
    world.channel(0).inspect(|engine| *engine.state())
}

fn long_write() -> Request {
    Request {
        len: 39_936,
        ..Request::new(Kind::Write, 0)
    }
}

fn finish_after_bug(mut world: World, warning: &str) {
    world.observe(());
    assert_eq!(std::mem::take(&mut world.hosts.warnings), [warning]);
    assert_eq!(state(&world), ChannelState::Closing(Cause::Bug));
    world.finish();
}

#[test]
fn an_impossible_change_of_a_command_warns_and_closes_the_channel() {
    let mut world = one_channel(ROOMY);
    world.send(0, Request::new(Kind::NoData, 0));
    let (channel, mut request) = (world.channel(0), SrpCmd::default());
    let Some(Step::Start(arrival, None)) = channel.update(|engine| engine.next_step(&mut request))
    else {
        panic!("the command did not start");
    };
    let mut command = Command::new(Task::new(channel.clone())).unwrap();
    command.begin(arrival.slot, &request, arrival.iu.bytes());
    let command = channel.update(|engine| engine.execute(command)).unwrap();
    assert!(channel.update(|engine| engine.execute(command)).is_none());
    drop((channel, arrival.iu));
    finish_after_bug(world, "impossible change of a command's state");
}

#[test]
fn an_impossible_change_of_a_channel_warns_and_closes_it() {
    let world = one_channel(ROOMY);
    world.channel(0).update(Engine::drained);
    finish_after_bug(world, "impossible change of a channel's state");
}

#[test]
fn the_first_cause_counts_unless_it_explains_nothing() {
    let world = one_channel(ROOMY);
    let channel = world.channel(0);
    channel.close(Cause::Relogin);
    assert!(channel.inspect(Engine::is_logging_out));
    channel.update(|engine| engine.connection_lost(Cause::Disconnected));
    assert_eq!(state(&world), ChannelState::Disconnected(Cause::Relogin));
    assert!(!channel.inspect(Engine::is_logging_out));

    let world = one_channel(ROOMY);
    let lose = |cause| {
        world
            .channel(0)
            .update(|engine| engine.connection_lost(cause))
    };
    lose(Cause::Halted);
    world.channel(0).close(Cause::Administrator);
    assert_eq!(state(&world).cause(), Some(Cause::Halted));
    lose(Cause::Unreachable);
    lose(Cause::Halted);
    assert_eq!(state(&world).cause(), Some(Cause::Unreachable));
}

#[test]
fn an_initiator_that_serves_no_read_for_thirty_seconds_is_closed() {
    let mut world = one_channel(ROOMY);
    world.send(0, Request::new(Kind::Write, 0));
    world.run_threads();
    (0..30).for_each(|_| world.channel(0).tick());
    assert!(state(&world).is_open());
    world.channel(0).tick();
    assert_eq!(state(&world).cause(), Some(Cause::Stalled));
    world.finish();
}

#[test]
fn a_silent_initiator_is_probed_and_closed_within_a_minute() {
    for (keepalive, seconds) in [(20, 51), (0, 0)] {
        let channel = one_channel(Setup { keepalive, ..ROOMY }).channel(0);
        channel.update(Engine::established);
        let closed_after = (1..100).find(|_| {
            channel.tick();
            !channel.is_open()
        });
        assert_eq!(closed_after.unwrap_or(0), seconds);
    }
}

#[test]
fn a_second_write_is_fetched_without_the_worker_unless_its_buffer_has_to_be_synced() {
    for needs_sync in [false, true] {
        let mut world = one_channel(Setup {
            needs_sync,
            ..ROOMY
        });
        for is_early in [false, !needs_sync] {
            world.send(0, Request::new(Kind::Write, 0));
            assert_eq!(world.run_device(0, RdmaOp::Read), is_early);
            world.run_to_rest();
        }
        world.check_answers();
    }
}

#[test]
fn three_tmfs_run_at_once_but_only_one_on_a_lun() {
    let mut world = one_channel(ROOMY);
    for lun in [0, 0, 1, 2, 3] {
        world.send(0, Request::new(Kind::AbortTaskSet, lun));
    }
    let channel = world.channel(0);
    let [first, rest @ ..] = [(); 4].map(|()| channel.update(Engine::next_tmf));
    let tags = rest.map(|tmf| tmf.map(|tmf| tmf.request.origin.tag));
    assert_eq!(tags, [Some(3), Some(4), None]);
    channel.update(|engine| engine.tmf_done(first.unwrap(), ResponseCode::Complete));
    assert_eq!(
        channel.update(Engine::next_tmf).unwrap().request.origin.tag,
        2
    );
}

#[test]
fn a_fetch_that_is_aborted_between_its_reads_ends_without_another_completion() {
    let mut world = one_channel(Setup { depth: 3, ..ROOMY });
    world.send(0, long_write());
    world.run_threads();
    // The reads so far have completed, and the abort comes before any more are issued.
    while world.connections[0]
        .qp
        .borrow_mut()
        .complete(RdmaOp::Read)
        .is_some()
    {}
    world.channel(0).update(|engine| {
        engine.reap();
        engine.abort(Scope::default(), Abort::Silent);
    });
    assert_eq!(
        world
            .channel(0)
            .inspect(|engine| engine.requests().outstanding()),
        0
    );
}

#[test]
fn one_post_serves_the_commands_of_a_batch_or_of_an_interrupt() {
    let mut world = one_channel(ROOMY);
    let posts = |world: &World| world.connections[0].qp.borrow().posts;
    (0..4).for_each(|_| _ = world.send(0, Request::new(Kind::Write, 0)));
    world.run_threads();
    assert_eq!(posts(&world), 1);
    while world.run_device(0, RdmaOp::Read) {}
    world.run_threads();
    while world.run_backend(0x40) {}
    world.run_threads();
    assert_eq!(posts(&world), 2);
    world.finish();
}

#[test]
fn a_backend_that_sleeps_holds_no_finished_response_back() {
    let mut world = one_channel(ROOMY);
    let [refused, _blocking, _waiting] =
        [3, 2, 0].map(|lun| world.send(0, Request::new(Kind::NoData, lun)));
    world.run_threads();
    while world.run_device(0, RdmaOp::Write) {}
    assert!(world.hosts.record(refused).status.is_some());
    world.finish();
}

#[test]
fn latency_runs_from_the_arrival_of_a_command_to_its_response() {
    let mut world = one_channel(ROOMY);
    let channel = world.channel(0);
    crate::sys::CLOCK_STEP.set(0);
    for ns in [0, 16_383, 16_384, 1_000_000, 1 << 35, u64::MAX / 2] {
        CLOCK.set(1000);
        world.send(0, Request::new(Kind::NoData, 0));
        world.run_threads();
        let running =
            (0..8).filter_map(|index| channel.inspect(|engine| engine.requests().executing(index)));
        assert!(running.map(|(_, _, since)| since).eq([1000]));
        CLOCK.set(1000 + ns);
        world.run_to_rest();
    }
    world.send(0, Request::new(Kind::Reset, 0));
    world.run_to_rest();
    let mut twice = channel.nexus.acl.totals();
    channel.inspect(|engine| twice.add(engine.counters()));
    let used: Vec<_> = twice.latencies.buckets().filter(|b| b.1 != 0).collect();
    let bounds = [Some(16_384), Some(32_768), Some(1 << 20), None];
    assert_eq!(
        used,
        bounds.into_iter().zip([4, 2, 2, 4]).collect::<Vec<_>>()
    );
    assert_eq!((twice.commands, twice.latencies.count()), (12, 12));
    assert_eq!(twice.latencies.buckets().nth(21), Some((Some(1 << 35), 0)));
}
