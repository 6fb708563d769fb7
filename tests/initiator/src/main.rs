// SPDX-License-Identifier: GPL-2.0

//! A scripted SRP initiator that checks a target against the standard.

#![deny(unsafe_code)]

mod admin;
mod buffer;
mod cases;
mod channel;
mod iu;
mod options;
mod rdma;
mod scsi;
mod target;
mod timing;
mod wire;

use anyhow::{ensure, Result};
use cases::Case;
use options::{Filter, Request};
use std::{process::ExitCode, time::Instant};
use target::Target;

/// The cases that `filter` admits and that make sense on the target's transport.
fn select(filter: &Filter, target: Option<&Target>) -> Result<Vec<&'static Case>> {
    for pattern in filter.wanted.iter().chain(&filter.skipped) {
        let known = cases::all().any(|case| options::matches(pattern, case.name));
        ensure!(known, "no case is named '{pattern}'; see --list");
    }
    let admitted = cases::all().filter(|case| filter.admits(case.name));
    Ok(admitted
        .filter(|case| target.is_none_or(|target| case.applies_to(target)))
        .collect())
}

/// Prints KTAP, and tells whether no case failed.
fn run(target: &Target, filter: &Filter) -> Result<bool> {
    let mut cases = select(filter, Some(target))?;
    cases.retain(|case| !filter.wanted.is_empty() || !case.is_abusive());
    ensure!(!cases.is_empty(), "no such case applies to this transport");
    println!("KTAP version 1\n1..{}", cases.len());
    let mut passed = true;
    for (number, case) in (1..).zip(cases) {
        let name = case.name;
        if let Some(option) = case.missing_option(&target.options) {
            println!("ok {number} {name} # SKIP needs {option}");
            continue;
        }
        let start = Instant::now();
        let outcome = (case.run)(target);
        let seconds = start.elapsed().as_secs_f32();
        if let Err(error) = &outcome {
            println!("# {error:#}");
            passed = false;
        }
        let verdict = if outcome.is_ok() { "ok" } else { "not ok" };
        println!("{verdict} {number} {name} # {seconds:.1} s");
    }
    Ok(passed)
}

fn obey(request: Request) -> Result<bool> {
    match request {
        Request::Help => print!("{}", options::HELP),
        Request::List(options, filter) => {
            let target = options.map(Target::new).transpose()?;
            let cases = select(&filter, target.as_ref())?;
            let names: Vec<_> = cases.iter().map(|case| case.name).collect();
            println!("{}", names.join("\n"));
        }
        Request::Segments(options, segments, commands) => {
            let mean = timing::segments(&Target::new(options)?, segments, commands)?;
            println!("{}", mean.as_nanos());
        }
        Request::Thousand(options) => {
            for (step, [first, last]) in timing::thousand(&Target::new(options)?)? {
                println!("{step} {} {}", first.as_nanos(), last.as_nanos());
            }
        }
        Request::Hosts(options) => timing::hosts(&Target::new(options)?)?,
        Request::Run(options, filter) => return run(&Target::new(options)?, &filter),
    }
    Ok(true)
}

fn main() -> ExitCode {
    match options::parse().and_then(obey) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("srp-initiator: {error:#}");
            ExitCode::from(2)
        }
    }
}
