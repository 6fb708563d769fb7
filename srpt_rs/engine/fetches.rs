// SPDX-License-Identifier: GPL-2.0

//! The commands whose RDMA reads have been issued, until the worker takes them back.
//!
//! Reads complete in the order in which they were issued, so each buffer that the send queue gives
//! back belongs to the oldest command that is still fetching.

use super::{
    Command,
    CommandEvent,
    TaskSet, //
};
use crate::{
    base::Ring,
    rdma::Buffer,
    sys::prelude::*, //
};

pub(super) struct Fetches {
    fetching: Ring<Command>,
    fetched: Ring<Command>,
}

impl Fetches {
    pub(super) fn new(credits: usize) -> Result<Self> {
        Ok(Self {
            fetching: Ring::new(credits)?,
            fetched: Ring::new(credits)?,
        })
    }

    /// Holds `command` until its buffer comes back. Returns it if it has to be discarded instead.
    #[must_use]
    pub(super) fn issued(&mut self, tasks: &mut TaskSet, command: Command) -> Option<Command> {
        tasks.advance(command.slot(), CommandEvent::ReadsIssued);
        let command = self.fetching.push_back(command).err()?;
        tasks.bug(c"more fetches than credits");
        Some(command)
    }

    /// Gives `buffer` back to its command. Returns the command if it has to be discarded.
    #[must_use]
    pub(super) fn completed(&mut self, tasks: &mut TaskSet, buffer: Buffer) -> Option<Command> {
        let Some(mut command) = self.fetching.pop_front() else {
            tasks.pool.put(buffer);
            tasks.bug(c"a read completed for no command");
            return None;
        };
        command.next_to_fetch().restore(buffer);
        tasks.advance(command.slot(), CommandEvent::ReadsCompleted);
        if tasks.is_aborted(command.slot()) {
            return Some(command);
        }
        let command = self.fetched.push_back(command).err()?;
        tasks.bug(c"more fetches than credits");
        Some(command)
    }

    pub(super) fn has_fetched(&self) -> bool {
        !self.fetched.is_empty()
    }

    pub(super) fn pop_fetched(&mut self) -> Option<Command> {
        self.fetched.pop_front()
    }

    /// Takes a command whose reads will never complete, because the queue pair is gone.
    pub(super) fn pop_unfinished(&mut self) -> Option<Command> {
        self.fetching.pop_front()
    }

    /// Passes the aborted commands that wait for the worker to `discard`.
    ///
    /// Those that are still fetching stay, because the device is writing to their buffers.
    pub(super) fn remove_aborted(
        &mut self,
        tasks: &mut TaskSet,
        mut discard: impl FnMut(&mut TaskSet, Command),
    ) {
        self.fetched.filter(|command| {
            if !tasks.is_aborted(command.slot()) {
                return Some(command);
            }
            discard(tasks, command);
            None
        });
    }
}
