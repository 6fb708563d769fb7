// SPDX-License-Identifier: GPL-2.0

//! Sends legal IUs with a few bytes changed, and checks the answer that each one is due.
//!
//! IU number N depends only on the seed and N, so a run can be repeated. Most changes that would
//! end the channel are drawn again, since a login costs as much as a hundred commands.

mod generator;
mod oracle;

use super::{case, Case, WRITE};
use crate::channel::Channel;
use crate::iu::{self, Immediate, Response};
use crate::scsi;
use crate::target::Target;
use crate::wire::{get, hex};
use anyhow::{bail, ensure, Context, Result};
use generator::Generator;
use oracle::Fate;
use std::collections::HashMap;

pub const CASES: &[Case] = &[case("mutate/ius", WRITE, mutate)];

const IMMEDIATE_OFFSET: usize = 80;
const IU_LENGTH: usize = 1200;
const BATCH: usize = 16;

#[derive(Default)]
struct Tally {
    good: u64,
    refused: u64,
    aborted: u64,
    logged_out: u64,
    disconnected: u64,
}

struct Run {
    channel: Channel,
    /// The IUs that await a response, by tag.
    pending: HashMap<u64, Vec<u8>>,
    tally: Tally,
}

fn log_in(t: &Target) -> Result<Channel> {
    let login = t.login().with_iu_length(IU_LENGTH as u32);
    let channel = t.connect(&login.with_immediate(Immediate::Shipped(IMMEDIATE_OFFSET as u16)))?;
    ensure!(channel.accept.immediate, "immediate data was not granted");
    Ok(channel)
}

impl Run {
    fn send(&mut self, iu: &[u8]) -> Result<()> {
        self.pending.insert(get(iu, 8, 8), iu.into());
        self.channel.request(iu)
    }

    fn record(&mut self, iu: Vec<u8>) -> Result<()> {
        let response = Response::parse(iu)?;
        let request = self.pending.remove(&response.tag);
        let request = request.with_context(|| format!("nothing was waiting for {response}"))?;
        let context = || format!("the answer to {}", hex(&request));
        response.well_formed().with_context(context)?;
        let bit = if response.succeeded() {
            iu::SCSOLNT
        } else {
            iu::UCSOLNT
        };
        ensure!(
            response.solicited == (request[1] & bit != 0)
                && (request[0] != iu::TSK_MGMT || response.code.is_some()),
            "{} is {response}",
            context()
        );
        match response.succeeded() {
            true => self.tally.good += 1,
            false => self.tally.refused += 1,
        }
        // What a function aborted is never answered.
        if request[0] == iu::TSK_MGMT && response.succeeded() {
            let before = self.pending.len();
            self.pending
                .retain(|_, task| !oracle::aborts(&request, task));
            self.tally.aborted += (before - self.pending.len()) as u64;
        }
        Ok(())
    }

    /// Waits for every response that is due. Then every credit must be back.
    fn drain(&mut self) -> Result<()> {
        while let Some(waiting) = self.pending.values().next() {
            let context = format!("waiting for the answer to {}", hex(waiting));
            let iu = self.channel.expect(iu::RSP).context(context)?;
            self.record(iu)?;
        }
        let (now, first) = (self.channel.credits, self.channel.accept.credits);
        if now != first {
            // Those of aborted tasks may be waiting for one more response.
            self.channel.probe(0)?;
            ensure!(
                self.channel.credits == first,
                "{now} credits of {first} are left"
            );
        }
        Ok(())
    }

    /// Sends an IU that may end the channel, by itself. Tells whether the channel lives.
    fn gamble(&mut self, iu: &[u8], fate: Fate) -> Result<bool> {
        self.drain()?;
        match fate {
            Fate::Logout(reasons) => {
                self.channel.request(iu)?;
                let logout = self.channel.expect(iu::T_LOGOUT)?;
                let reason = get(&logout, 4, 4);
                ensure!(
                    reasons.contains(&reason),
                    "reason {reason}, not one of {reasons:?}"
                );
                self.channel.closed()?;
                self.tally.logged_out += 1;
                return Ok(false);
            }
            Fate::Close => {
                self.channel.request(iu)?;
                self.channel.closed()?;
            }
            Fate::Answer | Fate::Unknown => {
                self.send(iu)?;
                match self.channel.poll(self.channel.patience)? {
                    Some(answer) if answer[0] != iu::T_LOGOUT => {
                        return self.record(answer).map(|()| true);
                    }
                    None if self.channel.link.is_usable() => bail!("no answer"),
                    _ => self.pending.clear(),
                }
            }
        }
        self.tally.disconnected += 1;
        Ok(false)
    }
}

fn mutate(t: &Target) -> Result<()> {
    let (seed, count) = (t.options.seed, t.options.ius);
    println!("# seed {seed}");
    let mut run = Run {
        channel: log_in(t)?,
        pending: HashMap::new(),
        tally: Tally::default(),
    };
    let generator = Generator::new(t, run.channel.accept.max_request)?;
    for number in 0..count {
        let (iu, fate) = generator.mutant(seed, number);
        let mut step = || {
            if fate == Fate::Answer {
                run.send(&iu)?;
                // A function ends its batch, so that every task that it can abort is older.
                if iu[0] == iu::TSK_MGMT || run.pending.len() == BATCH {
                    run.drain()?;
                }
            } else if !run.gamble(&iu, fate)? {
                run.channel = log_in(t)?;
            }
            anyhow::Ok(())
        };
        step().with_context(|| format!("at IU {number}, {}", hex(&iu)))?;
    }
    run.drain()?;

    let tally = run.tally;
    let parsed = tally.good + tally.refused + tally.aborted;
    println!(
        "# {count} IUs, {parsed} past the parser: {} succeeded, {} failed, {} were aborted",
        tally.good, tally.refused, tally.aborted
    );
    println!(
        "# {} were logged out, and {} ended the channel otherwise",
        tally.logged_out, tally.disconnected
    );
    generator.guards_intact()?;
    // The LUN may be stopped or reserved by now, which INQUIRY does not mind.
    let inquiry = t.command(scsi::inquiry(36));
    t.fetch(&mut run.channel, inquiry, 36).map(drop)
}
