// SPDX-License-Identifier: GPL-2.0

//! A TCMU handler for a disk or a tape in memory.
//!
//! LIO carries bidirectional data only to TCMU, and no packaged handler takes such a command. The
//! tape of scsi_debug keeps only the first bytes of each block.

mod disk;
mod reply;
mod ring;
mod tape;

use anyhow::{bail, Result};

const HELP: &str = "\
Usage: tcmu-handler disk|tape uioN

Serves the TCMU backstore behind /dev/uioN until it is killed.

  disk  has 1 MiB, with READ(10), WRITE(10), XDWRITEREAD(10) and XDWRITEREAD(32). Its
        vendor-specific commands are C0h, which erases it, and C1h and C2h, which write and read.
  tape  has blocks of variable length and file marks.";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.as_slice() {
        [kind, name] if kind == "disk" => {
            let mut disk = disk::Disk::new();
            ring::Ring::open(name)?.serve(|cdb, data, data_in| disk.execute(cdb, data, data_in))
        }
        [kind, name] if kind == "tape" => {
            let mut tape = tape::Tape::default();
            ring::Ring::open(name)?.serve(|cdb, data, _| tape.execute(cdb, data))
        }
        [help] if help == "--help" => {
            println!("{HELP}");
            Ok(())
        }
        _ => bail!(HELP),
    }
}
