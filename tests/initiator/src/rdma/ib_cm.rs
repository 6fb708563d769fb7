// SPDX-License-Identifier: GPL-2.0

//! The active side of the IB CM over RoCE, through the module in `tests/cm_relay`.

use super::{device::Path, queue::Queue, Device, Event, READ_DEPTH};
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};

const RELAY: &str = "/dev/srp_cm_relay";
const FIRST_PSN: u32 = 0x12_3456;

// `enum relay_kind`.
const REQ: u32 = 0;
const REP: u32 = 1;
const RTU: u32 = 2;
const REJ: u32 = 3;
const DREQ: u32 = 4;
const DREP: u32 = 5;

// `struct relay_message`: the indexes of its leading words, then the offsets of the rest.
const KIND: usize = 0;
const QPN: usize = 5;
const PSN: usize = 6;
const REASON: usize = 8;
const LENGTH: usize = 9;
const DATA: usize = 64;
const SIZE: usize = 264;

pub(super) struct IbCm {
    relay: File,
    path: Path,
    peer_disconnected: bool,
}

impl IbCm {
    pub fn connect(device: &Device, queue: &Queue, service_id: u64, data: &[u8]) -> Result<Self> {
        let cm = Self {
            relay: File::options()
                .read(true)
                .write(true)
                .open(RELAY)
                .context(RELAY)?,
            path: device.path()?,
            peer_disconnected: false,
        };
        let source = &cm.path.source;
        let words = [
            REQ,
            source.ndev_ifindex,
            source.port_num,
            source.gid_index,
            cm.path.mtu,
            queue.number(),
            FIRST_PSN,
            READ_DEPTH.into(),
            0,
            data.len() as u32,
        ];
        let mut message = words.map(u32::to_ne_bytes).concat();
        message.extend(service_id.to_ne_bytes());
        message.extend(cm.path.destination);
        message.extend(data);
        cm.send(message)?;
        Ok(cm)
    }

    fn send(&self, mut message: Vec<u8>) -> Result<()> {
        message.resize(SIZE, 0);
        (&self.relay)
            .write_all(&message)
            .context("sending to the CM")
    }

    fn signal(&self, kind: u32) -> Result<()> {
        self.send(kind.to_ne_bytes().into())
    }

    pub fn file(&self) -> RawFd {
        self.relay.as_raw_fd()
    }

    pub fn ready_to_use(&self) -> Result<()> {
        self.signal(RTU)
    }

    pub fn reject(&self) -> Result<()> {
        self.signal(REJ)
    }

    /// Asks for a disconnection or agrees to one.
    pub fn disconnect(&self) -> Result<()> {
        self.signal(if self.peer_disconnected { DREP } else { DREQ })
    }

    /// Reads an event that is known to be there. A reply makes `queue` ready to send.
    pub fn event(&mut self, queue: &Queue) -> Result<Event> {
        let mut message = [0; SIZE];
        self.relay.read_exact(&mut message).context(RELAY)?;
        let word = |index: usize| u32::from_ne_bytes([0, 1, 2, 3].map(|n| message[4 * index + n]));
        let data = message[DATA..][..word(LENGTH) as usize].to_vec();
        Ok(match word(KIND) {
            REP => {
                queue.join(&self.path, word(QPN), FIRST_PSN, word(PSN))?;
                Event::Accepted(data)
            }
            REJ => Event::Rejected {
                reason: word(REASON) as i32,
                data,
            },
            DREQ | DREP => {
                self.peer_disconnected = true;
                Event::Disconnected
            }
            _ => Event::Failed("the peer's CM did not answer".into()),
        })
    }
}
