// SPDX-License-Identifier: GPL-2.0

//! The target under test, and the steps that many cases share.

use crate::admin::Admin;
use crate::buffer::{compare, fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{self, Accept, Command, Login, Residual};
use crate::options::Options;
use crate::rdma::{Address, Answer, Depth, Device, Link, Service};
use crate::scsi;
use crate::wire::{get, hex, is_zero};
use anyhow::{bail, ensure, Context, Result};
use std::{net::IpAddr, rc::Rc, time::Duration};

/// Long enough for the target to act on something that has reached it.
pub const MOMENT: Duration = Duration::from_millis(400);

/// The IB CM's reason for a rejection that carries the consumer's data.
const CONSUMER_REJECT: i32 = 28;

#[derive(Clone)]
pub struct Target {
    pub device: Rc<Device>,
    pub options: Options,
    pub lun: u8,
    /// The size of each connection's queues.
    pub depth: Depth,
}

impl Target {
    pub fn new(options: Options) -> Result<Self> {
        let address = |address| match address {
            IpAddr::V6(gid) if options.infiniband => Address::Gid(gid),
            _ => Address::Ip(address),
        };
        Ok(Self {
            device: Device::open(options.source.map(address), address(options.address))?,
            depth: Depth::FULL,
            lun: options.lun,
            options,
        })
    }

    // A case runs only if what it needs was given, so these cannot fail.

    pub fn admin(&self) -> &Admin {
        self.options.admin.as_ref().expect("the case needs ADMIN")
    }

    pub fn slow_lun(&self) -> u8 {
        self.options.slow_lun.expect("the case needs SLOW")
    }

    pub fn xor_lun(&self) -> u8 {
        self.options.xor_lun.expect("the case needs XOR")
    }

    /// A login for a single channel.
    pub fn login(&self) -> Login {
        Login::new(self.options.initiator, self.options.target)
    }

    /// A login for one more channel of the same nexus.
    pub fn sibling(&self) -> Login {
        self.login().with_flags(Login::MULTIPLE)
    }

    /// A login for another nexus.
    pub fn stranger(&self) -> Login {
        let initiator = self.options.other_initiator.expect("the case needs OTHER");
        Login::new(initiator, self.options.target)
    }

    /// Lays `login` out for the connection manager in use.
    pub fn encode(&self, login: &Login) -> Vec<u8> {
        match self.options.service {
            Service::Port(_) => login.compact_form(),
            Service::Id(_) => login.standard_form(),
        }
    }

    pub fn offer(&self, data: &[u8], receiving: bool) -> Result<Answer> {
        let service = self.options.service;
        // The kernel puts 0 in the first byte for the IB CM, so another has to be set on the wire.
        if let (Service::Id(_), Some(kind @ 1..)) = (service, data.first()) {
            let admin = self.options.admin.as_ref().context("this needs --admin")?;
            admin.run(&format!("alter-next-login {kind}"))?;
        }
        self.offer_to(service, data, receiving)
    }

    pub fn offer_to(&self, service: Service, data: &[u8], receiving: bool) -> Result<Answer> {
        let patience = self.options.patience;
        Link::connect(&self.device, service, data, receiving, self.depth, patience)
    }

    /// Logs in, short of the IB CM's last message.
    pub fn begin(&self, login: &Login, receiving: bool) -> Result<Channel> {
        match self.offer(&self.encode(login), receiving)? {
            Answer::Accepted(link, data) => {
                let accept = Accept::parse(data, login)?;
                Ok(Channel::new(link, accept, self.options.patience))
            }
            Answer::Rejected { reason, data } => {
                let data = hex(&data[..data.len().min(32)]);
                bail!("the login was refused with CM reason {reason} and {data}")
            }
        }
    }

    /// Logs in and sends nothing.
    pub fn connect(&self, login: &Login) -> Result<Channel> {
        let channel = self.begin(login, true)?;
        channel.link.confirm().map(|()| channel)
    }

    /// Logs in and clears the main LUN's unit attentions.
    pub fn open_with(&self, login: &Login) -> Result<Channel> {
        let mut channel = self.connect(login)?;
        channel.ready(self.lun).map(|()| channel)
    }

    pub fn open(&self) -> Result<Channel> {
        self.open_with(&self.login())
    }

    /// Logs in without posting a receive, and has the target answer one command, whose tag this
    /// returns. Whatever the target sends, reads or writes next waits behind that answer.
    pub fn open_stalled(&self, login: &Login) -> Result<(Channel, u64)> {
        self.open_stalled_after(login, None)
    }

    /// As [`Self::open_stalled`], but `first` runs to its end before the stall.
    pub fn open_stalled_after(
        &self,
        login: &Login,
        first: Option<&Command>,
    ) -> Result<(Channel, u64)> {
        let mut channel = self.begin(login, false)?;
        channel.link.confirm()?;
        if let Some(command) = first {
            channel.link.admit_one()?;
            channel.run(command)?.good()?;
        }
        let plug = channel.submit(&self.command(scsi::test_unit_ready()))?;
        ensure!(channel.link.flush()?, "the command was not delivered");
        channel.quiet(MOMENT)?;
        Ok((channel, plug))
    }

    /// Requires `data` to be refused with an SRP_LOGIN_REJ (6.4) that gives `reason`.
    pub fn refuses_data(&self, data: &[u8], tag: u64, reason: u64) -> Result<()> {
        let Answer::Rejected { reason: cm, data } = self.offer(data, false)? else {
            bail!("the login was accepted");
        };
        ensure!(
            self.device.is_iwarp() || cm == CONSUMER_REJECT,
            "CM reason {cm}"
        );
        ensure!(
            data.len() >= 32
                && data[..4] == [iu::LOGIN_REJ, 0, 0, 0]
                && get(&data, 4, 4) == reason
                && get(&data, 8, 8) == tag
                && is_zero(&data[16..24])
                && get(&data, 24, 2) as u16 & Login::DIRECT != 0
                && is_zero(&data[26..]),
            "wanted SRP_LOGIN_REJ with reason {reason:x}h, got {}",
            hex(&data[..data.len().min(32)])
        );
        Ok(())
    }

    pub fn refuses(&self, login: &Login, reason: u64) -> Result<()> {
        self.refuses_data(&self.encode(login), login.tag, reason)
    }

    /// A command for the main LUN.
    pub fn command(&self, cdb: Vec<u8>) -> Command {
        Command::new(self.lun, cdb)
    }

    pub fn sink(&self, lengths: &[usize]) -> Result<Buffer> {
        Buffer::sink(&self.device, lengths)
    }

    /// A data-out buffer of one segment.
    pub fn source(&self, data: &[u8]) -> Result<Buffer> {
        Buffer::source(&self.device, &[data.len()], data)
    }

    /// Runs a command that returns up to `len` bytes, and returns as many as it says it did.
    pub fn fetch(&self, channel: &mut Channel, command: Command, len: usize) -> Result<Vec<u8>> {
        let buffer = self.sink(&[len])?;
        let response = channel.run(&command.data_in(buffer.direct()))?;
        ensure!(response.succeeded(), "wanted GOOD, got {response}");
        match response.data_in {
            Residual::None => buffer.take(len),
            Residual::Under(missing) if missing <= len => buffer.take(len - missing),
            _ => bail!("an impossible residual in {response}"),
        }
    }

    /// Writes fresh data to the start of `lun` in the plainest way, and returns it.
    pub fn prime(&self, channel: &mut Channel, lun: u8, len: usize) -> Result<Vec<u8>> {
        let data = fresh(len);
        let buffer = self.source(&data)?;
        let command = Command::new(lun, scsi::write(0, len)).data_out(buffer.direct());
        channel.run(&command)?.good().map(|()| data)
    }

    /// Requires `lun` to start with `data`, reading it in the plainest way.
    pub fn stored(&self, channel: &mut Channel, lun: u8, data: &[u8]) -> Result<()> {
        let command = Command::new(lun, scsi::read(0, data.len()));
        compare(
            "the medium",
            &self.fetch(channel, command, data.len())?,
            data,
        )
    }

    /// Requires a write and a read to work, and every credit to be back afterwards.
    pub fn works(&self, channel: &mut Channel) -> Result<()> {
        let data = self.prime(channel, self.lun, 4096)?;
        self.stored(channel, self.lun, &data)?;
        channel.settle(self.lun)
    }

    /// Starts a read of the slow LUN and gives it time to reach the backend.
    pub fn start_slow_read(&self, channel: &mut Channel) -> Result<(u64, Buffer)> {
        let buffer = self.sink(&[scsi::BLOCK])?;
        let read = Command::new(self.slow_lun(), scsi::read(0, scsi::BLOCK));
        let tag = channel.submit(&read.data_in(buffer.direct()))?;
        channel.ready(self.lun).map(|()| (tag, buffer))
    }
}
