// SPDX-License-Identifier: GPL-2.0

//! A channel's line in debugfs.

use super::Channel;
use crate::{
    driver::group::Path, //
    proto::name::Escaped,
};
use core::fmt;

/// Changed only where the channel's lock is held anyway.
#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    pub(super) commands: u64,
    pub(super) read: u64,
    pub(super) written: u64,
    pub(super) errors: u64,
    pub(super) aborts: u64,
    pub(super) tables: u64,
    pub(super) queue_waits: u64,
}

impl Channel {
    pub(in crate::driver) fn report(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shared = self.shared_receives().is_some();
        let state = self.state.lock();
        let phase = match (state.closed, state.watch.established) {
            (Some(_), _) => "closing",
            (None, true) => "live",
            (None, false) => "connecting",
        };
        let terms = &self.rules.terms;
        let figures: [(&str, u64); 15] = [
            ("credits", state.ledger.granted().into()),
            ("outstanding", state.ledger.outstanding().into()),
            ("request_size", terms.request_len.into()),
            ("response_size", terms.response_len.into()),
            (
                "immediate_offset",
                terms.immediate.offset().unwrap_or(0).into(),
            ),
            (
                "sq_size",
                state.queue.as_ref().map_or(0, |queue| queue.depth()).into(),
            ),
            ("srq", shared.into()),
            ("buffer_bytes", state.pool.bytes() as u64),
            ("commands", state.counters.commands),
            ("read_bytes", state.counters.read),
            ("written_bytes", state.counters.written),
            ("errors", state.counters.errors),
            ("aborts", state.counters.aborts),
            ("tables", state.counters.tables),
            ("queue_waits", state.counters.queue_waits),
        ];
        drop(state);

        let nexus = &self.nexus;
        write!(
            out,
            "id={} state={phase} peer={} initiator={}",
            self.id, self.peer, nexus.initiator
        )?;
        write!(
            out,
            " device={}/{} group={}",
            *self.adapter,
            self.port,
            Path(&nexus.group)
        )?;
        write!(out, " acl={}", Escaped(nexus.acl.as_bytes()))?;
        figures
            .iter()
            .try_for_each(|(name, value)| write!(out, " {name}={value}"))?;
        writeln!(out)
    }
}
