// SPDX-License-Identifier: GPL-2.0

//! Step 3, fetch: a parsed command gets its indirect tables, its buffers and its data-out.
//!
//! For each RDMA read the command leaves the worker, and comes back when that has completed.

use super::{
    worker::NotReady,
    Channel, //
};
use crate::{
    base::Charge,
    engine::{
        Engine,
        Grant,
        Task,
        NO_MEMORY, //
    },
    rdma::Buffer,
    sys::prelude::*, //
};

/// Gets the command the next thing that it lacks. Returns `Ok` if it can now be executed.
#[inline(always)]
pub(super) fn acquire_data(channel: &Channel, task: &mut Task) -> Result<(), NotReady> {
    if let Some(len) = task.next_to_fetch().missing_table() {
        let buffer = get_buffer(channel, task, len)?;
        task.next_to_fetch().attach(buffer);
        return Err(NotReady::NeedsRdmaRead);
    }
    if task.data_out().has_buffer() || task.data_in().has_buffer() {
        // It has been here before, and has had its data-out fetched since.
        return Ok(());
    }
    let (out_len, in_len) = (task.data_out().len(), task.data_in().len());
    // The budget for bounce buffers has no room for a second buffer beside one that fills it.
    if in_len != 0 && (out_len as usize).saturating_add(PAGE_SIZE) > channel.budget.limit() {
        return Err(NO_MEMORY.into());
    }
    // Immediate data needs no buffer if the backend can use it where it is.
    let in_place = task
        .data_out()
        .immediate()
        .map(|(iu, span)| iu.can_lend(span.start));
    let mut data_out = None;
    if out_len != 0 && in_place != Some(true) {
        data_out = Some(get_buffer(channel, task, out_len)?);
    }
    if in_len != 0 {
        let buffer = get_buffer(channel, task, in_len).inspect_err(|_| {
            // If commands held one buffer while they waited for their other, all of them could starve.
            if let Some((buffer, _)) = data_out.take() {
                channel.update(|engine| engine.cancel_grant(Grant::Idle(buffer)));
            }
        })?;
        task.data_in().attach(buffer);
        zero_data_in(task, in_len);
    }
    if let Some(buffer) = data_out {
        task.data_out().attach(buffer);
    }
    match (out_len, in_place) {
        (1.., None) => Err(NotReady::NeedsRdmaRead),
        _ => Ok(()),
    }
}

/// Takes the segments from an indirect table, if one has just been fetched.
pub(super) fn read_table(channel: &Channel, task: &mut Task) -> Result<(), NotReady> {
    if let Some((buffer, result)) = task
        .next_to_fetch()
        .read_table(&channel.nexus.acl.budgets.data)
    {
        channel.update(|engine| engine.table_read(buffer));
        result?;
    }
    Ok(())
}

/// Gets a buffer from the channel's pool, with what it counts for in its backstore's share.
#[inline(always)]
fn get_buffer(
    channel: &Channel,
    task: &Task,
    len: u32,
) -> Result<(Buffer, Option<Charge>), NotReady> {
    match channel.update(|engine| engine.get_buffer(len)) {
        Grant::Idle(buffer) => Ok((buffer, None)),
        grant => allocate(channel, task, grant).or_else(|_| {
            // Idle buffers of other sizes may be what has made memory short.
            while channel.update(Engine::pop_idle_buffer).is_some() {}
            allocate(
                channel,
                task,
                channel.update(|engine| engine.get_buffer(len)),
            )
        }),
    }
}

#[cold]
fn allocate(
    channel: &Channel,
    task: &Task,
    grant: Grant,
) -> Result<(Buffer, Option<Charge>), NotReady> {
    let (len, generation) = match grant {
        Grant::Idle(buffer) => return Ok((buffer, None)),
        Grant::Allocate(len, generation) => (len, generation),
        Grant::OverBudget(generation) => return Err(NotReady::NeedsMemory(generation)),
    };
    let is_alone = || !channel.inspect(|engine| engine.requests().has_running(task.lun()));
    let share = task.backstore().map_or(Ok(None), |backstore| {
        backstore.charge(&channel.budget, len, is_alone)
    });
    let made = share.and_then(|share| Ok((Buffer::new(&channel.ends.device, len)?, share)));
    made.map_err(|_| {
        channel.update(|engine| engine.cancel_grant(grant));
        NotReady::NeedsMemory(generation)
    })
}

/// Clears what an earlier command left in a data-in buffer that the backend may not fill.
#[inline(always)]
fn zero_data_in(task: &mut Task, len: u32) {
    if task.transfer().is_none_or(|transfer| !transfer.blocks) {
        let pages = task
            .data_in()
            .pages_mut()
            .take((len as usize).div_ceil(PAGE_SIZE));
        pages.for_each(|page| page.fill(0));
    }
}
