// SPDX-License-Identifier: GPL-2.0

//! Tells whether the cases before it have left the target able to serve. It runs last.

use super::{attributes::ordered_runs, case, Case, OTHER, SLOW, WRITE};
use crate::target::Target;
use anyhow::Result;

pub const CASES: &[Case] = &[case("still-serves", WRITE | SLOW | OTHER, still_serves)];

fn still_serves(t: &Target) -> Result<()> {
    for login in [t.login(), t.stranger()] {
        let mut channel = t.open_with(&login)?;
        t.works(&mut channel)?;
        for lun in [t.lun, t.slow_lun()] {
            channel.ready(lun)?;
            ordered_runs(&mut channel, lun)?;
        }
    }
    Ok(())
}
