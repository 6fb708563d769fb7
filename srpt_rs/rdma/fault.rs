// SPDX-License-Identifier: GPL-2.0

//! Lets tests make calls fail and devices look smaller. Only with `CONFIG_FAULT_INJECTION`.

pub(super) use imp::*;

#[cfg(CONFIG_FAULT_INJECTION)]
mod imp {
    use super::super::device::Limits;
    use crate::sys::param::{
        param,
        Kind,
        Param, //
    };
    use kernel::{
        prelude::*,
        sync::atomic::Relaxed, //
    };

    const ANY: Kind = Kind::Number(0..=u32::MAX);

    param!(
        FAIL,
        "test_fail_verb",
        0o644,
        ANY,
        0,
        "Fail the Nth call to the IB core from now"
    );
    param!(
        SGES,
        "test_max_sge",
        0o644,
        ANY,
        0,
        "Use at most N SGEs in a work request"
    );
    param!(
        DEPTH,
        "test_max_qp_wr",
        0o644,
        ANY,
        0,
        "Use at most N entries in a send queue"
    );
    param!(
        READS,
        "test_max_reads",
        0o644,
        ANY,
        0,
        "Have at most N RDMA reads outstanding"
    );
    param!(
        RUN,
        "test_max_sge_len",
        0o644,
        ANY,
        0,
        "Put at most N bytes in an SGE"
    );

    /// Goes before each call to the IB core that can fail.
    pub(in crate::rdma) fn point() -> Result {
        let mut left = FAIL.atomic().load(Relaxed);
        while let Some(next) = left.checked_sub(1) {
            match FAIL.atomic().cmpxchg(left, next, Relaxed) {
                Ok(1) => return Err(EIO),
                Ok(_) => break,
                Err(now) => left = now,
            }
        }
        Ok(())
    }

    pub(in crate::rdma) fn lower(limits: &mut Limits) {
        let lower = |limit: &mut u32, to: &Param| {
            if to.get() != 0 {
                *limit = to.get().min(*limit);
            }
        };
        lower(&mut limits.write_sges, &SGES);
        lower(&mut limits.read_sges, &SGES);
        lower(&mut limits.region_runs, &SGES);
        lower(&mut limits.send_depth, &DEPTH);
        lower(&mut limits.reads, &READS);
        lower(&mut limits.sge_len, &RUN);
    }
}

#[cfg(not(CONFIG_FAULT_INJECTION))]
mod imp {
    pub(in crate::rdma) fn point() -> kernel::error::Result {
        Ok(())
    }

    pub(in crate::rdma) fn lower(_: &mut super::super::device::Limits) {}
}
