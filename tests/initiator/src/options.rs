// SPDX-License-Identifier: GPL-2.0

//! The command line.

use crate::{admin::Admin, rdma::Service};
use anyhow::{bail, ensure, Context, Result};
use lexopt::prelude::*;
use std::{net::IpAddr, time::Duration};

pub const HELP: &str = "\
Usage: srp-initiator --address IP (--port N | --service-id HEX)
                     --target ID --initiator ID [OPTION...] [CASE...]
       srp-initiator --list [CASE...]
       srp-initiator TARGET-OPTION... segments [--segments N] [--commands N]
       srp-initiator TARGET-OPTION... thousand
       srp-initiator TARGET-OPTION... hosts

Checks an SRP target against the standard, and prints KTAP. A CASE is a name, or the start of
names followed by '*'. With none, the cases that are named for a clause or a proposal run. Cases
named hostile/ and mutate/ abuse the target, and run only when they are named.

The target:
  --address IP          its address, on RoCE, iWARP or IP over InfiniBand
  --infiniband          --address and --source are the GIDs of InfiniBand ports
  --port N              log in through the RDMA CM, at this port
  --service-id HEX      try the device management agent, which on RoCE needs an IPv6 address,
                        and with --infiniband log in through the IB CM
  --target ID           its port identifier, as 32 hexadecimal digits
  --initiator ID        a port identifier that it admits; other users of it are logged out
  --source IP           the local address
  --lun N               a LUN of at least 64 MiB in 512-byte blocks (default 0)

What some cases need. They are skipped without it:
  --destroy-data        allow writes, resets and reservations on every LUN named here
  --other-initiator ID  a second port identifier, admitted to the same LUNs
  --other-source IP     a second local address, when each is admitted by an ACL for its address
  --slow-lun N          a LUN whose reads and writes take about 2 seconds
  --xor-lun N           a LUN that has XDWRITEREAD, such as one served by tcmu-handler
  --admin PROGRAM       does an administrator's work; see tests/selftests/lib/admin

Running:
  --list                print the names of the cases; with a target, those for its transport
  --skip CASE           leave these out
  --timeout SECONDS     how long to wait for what must happen (default 20)
  --rounds N            how often the hostile cases repeat themselves (default 100)
  --ius N               how many IUs mutate/ius sends (default 3000)
  --seed N              what decides the mutations (default 1)

'segments' checks nothing but the status. It reads into N scattered blocks through an indirect
table (default 256), so many times (default 100), and prints the mean nanoseconds per command.
'thousand' logs 1000 channels in as the identifiers 1 to 4. For a login, a read and a close it
prints the mean nanoseconds among the first hundred channels, and among the last.
'hosts' logs a host in for each line of its input, which is an identifier in decimal. It prints
the nanoseconds of each login, and keeps all channels until the input ends.

The exit status is 0 if no case failed, 1 if one did, and 2 if none could be run.
";

#[derive(Clone)]
pub struct Options {
    pub address: IpAddr,
    pub infiniband: bool,
    pub source: Option<IpAddr>,
    pub other_source: Option<IpAddr>,
    pub service: Service,
    pub target: u128,
    pub initiator: u128,
    pub other_initiator: Option<u128>,
    pub lun: u8,
    pub slow_lun: Option<u8>,
    pub xor_lun: Option<u8>,
    pub destroy_data: bool,
    pub admin: Option<Admin>,
    pub patience: Duration,
    pub rounds: usize,
    pub ius: u64,
    pub seed: u64,
}

/// Which cases to run.
#[derive(Default)]
pub struct Filter {
    pub wanted: Vec<String>,
    pub skipped: Vec<String>,
}

pub enum Request {
    Help,
    List(Option<Options>, Filter),
    Run(Options, Filter),
    /// With the numbers of segments and of commands.
    Segments(Options, u16, u32),
    Thousand(Options),
    Hosts(Options),
}

pub fn matches(pattern: &str, name: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(start) => name.starts_with(start),
        None => name == pattern,
    }
}

impl Filter {
    pub fn admits(&self, name: &str) -> bool {
        let any = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, name));
        (self.wanted.is_empty() || any(&self.wanted)) && !any(&self.skipped)
    }
}

fn digits(text: &str) -> &str {
    text.strip_prefix("0x").unwrap_or(text)
}

fn identifier(text: &str) -> Result<u128> {
    ensure!(digits(text).len() == 32, "wanted 32 hexadecimal digits");
    Ok(u128::from_str_radix(digits(text), 16)?)
}

pub fn parse() -> Result<Request> {
    let (mut address, mut source, mut other_source, mut service) = (None, None, None, None);
    let (mut target, mut initiator, mut other_initiator) = (None, None, None);
    let (mut lun, mut slow_lun, mut xor_lun, mut admin) = (0, None, None, None);
    let (mut seconds, mut rounds, mut ius, mut seed) = (20u16, 100, 3000, 1);
    let (mut destroy_data, mut list, mut filter) = (false, false, Filter::default());
    let (mut segments, mut commands, mut infiniband) = (256, 100, false);

    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Short('h') | Long("help") => return Ok(Request::Help),
            Long("address") => address = Some(parser.value()?.parse()?),
            Long("infiniband") => infiniband = true,
            Long("source") => source = Some(parser.value()?.parse()?),
            Long("other-source") => other_source = Some(parser.value()?.parse()?),
            Long("port") => service = Some(Service::Port(parser.value()?.parse()?)),
            Long("service-id") => {
                let id = parser
                    .value()?
                    .parse_with(|id| u64::from_str_radix(digits(id), 16))?;
                service = Some(Service::Id(id));
            }
            Long("target") => target = Some(parser.value()?.parse_with(identifier)?),
            Long("initiator") => initiator = Some(parser.value()?.parse_with(identifier)?),
            Long("other-initiator") => {
                other_initiator = Some(parser.value()?.parse_with(identifier)?)
            }
            Long("lun") => lun = parser.value()?.parse()?,
            Long("slow-lun") => slow_lun = Some(parser.value()?.parse()?),
            Long("xor-lun") => xor_lun = Some(parser.value()?.parse()?),
            Long("destroy-data") => destroy_data = true,
            Long("admin") => admin = Some(parser.value()?.string()?),
            Long("list") => list = true,
            Long("skip") => filter.skipped.push(parser.value()?.string()?),
            Long("timeout") => seconds = parser.value()?.parse()?,
            Long("rounds") => rounds = parser.value()?.parse()?,
            Long("ius") => ius = parser.value()?.parse()?,
            Long("seed") => seed = parser.value()?.parse()?,
            Long("segments") => segments = parser.value()?.parse()?,
            Long("commands") => commands = parser.value()?.parse()?,
            Value(case) => filter.wanted.push(case.string()?),
            _ => bail!("{}", argument.unexpected()),
        }
    }
    if list && address.is_none() {
        return Ok(Request::List(None, filter));
    }
    ensure!(
        seconds > 0 && rounds > 0 && ius > 0 && segments > 0 && commands > 0,
        "times and counts must be positive"
    );
    let options = Options {
        address: address.context("--address is missing")?,
        infiniband,
        source,
        other_source,
        service: service.context("--port or --service-id is missing")?,
        target: target.context("--target is missing")?,
        initiator: initiator.context("--initiator is missing")?,
        other_initiator,
        lun,
        slow_lun,
        xor_lun,
        destroy_data,
        admin: admin.map(|program| Admin { program }),
        patience: Duration::from_secs(seconds.into()),
        rounds,
        ius,
        seed,
    };
    Ok(match list {
        true => Request::List(Some(options), filter),
        false if filter.wanted == ["segments"] => Request::Segments(options, segments, commands),
        false if filter.wanted == ["thousand"] => Request::Thousand(options),
        false if filter.wanted == ["hosts"] => Request::Hosts(options),
        false => Request::Run(options, filter),
    })
}
