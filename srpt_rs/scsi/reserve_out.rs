// SPDX-License-Identifier: GPL-2.0

//! PERSISTENT RESERVE OUT, of which a backstore runs one at a time.
//!
//! WORKAROUND(preempt-spin): `__core_scsi3_free_registration()` spins with a lock held until no
//! other command uses the registration, and such a command needs that lock.
//!
//! For PREEMPT AND ABORT, the target core aborts the commands that it is running for the nexuses
//! whose registrations it removes. Their other commands are aborted here, before the response is
//! sent. All of that waits for the backend, so it is kept off the channel's worker.

use super::{
    opcode,
    Emulation,
    NOTHING, //
};
use crate::{
    base::Charge,
    engine::{
        Command,
        Engine,
        NO_MEMORY, //
    },
    lio::{
        DeviceId,
        Outcome, //
    },
    proto::{
        status,
        Lun, //
    },
    sys::prelude::*,
    target::{
        Channel,
        Claim,
        ForeignUnit,
        Operation, //
    }, //
};

pub(super) const EMULATION: Emulation = Emulation {
    before_submission: |_, command| match command.cdb() {
        cdb if is_preempt_and_abort(cdb) => spawn(command),
        [opcode::PERSISTENT_RESERVE_OUT, ..] => take_turn(command),
        _ => Some(command),
    },
    ..NOTHING
};

#[cold]
fn take_turn(mut command: Command) -> Option<Command> {
    let Some(claim) = command
        .backstore()
        .and_then(|backstore| Claim::try_new(backstore, Operation::Reservation))
    else {
        return command.hold();
    };
    command.set_claims(Some([Some(claim), None]));
    Some(command)
}

pub(crate) fn is_preempt_and_abort(cdb: &[u8]) -> bool {
    matches!(*cdb, [opcode::PERSISTENT_RESERVE_OUT, action, ..]
        if action & opcode::SERVICE_ACTION_MASK == opcode::PREEMPT_AND_ABORT)
}

#[cold]
fn spawn(command: Command) -> Option<Command> {
    let channel = command.channel().clone();
    let Ok(thread) = Charge::new(&channel.threads, 1) else {
        return command.hold();
    };
    channel.target.queues.preemption.spawn(move || {
        let channel = command.channel().clone();
        run(command);
        drop(thread);
        channel.update(Engine::retry_held);
    });
    None
}

fn run(mut command: Command) -> Option<Command> {
    let (channel, Some(backstore)) = (command.channel().clone(), command.backstore().cloned())
    else {
        return command.fail(NO_MEMORY);
    };
    // This lasts to the end, so that two such commands never wait for each other.
    let (_reset, device) = (
        Claim::wait_for(&backstore, Operation::Reset),
        backstore.device(),
    );
    command.set_claims(Some([
        Some(Claim::wait_for(&backstore, Operation::Reservation)),
        None,
    ]));
    let lun = command.lun();
    let Ok(registrants) = registrants(&channel, lun, device) else {
        return command.fail(NO_MEMORY);
    };
    let command = command.execute_and_wait()?;
    if command.outcome() == Outcome::Status(status::GOOD) {
        let for_each_preempted = |step: fn(&ForeignUnit<'_>)| {
            ForeignUnit::for_each(&channel, lun, device, |other| {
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
fn registrants(channel: &Channel, lun: Lun, device: DeviceId) -> Result<KVec<(u64, u64)>> {
    let (mut registrants, mut result) = (KVec::new(), Ok(()));
    ForeignUnit::for_each(channel, lun, device, |other| {
        if other.unit.registered {
            result = result.and(registrants.push((other.nexus.id, other.unit.lun), GFP_KERNEL));
        }
    });
    Ok(result.map(|()| registrants)?)
}
