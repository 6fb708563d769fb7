// SPDX-License-Identifier: GPL-2.0

//! Commands with both buffers (5.4.2.1, 6.8).
//!
//! XDWRITEREAD stores its data-out, and returns the exclusive or of that and the old blocks.

use super::{case, Case, WRITE, XOR};
use crate::buffer::{fresh, Buffer};
use crate::channel::Channel;
use crate::iu::{Command, Data, Immediate, Residual, Response};
use crate::scsi::{self, BLOCK};
use crate::target::Target;
use anyhow::Result;

pub const CASES: &[Case] = &[
    case("6.8/bidirectional-direct", WRITE | XOR, direct),
    case("6.8/bidirectional-indirect", WRITE | XOR, indirect),
    case("6.8/bidirectional-immediate", WRITE | XOR, immediate),
    case("6.9/bidirectional-underflow", WRITE | XOR, underflow),
    case("6.9/bidirectional-overflow", WRITE | XOR, overflow),
    case("6.8/bidirectional-any-backend", WRITE, any_backend),
];

const LEN: usize = 16 * BLOCK;

/// One XDWRITEREAD of `LEN` bytes on freshly written blocks.
struct Exchange {
    lun: u8,
    old: Vec<u8>,
    new: Vec<u8>,
    source: Buffer,
    sink: Buffer,
}

impl Exchange {
    fn new(t: &Target, channel: &mut Channel, lun: u8, shape: [&[usize]; 2]) -> Result<Self> {
        channel.ready(lun)?;
        let new = fresh(LEN);
        Ok(Self {
            lun,
            old: t.prime(channel, lun, LEN)?,
            source: Buffer::source(&t.device, shape[0], &new)?,
            sink: t.sink(shape[1])?,
            new,
        })
    }

    fn command(&self, data_out: Data, data_in: Data) -> Command {
        let command = Command::new(self.lun, scsi::xdwriteread(0, LEN));
        command.data_out(data_out).data_in(data_in)
    }

    fn run_direct(&self, channel: &mut Channel) -> Result<Response> {
        channel.run(&self.command(self.source.direct(), self.sink.direct()))
    }

    fn was_done(&self, t: &Target, channel: &mut Channel) -> Result<()> {
        let xor = self.old.iter().zip(&self.new).map(|(old, new)| old ^ new);
        self.sink
            .holds(&xor.take(self.sink.size()).collect::<Vec<_>>())?;
        self.source.holds(&self.new)?;
        t.stored(channel, self.lun, &self.new)?;
        channel.settle(self.lun)
    }
}

fn direct(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let exchange = Exchange::new(t, &mut channel, t.xor_lun(), [&[LEN], &[LEN]])?;
    exchange.run_direct(&mut channel)?.good()?;
    exchange.was_done(t, &mut channel)
}

/// With a 32-byte CDB before the descriptors, and neither, one or both tables to fetch.
fn indirect(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    for (out, r#in) in [(3, 4), (3, 1), (0, 4), (0, 0)] {
        let shape: [&[usize]; 2] = [&[5000, 0, 3192], &[1, 4096, 95, 4000]];
        let exchange = Exchange::new(t, &mut channel, t.xor_lun(), shape)?;
        let command = Command {
            cdb: scsi::xdwriteread_32(0, LEN),
            ..exchange.command(exchange.source.indirect(out), exchange.sink.indirect(r#in))
        };
        channel.run(&command)?.good()?;
        exchange.was_done(t, &mut channel)?;
    }
    Ok(())
}

fn immediate(t: &Target) -> Result<()> {
    let login = t.login().with_iu_length(8260);
    let mut channel = t.open_with(&login.with_immediate(Immediate::Shipped(68)))?;
    let exchange = Exchange::new(t, &mut channel, t.xor_lun(), [&[LEN], &[LEN]])?;
    let command = exchange.command(Data::immediate(LEN as u32), exchange.sink.direct());
    channel.run(&command.payload(68, &exchange.new))?.good()?;
    exchange.was_done(t, &mut channel)
}

fn underflow(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let exchange = Exchange::new(t, &mut channel, t.xor_lun(), [&[LEN], &[LEN + 5000]])?;
    let response = exchange.run_direct(&mut channel)?;
    response.good_with(Residual::None, Residual::Under(5000))?;
    exchange.was_done(t, &mut channel)
}

/// With too short a data-in buffer, the command fails or the overflow is reported.
fn overflow(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let exchange = Exchange::new(t, &mut channel, t.xor_lun(), [&[LEN], &[LEN - 700]])?;
    let response = exchange.run_direct(&mut channel)?;
    if response.illegal_request().is_ok() {
        exchange.sink.untouched()?;
        return t.stored(&mut channel, exchange.lun, &exchange.old);
    }
    response.good_with(Residual::None, Residual::Over(700))?;
    exchange.was_done(t, &mut channel)
}

/// A backend that cannot take two buffers gives an error or the right data, and nothing else.
fn any_backend(t: &Target) -> Result<()> {
    let mut channel = t.open()?;
    let exchange = Exchange::new(t, &mut channel, t.lun, [&[LEN], &[LEN]])?;
    let read = Command {
        cdb: scsi::read(0, LEN),
        ..exchange.command(exchange.source.direct(), exchange.sink.direct())
    };
    let response = channel.run(&read)?;
    if response.illegal_request().is_err() {
        response.good_with(Residual::Under(LEN), Residual::None)?;
        return exchange.sink.holds(&exchange.old);
    }
    let response = exchange.run_direct(&mut channel)?;
    if response.succeeded() {
        return exchange.was_done(t, &mut channel);
    }
    response.illegal_request()?;
    response.residuals(Residual::Under(LEN), Residual::Under(LEN))?;
    exchange.sink.untouched()?;
    t.stored(&mut channel, t.lun, &exchange.old)
}
