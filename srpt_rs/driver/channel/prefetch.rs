// SPDX-License-Identifier: GPL-2.0

//! Starts the RDMA read of an ordinary write as it arrives, so that it needs the worker only once.
//!
//! Nothing here can allocate or ask the core about the CDB. So it takes only writes that an earlier
//! one has left everything ready for, and whose buffer is as long as their blocks are likely to be.

use super::{
    outbox::Job,
    state::{
        Arrival,
        State, //
    }, //
};
use crate::{
    driver::task::Command, //
    proto::{
        request::Attribute,
        scsi, //
    },
    rdma::Buffer,
};

impl State {
    /// Has the data of `arrival` fetched, or gives `arrival` back for the worker to start.
    pub(super) fn prefetch(&mut self, arrival: Arrival) -> Option<Arrival> {
        let Some((mut command, buffer, cdb)) = self.equip(&arrival) else {
            return Some(arrival);
        };
        let request = arrival.command;
        drop(arrival.iu);
        self.ledger.start(&arrival.ticket);
        command.begin(arrival.ticket, &request);
        command.data_out.len = command.data_out.offered;
        command.data_out.buffer = Some(buffer);
        command.has_buffers = true;
        command.unparsed = Some((request.lun, cdb));
        self.enqueue(Job::Fetch(command));
        None
    }

    /// A spare command with the segments of `arrival`, a buffer for its data, and its CDB.
    fn equip(&mut self, arrival: &Arrival) -> Option<(Command, Buffer, [u8; 16])> {
        let (request, iu) = (&arrival.command, arrival.iu.bytes());
        if !request.data_out.is_listed()
            || request.data_in.len() != 0
            || request.attribute != Attribute::Simple
            || !self.arrivals.is_empty()
            || !self.is_open_to(Attribute::Simple)
        {
            return None;
        }
        let (cdb, len) = (*request.cdb.of(iu).first_chunk()?, request.data_out.len());
        let command = self.spare.last_mut()?;
        if scsi::blocks_written(&cdb)?.checked_mul(command.block_len?.get()) != Some(len) {
            return None;
        }
        let listed = command.data_out.describe_in_place(&request.data_out, iu);
        let Some(buffer) = listed.then(|| self.pool.lend_kept(len)).flatten() else {
            command.data_out.segments.clear();
            return None;
        };
        Some((self.spare.pop()?, buffer, cdb))
    }
}
