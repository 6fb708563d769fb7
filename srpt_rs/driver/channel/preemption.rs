// SPDX-License-Identifier: GPL-2.0

//! PERSISTENT RESERVE OUT with PREEMPT AND ABORT.
//!
//! The target core aborts the commands that it is running for the nexuses whose registrations it
//! removes. Their other commands are aborted here, before the response is sent. All of that waits
//! for the backend, so it is kept off the channel's worker.

use super::{
    aborts::Victims,
    execute,
    respond,
    task::Command,
    Channel, //
};
use crate::{
    driver::registry::Member,
    engine::{
        platform::Command as _,
        MAX_RUNNING_TMFS,
        NO_MEMORY, //
    },
    lio::{
        DeviceId,
        Outcome, //
    },
    proto::{
        response::ResponseStatus,
        scsi::{
            self,
            AdditionalSense, //
        }, //
    },
    sys::lock::{
        new_irq_lock,
        IrqLock, //
    }, //
};
use kernel::{
    prelude::*,
    sync::{
        Arc,
        Completion, //
    }, //
};

/// Passes a command from the context in which it completes to the task that submitted it.
#[pin_data]
pub(super) struct HandBack {
    #[pin]
    command: IrqLock<Option<Command>>,
    #[pin]
    given: Completion,
}

impl HandBack {
    fn new() -> Result<Arc<Self>> {
        let init = pin_init!(Self {
            command <- new_irq_lock!(None, c"HandBack::command"),
            given <- Completion::new(),
        });
        Arc::pin_init(init, GFP_KERNEL)
    }

    pub(super) fn give(&self, command: Command) {
        *self.command.lock() = Some(command);
        self.given.complete_all();
    }

    fn take(&self) -> Option<Command> {
        self.given.wait_for_completion();
        self.command.lock().take()
    }
}

/// Has a command that is ready to be submitted carried out, and answered.
pub(super) fn spawn(command: Command) {
    let channel = command.channel.clone();
    let mut locked = channel.locked.lock();
    if locked.preemptions >= MAX_RUNNING_TMFS {
        drop(locked);
        return refuse(&channel, command, ResponseStatus::Status(scsi::BUSY));
    }
    locked.preemptions = locked.preemptions.saturating_add(1);
    drop(locked);
    channel.driver.queues.preemption.spawn(move || {
        let channel = command.channel.clone();
        run(command);
        let mut locked = channel.locked.lock();
        locked.preemptions = locked.preemptions.saturating_sub(1);
    });
}

fn run(command: Command) {
    let (channel, device) = (command.channel.clone(), command.device);
    // The turn lasts to the end, so that two such commands never wait for each other.
    let Ok(_turn) = channel.driver.resets.wait_for_turn(device) else {
        return refuse(&channel, command, NO_MEMORY);
    };
    let (Ok(registrants), Ok(waiter)) = (registrants(&channel, device), HandBack::new()) else {
        return refuse(&channel, command, NO_MEMORY);
    };
    let Some(mut command) = execute::clear(channel.as_arc_borrow(), command) else {
        return;
    };
    command.hand_back = Some(waiter.clone());
    if let Err(mut command) = command.submit() {
        command.hand_back = None;
        return refuse(
            &channel,
            command,
            ResponseStatus::Check(AdditionalSense::INVALID_FIELD_IN_IU),
        );
    }
    let Some(command) = waiter.take() else {
        return;
    };
    if command.outcome() == Outcome::Status(scsi::GOOD) {
        for_each_preempted(&channel, device, &registrants, |victims| _ = victims.mark());
        for_each_preempted(&channel, device, &registrants, |victims| {
            victims.clear_backend()
        });
    }
    respond::complete(command);
}

fn refuse(channel: &Arc<Channel>, mut command: Command, status: ResponseStatus) {
    command.refuse(status);
    (channel.as_arc_borrow()).update(|engine| engine.respond(command));
}

fn others(channel: &Channel) -> impl Iterator<Item = Member> + '_ {
    (channel.driver).members(|other| !Arc::ptr_eq(&other.nexus, &channel.nexus))
}

/// The ID of each other nexus that is registered with `device`, with its LUN for that.
fn registrants(channel: &Channel, device: DeviceId) -> Result<KVec<(u64, u64)>> {
    let mut registrants = KVec::new();
    for member in others(channel) {
        for unit in member.session.units_of(device) {
            let registrant = (member.channel.nexus.id, unit.lun);
            if unit.registered && !registrants.contains(&registrant) {
                registrants.push(registrant, GFP_KERNEL)?;
            }
        }
    }
    Ok(registrants)
}

/// Visits the commands of those `registrants` that are registered no more.
fn for_each_preempted(
    channel: &Channel,
    device: DeviceId,
    registrants: &[(u64, u64)],
    visit: impl Fn(Victims<'_>),
) {
    for member in others(channel) {
        for unit in member.session.units_of(device) {
            if !unit.registered && registrants.contains(&(member.channel.nexus.id, unit.lun)) {
                visit(Victims::foreign(&member, unit));
            }
        }
    }
}
