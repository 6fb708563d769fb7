// SPDX-License-Identifier: GPL-2.0

//! PERSISTENT RESERVE OUT with PREEMPT AND ABORT.
//!
//! The target core aborts the commands that it is running for the nexuses whose registrations it
//! removes. Their other commands are aborted here, before the response is sent. All of that waits
//! for the backend, so it is kept off the channel's worker.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    base::Charge,
    engine::{
        Command,
        NO_MEMORY, //
    },
    lio::{
        DeviceId,
        Outcome, //
    },
    proto::{
        status,
        ResponseStatus, //
    },
    sys::prelude::*,
    target::{
        Channel,
        ForeignUnit, //
    }, //
};

pub(super) const EMULATION: Emulation = Emulation {
    before_submission: |command| {
        if is_requested_by(command.cdb()) {
            spawn(command)
        } else {
            Some(command)
        }
    },
    ..NOTHING
};

pub(crate) fn is_requested_by(cdb: &[u8]) -> bool {
    matches!(*cdb, [opcode::PERSISTENT_RESERVE_OUT, action, ..]
        if action & opcode::SERVICE_ACTION_MASK == opcode::PREEMPT_AND_ABORT)
}

#[cold]
fn spawn(command: Command) -> Option<Command> {
    let channel = command.channel().clone();
    let Ok(thread) = Charge::new(&channel.threads, 1) else {
        return command.fail(ResponseStatus::Status(status::BUSY));
    };
    channel.target.queues.preemption.spawn(move || {
        run(command);
        drop(thread);
    });
    None
}

fn run(command: Command) -> Option<Command> {
    let (channel, Some(backstore)) = (command.channel().clone(), command.backstore().cloned())
    else {
        return command.fail(NO_MEMORY);
    };
    // The guard lasts to the end, so that two such commands never wait for each other.
    let (_guard, device) = (backstore.lock_for_reset(), backstore.device());
    let Ok(registrants) = registrants(&channel, device) else {
        return command.fail(NO_MEMORY);
    };
    let command = command.execute_and_wait()?;
    if command.outcome() == Outcome::Status(status::GOOD) {
        let for_each_preempted = |step: fn(&ForeignUnit<'_>)| {
            ForeignUnit::for_each(&channel, device, |other| {
                if !other.unit.registered && registrants.contains(&(other.nexus.id, other.unit.lun))
                {
                    step(&other);
                }
            })
        };
        for_each_preempted(|other| _ = other.abort());
        for_each_preempted(|other| other.clear_backend());
    }
    command.respond();
    None
}

/// The ID of each other nexus that is registered with `device`, with its LUN for that.
fn registrants(channel: &Channel, device: DeviceId) -> Result<KVec<(u64, u64)>> {
    let (mut registrants, mut result) = (KVec::new(), Ok(()));
    ForeignUnit::for_each(channel, device, |other| {
        if other.unit.registered {
            result = result.and(registrants.push((other.nexus.id, other.unit.lun), GFP_KERNEL));
        }
    });
    Ok(result.map(|()| registrants)?)
}
