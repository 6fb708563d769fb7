// SPDX-License-Identifier: GPL-2.0

//! A logged-in RDMA channel, which keeps count of credits and tags.

use crate::iu::{self, Accept, Command, Response};
use crate::rdma::Link;
use crate::scsi;
use crate::wire::{get, hex, is_zero};
use anyhow::{bail, ensure, Context, Result};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// A tag that no other request of this process has. It fills all eight bytes.
pub fn new_tag() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0x8877_6655_0000_0001);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub struct Channel {
    pub link: Box<Link>,
    pub accept: Accept,
    /// REQUEST LIMIT (5.3).
    pub credits: i64,
    /// How long to wait for something that must happen.
    pub patience: Duration,
}

impl Channel {
    pub fn new(link: Box<Link>, accept: Accept, patience: Duration) -> Self {
        Self {
            link,
            credits: accept.credits,
            accept,
            patience,
        }
    }

    /// Sends an IU that costs a credit, whatever it holds.
    pub fn request(&mut self, iu: &[u8]) -> Result<()> {
        self.credits -= 1;
        self.link.send(iu)
    }

    /// Sends a command and returns its tag.
    pub fn submit(&mut self, command: &Command) -> Result<u64> {
        ensure!(self.credits > 0, "the target has left no credit");
        let tag = new_tag();
        self.request(&command.encode(tag)).map(|()| tag)
    }

    /// Sends a task management request and returns its tag.
    pub fn submit_function(&mut self, lun: u8, function: u8, task: u64) -> Result<u64> {
        let tag = new_tag();
        let iu = iu::task_request(tag, lun, function, task);
        self.request(&iu).map(|()| tag)
    }

    /// Returns the next IU, unless `patience` or the connection ends first.
    pub fn poll(&mut self, patience: Duration) -> Result<Option<Vec<u8>>> {
        let Some(iu) = self.link.receive(patience)? else {
            return Ok(None);
        };
        let allowed = 16..=self.accept.max_response;
        ensure!(
            allowed.contains(&iu.len()),
            "outside {allowed:?}: {}",
            hex(&iu)
        );
        if matches!(iu[0], iu::RSP | iu::CRED_REQ | iu::AER_REQ) {
            self.credits += i64::from(get(&iu, 4, 4) as i32);
        }
        Ok(Some(iu))
    }

    /// Requires the next IU to be of type `kind`.
    pub fn expect(&mut self, kind: u8) -> Result<Vec<u8>> {
        let iu = self.poll(self.patience)?;
        let state = self.link.state();
        let iu =
            iu.with_context(|| format!("wanted an IU of type {kind:02x}h, got none: {state}"))?;
        ensure!(
            iu[0] == kind,
            "wanted an IU of type {kind:02x}h, got {}",
            hex(&iu)
        );
        Ok(iu)
    }

    pub fn next_response(&mut self) -> Result<Response> {
        Response::parse(self.expect(iu::RSP)?)
    }

    /// Requires the next IU to be the response to `tag`. So an aborted task that answers is caught.
    pub fn response(&mut self, tag: u64) -> Result<Response> {
        let response = self.next_response()?;
        ensure!(response.tag == tag, "wanted tag {tag:x}, got {response}");
        Ok(response)
    }

    /// Requires one response to each of `tags` in any order, and returns them in that of `tags`.
    pub fn responses(&mut self, tags: &[u64]) -> Result<Vec<Response>> {
        let mut slots: Vec<Option<Response>> = tags.iter().map(|_| None).collect();
        for _ in tags {
            let response = self.next_response()?;
            match tags.iter().position(|&tag| tag == response.tag) {
                Some(index) if slots[index].is_none() => slots[index] = Some(response),
                _ => bail!("nothing was waiting for {response}"),
            }
        }
        Ok(slots.into_iter().flatten().collect())
    }

    pub fn run(&mut self, command: &Command) -> Result<Response> {
        let tag = self.submit(command)?;
        self.response(tag)
    }

    pub fn run_function(&mut self, lun: u8, function: u8, task: u64) -> Result<Response> {
        let tag = self.submit_function(lun, function, task)?;
        self.response(tag)
    }

    /// Runs TEST UNIT READY.
    pub fn probe(&mut self, lun: u8) -> Result<Response> {
        self.run(&Command::new(lun, scsi::test_unit_ready()))
    }

    /// Clears the unit attentions of `lun`, and requires it to be ready.
    pub fn ready(&mut self, lun: u8) -> Result<()> {
        for _ in 0..8 {
            let response = self.probe(lun)?;
            if response.check_condition(scsi::UNIT_ATTENTION).is_err() {
                return response.good();
            }
        }
        bail!("LUN {lun} reports unit attentions without end")
    }

    /// Requires that, with nothing outstanding, one more response leaves every credit with us.
    pub fn settle(&mut self, lun: u8) -> Result<()> {
        self.ready(lun)?;
        let (now, first) = (self.credits, self.accept.credits);
        ensure!(
            now == first,
            "the channel began with {first} credits and has {now}"
        );
        Ok(())
    }

    /// Requires that nothing arrives for `time`, and that the channel stays up.
    pub fn quiet(&mut self, time: Duration) -> Result<()> {
        if let Some(iu) = self.poll(time)? {
            bail!("wanted silence, got {}", hex(&iu));
        }
        ensure!(
            self.link.is_usable(),
            "the channel ended: {}",
            self.link.state()
        );
        Ok(())
    }

    /// Requires the target to disconnect with no further IU.
    pub fn closed(&mut self) -> Result<()> {
        let closed = self.link.disconnected(self.patience)?;
        if let Some(iu) = self.poll(Duration::ZERO)? {
            bail!("wanted only a disconnection, got {}", hex(&iu));
        }
        ensure!(
            closed,
            "the target did not disconnect: {}",
            self.link.state()
        );
        Ok(())
    }

    /// Requires an SRP_T_LOGOUT with `reason` and then a disconnection. Returns the IU.
    pub fn logged_out(&mut self, reason: u64) -> Result<Vec<u8>> {
        let iu = self.expect(iu::T_LOGOUT)?;
        ensure!(
            iu.len() == 16 && is_zero(&[iu[1] & !1, iu[2], iu[3]]) && get(&iu, 4, 4) == reason,
            "wanted SRP_T_LOGOUT with reason {reason}, got {}",
            hex(&iu)
        );
        self.closed().map(|()| iu)
    }
}
