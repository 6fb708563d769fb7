// SPDX-License-Identifier: GPL-2.0

//! Times what the kernel's initiator cannot do: long segment lists, and a thousand channels.

use crate::buffer::Buffer;
use crate::scsi::{self, BLOCK};
use crate::{iu::Data, iu::Login, iu::Segment, rdma::Depth, target::Target};
use anyhow::Result;
use std::time::{Duration, Instant};

/// Issues `commands` reads, one at a time, each into `segments` scattered blocks through a table
/// that the target has to fetch. Returns the mean time of one.
pub fn segments(t: &Target, segments: u16, commands: u32) -> Result<Duration> {
    let (count, mut channel) = (usize::from(segments), t.open()?);
    // The extra entry, which the table leaves out, gives even one segment a table.
    let buffer = Buffer::sink(&t.device, &[vec![BLOCK; count], vec![0]].concat())?;
    let table = Segment {
        len: 16 * u32::from(segments),
        ..buffer.table()
    };
    let read = t.command(scsi::read(0, buffer.size()));
    let read = read.data_in(Data::indirect(table, buffer.size() as u32, &[]));
    channel.run(&read)?.good()?;
    let start = Instant::now();
    (0..commands).try_for_each(|_| channel.run(&read)?.good())?;
    Ok(start.elapsed() / commands)
}

/// Logs 1000 channels in, 250 for each of the identifiers 1 to 4, has each read, and closes them.
///
/// Returns the mean time of each of those steps among the first hundred and among the last.
pub fn thousand(t: &Target) -> Result<[(&'static str, [Duration; 2]); 3]> {
    fn timed(mut step: impl FnMut(usize) -> Result<()>) -> Result<[Duration; 2]> {
        let mut times = Vec::new();
        for first in (0..1000).step_by(100) {
            let start = Instant::now();
            (first..first + 100).try_for_each(&mut step)?;
            times.push(start.elapsed() / 100);
        }
        Ok([times[0], times[9]])
    }

    let t = &Target {
        depth: Depth::LEAST,
        ..t.clone()
    };
    let mut all = Vec::new();
    let logins = timed(|n| {
        let login = Login::new(n as u128 / 250 + 1, t.options.target);
        all.push(t.connect(&login.with_flags(Login::MULTIPLE))?);
        Ok(())
    })?;
    all.iter_mut()
        .try_for_each(|channel| channel.settle(t.lun))?;
    let buffer = Buffer::sink(&t.device, &[BLOCK])?;
    let read = || {
        t.command(scsi::read(0, BLOCK))
            .data_in(Data::direct(buffer.segments[0]))
    };
    let reads = timed(|n| all[n].run(&read())?.good())?;
    let [fullest, emptiest] = timed(|_| {
        all.pop();
        Ok(())
    })?;
    Ok([
        ("login", logins),
        ("read", reads),
        ("close", [emptiest, fullest]),
    ])
}

/// Logs in as each identifier that the input names, and prints how long that took.
pub fn hosts(t: &Target) -> Result<()> {
    let t = &Target {
        depth: Depth::LEAST,
        ..t.clone()
    };
    let mut all = Vec::new();
    for line in std::io::stdin().lines() {
        let login = Login::new(line?.parse()?, t.options.target);
        let start = Instant::now();
        all.push(t.connect(&login)?);
        println!("{}", start.elapsed().as_nanos());
    }
    Ok(())
}
