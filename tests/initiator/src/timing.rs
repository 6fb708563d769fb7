// SPDX-License-Identifier: GPL-2.0

//! Times reads into long segment lists, which the kernel's initiator never sends.

use crate::buffer::Buffer;
use crate::scsi::{self, BLOCK};
use crate::{iu::Data, iu::Segment, target::Target};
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
