// SPDX-License-Identifier: GPL-2.0

//! The commands whose RDMA reads have been issued, until the worker takes them back.
//!
//! Reads complete in the order in which they were issued, so each buffer that the send queue gives
//! back belongs to the oldest command that is still fetching.

use super::{
    accounts::Accounts,
    command_state::CommandEvent,
    platform::{
        Command,
        Platform, //
    }, //
};
use crate::base::ring::Ring;

pub(super) struct Fetches<P: Platform> {
    fetching: Ring<P::Runtime, P::Command>,
    fetched: Ring<P::Runtime, P::Command>,
}

impl<P: Platform> Fetches<P> {
    pub(super) fn new(credits: usize) -> Result<Self, P::Error> {
        Ok(Self {
            fetching: Ring::new(credits)?,
            fetched: Ring::new(credits)?,
        })
    }

    /// Holds `command` until its buffer comes back. Returns it if it has to be discarded instead.
    #[must_use]
    pub(super) fn issued(
        &mut self,
        accounts: &mut Accounts<P>,
        command: P::Command,
    ) -> Option<P::Command> {
        accounts.advance_command(&command, CommandEvent::ReadsIssued);
        let command = self.fetching.push_back(command).err()?;
        accounts.bug(c"more fetches than credits");
        Some(command)
    }

    /// Gives `buffer` back to its command. Returns the command if it has to be discarded.
    #[must_use]
    pub(super) fn completed(
        &mut self,
        accounts: &mut Accounts<P>,
        buffer: P::Buffer,
    ) -> Option<P::Command> {
        let Some(mut command) = self.fetching.pop_front() else {
            accounts.pool_mut().take_back(buffer);
            accounts.bug(c"a read completed for no command");
            return None;
        };
        *command.to_fetch().buffer = Some(buffer);
        accounts.advance_command(&command, CommandEvent::ReadsCompleted);
        if accounts.is_aborted(command.slot()) {
            return Some(command);
        }
        let command = self.fetched.push_back(command).err()?;
        accounts.bug(c"more fetches than credits");
        Some(command)
    }

    pub(super) fn has_fetched(&self) -> bool {
        !self.fetched.is_empty()
    }

    pub(super) fn pop_fetched(&mut self) -> Option<P::Command> {
        self.fetched.pop_front()
    }

    /// Takes a command whose reads will never complete, because the queue pair is gone.
    pub(super) fn pop_unfinished(&mut self) -> Option<P::Command> {
        self.fetching.pop_front()
    }

    /// Passes the aborted commands that wait for the worker to `discard`.
    ///
    /// Those that are still fetching stay, because the device is writing to their buffers.
    pub(super) fn remove_aborted(
        &mut self,
        accounts: &mut Accounts<P>,
        mut discard: impl FnMut(&mut Accounts<P>, P::Command),
    ) {
        self.fetched.filter(|command| {
            if !accounts.is_aborted(command.slot()) {
                return Some(command);
            }
            discard(accounts, command);
            None
        });
    }
}
