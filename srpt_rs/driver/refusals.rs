// SPDX-License-Identifier: GPL-2.0

//! The latest refused logins, and the number of each kind, which debugfs lists.

use crate::{
    proto::{
        PortId,
        Refusal, //
    },
    rdma::Peer, //
};
use core::fmt;
use kernel::{
    prelude::*,
    time::{
        Instant,
        Monotonic, //
    }, //
};

const KEPT: usize = 16;
const MS_PER_SECOND: i64 = 1000;

/// A refused login. Identifiers that are not known are zero.
pub(super) struct Refused {
    pub(super) peer: Peer,
    pub(super) initiator: PortId,
    pub(super) port: PortId,
    pub(super) why: Refusal,
}

/// The line for the kernel's log.
impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (peer, port, why) = (self.peer, self.port, self.why);
        write!(f, "refused a login from {peer} to port {port}: {why}")?;
        if why == Refusal::NoAcl {
            write!(f, "; to admit it, create the ACL {}", self.initiator)?;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct Refusals {
    /// These have their times, and the oldest is first.
    latest: KVec<(Instant<Monotonic>, Refused)>,
    counts: [u64; Refusal::KINDS.len()],
}

impl Refusals {
    pub(super) fn add(&mut self, refused: Refused) {
        for (kind, count) in Refusal::KINDS.iter().zip(&mut self.counts) {
            *count = count.wrapping_add((kind.kind() == refused.why.kind()).into());
        }
        if self.latest.len() >= KEPT {
            let _ = self.latest.remove(0);
        }
        // The list is only a convenience, and the refusal may be for want of memory.
        let _ = self
            .latest
            .push((Instant::now(), refused), GFP_KERNEL | __GFP_NOWARN);
    }

    pub(super) fn report_counts(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        core::iter::zip(Refusal::KINDS, &self.counts)
            .try_for_each(|(why, count)| writeln!(out, "reason={} count={count}", why.kind()))
    }

    pub(super) fn report(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (time, refused) in self.latest.iter() {
            let age = time.elapsed().as_millis() / MS_PER_SECOND;
            let (peer, initiator) = (refused.peer, refused.initiator);
            write!(out, "age={age} peer={peer} initiator={initiator}")?;
            writeln!(out, " port={} reason={}", refused.port, refused.why)?;
        }
        Ok(())
    }
}

#[cfg(CONFIG_INFINIBAND_SRPT_RS_KUNIT_TEST)]
#[kernel::macros::kunit_tests(srpt_rs_refusals)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_refusals_are_kept() {
        let mut refusals = Refusals::default();
        for initiator in 0..20 {
            refusals.add(Refused {
                peer: Peer::Gid(0),
                initiator: PortId(initiator),
                port: PortId(0),
                why: Refusal::NoAcl,
            });
        }
        assert!(refusals.latest.iter().map(|(_, r)| r.initiator.0).eq(4..20));
    }
}
