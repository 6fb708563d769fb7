// SPDX-License-Identifier: GPL-2.0

//! A TCMU handler for a small disk in memory that has XDWRITEREAD.
//!
//! LIO carries bidirectional data only to TCMU, and no packaged handler takes such a command.

mod disk;
mod ring;

use anyhow::{bail, Result};

const HELP: &str = "\
Usage: tcmu-xor uioN

Serves the TCMU backstore behind /dev/uioN until it is killed, as a disk of 1 MiB in memory that
has TEST UNIT READY, READ(10), WRITE(10), XDWRITEREAD(10) and XDWRITEREAD(32).";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut ring = match arguments.as_slice() {
        [name] if name.starts_with("uio") => ring::Ring::open(name)?,
        [help] if help == "--help" => {
            println!("{HELP}");
            return Ok(());
        }
        _ => bail!(HELP),
    };
    let mut disk = disk::Disk::new();
    loop {
        ring.serve(|cdb, data, data_in| disk.execute(cdb, data, data_in))?;
    }
}
