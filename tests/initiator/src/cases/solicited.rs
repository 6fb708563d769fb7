// SPDX-License-Identifier: GPL-2.0

//! Solicited notification: the SOLNT bit, and the event that goes with it (4.3, 6.6, 6.9).

use super::{case, Case, ANY};
use crate::channel::{new_tag, Channel};
use crate::iu::{self, function, logout, Command, Login, SCSOLNT, UCSOLNT};
use crate::scsi;
use crate::target::{Target, MOMENT};
use anyhow::{ensure, Context, Result};
use std::time::Duration;

pub const CASES: &[Case] = &[
    case("6.9/solicited-command", ANY, commands),
    case("6.9/solicited-function", ANY, functions),
    case("6.6/solicited-logout", ANY, logouts),
];

/// How long after a message its completion event may come.
const LAG: Duration = Duration::from_millis(100);

/// Makes `channel` raise a completion event at a solicited message only.
pub fn watch(t: &Target, channel: &mut Channel) -> Result<()> {
    ensure!(channel.accept.solicited, "SOLNTSUP is not set");
    channel.link.watch_solicited()?;
    // An earlier request for any event stands until a completion uses it up.
    channel.ready(t.lun)?;
    std::thread::sleep(LAG);
    channel.link.watch_solicited()
}

/// Requires both the SOLNT bit of `iu` and the manner of its sending to be as `wanted`.
pub fn was_solicited(channel: &mut Channel, iu: &[u8], wanted: bool) -> Result<()> {
    let bit = iu[1] & 1 != 0;
    ensure!(bit == wanted, "SOLNT is {bit}, not {wanted}");
    let patience = if wanted { 4 * MOMENT } else { LAG };
    let event = channel.link.was_solicited(patience)?;
    ensure!(
        event == wanted,
        "the solicited event is {event}, not {wanted}"
    );
    channel.link.watch_solicited()
}

/// Sends a request that succeeds and one that fails, under each combination of the two bits.
fn each_combination(t: &Target, build: impl Fn(bool, u8, u64) -> Vec<u8>) -> Result<()> {
    let mut channel = t.open()?;
    watch(t, &mut channel)?;
    for bits in [0, SCSOLNT, UCSOLNT, SCSOLNT | UCSOLNT] {
        for (succeeds, bit) in [(true, SCSOLNT), (false, UCSOLNT)] {
            let tag = new_tag();
            channel.request(&build(succeeds, bits, tag))?;
            let response = channel.response(tag)?;
            ensure!(response.succeeded() == succeeds, "got {response}");
            was_solicited(&mut channel, &response.bytes, bits & bit != 0)
                .with_context(|| format!("asking with {bits:#x}, in {response}"))?;
        }
    }
    Ok(())
}

fn commands(t: &Target) -> Result<()> {
    each_combination(t, |succeeds, solicit, tag| {
        let cdb = if succeeds {
            scsi::test_unit_ready()
        } else {
            scsi::unknown()
        };
        Command {
            solicit,
            ..t.command(cdb)
        }
        .encode(tag)
    })
}

fn functions(t: &Target) -> Result<()> {
    each_combination(t, |succeeds, bits, tag| {
        let function = if succeeds { function::ABORT_TASK } else { 0x7f };
        let mut iu = iu::task_request(tag, t.lun, function, new_tag());
        iu[1] = bits;
        iu
    })
}

fn logouts(t: &Target) -> Result<()> {
    for (flags, wanted) in [
        (Login::LOSOLNT, true),
        (Login::CRSOLNT | Login::AESOLNT, false),
    ] {
        let mut channel = t.open_with(&t.login().with_flags(flags))?;
        watch(t, &mut channel)?;
        channel.request(&iu::blank(0x7f, new_tag(), 64))?;
        // Flushed receives raise the event too, so look before agreeing to disconnect. iWARP
        // flushes them unasked, which leaves only the bit to check.
        let event = channel.link.was_solicited(4 * MOMENT)?;
        let bit = channel.logged_out(logout::BAD_TYPE)?[1] == 1;
        ensure!(bit == wanted, "SOLNT is {bit}, not {wanted}");
        ensure!(
            event == wanted || t.device.is_iwarp(),
            "the solicited event is {event}, not {wanted}"
        );
    }
    Ok(())
}
