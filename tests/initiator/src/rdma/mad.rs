// SPDX-License-Identifier: GPL-2.0

//! Management datagrams, through the kernel's `umad` device.

use super::{device::Path, readable, status, Device};
use anyhow::{ensure, Context, Result};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::{os::fd::AsRawFd, time::Duration};

pub const MAD_SIZE: usize = 256;

/// The size of `struct ib_user_mad_hdr`.
const HEADER: usize = 64;
const ENABLE_PKEY: libc::Ioctl = 0x1b03;
const REGISTER_AGENT: libc::Ioctl = 0xc01c_1b01;
const HOP_LIMIT: u8 = 64;
const GSI_QPN: u32 = 1;
const GSI_QKEY: u32 = 0x8001_0000;

/// A client on the general services queue pair.
pub struct MadPort {
    file: File,
    agent: u32,
    path: Path,
}

fn find_umad(device: &Device) -> Result<String> {
    const CLASS: &str = "/sys/class/infiniband_mad";
    for entry in fs::read_dir(CLASS).context("ib_umad is not loaded")? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let has = |file, value: String| {
            fs::read_to_string(format!("{CLASS}/{name}/{file}")).is_ok_and(|v| v.trim() == value)
        };
        if name.starts_with("umad")
            && has("ibdev", device.name())
            && has("port", device.port().to_string())
        {
            return Ok(format!("/dev/infiniband/{name}"));
        }
    }
    anyhow::bail!("{} has no umad device", device.name())
}

impl MadPort {
    pub fn open(device: &Device) -> Result<Self> {
        let node = find_umad(device)?;
        let file = File::options()
            .read(true)
            .write(true)
            .open(&node)
            .context(node)?;
        // `struct ib_user_mad_reg_req`. With no class, the agent gets only its own responses.
        let mut request = [0u32; 7];
        request[5] = u32::from_ne_bytes([GSI_QPN as u8, 0, 0, 0]);
        // SAFETY: The first takes no argument, and the second 28 bytes that it may write.
        unsafe {
            status(libc::ioctl(file.as_raw_fd(), ENABLE_PKEY), "umad setup")?;
            let result = libc::ioctl(file.as_raw_fd(), REGISTER_AGENT, request.as_mut_ptr());
            status(result, "registering a MAD agent")?;
        }
        Ok(Self {
            file,
            agent: request[0],
            path: device.path()?,
        })
    }

    /// Sends `mad` to the peer, and returns the response if one comes within `patience`.
    pub fn call(&mut self, mad: &[u8; MAD_SIZE], patience: Duration) -> Result<Option<Vec<u8>>> {
        let timeout = patience.as_millis() as u32;
        let words = [
            self.agent,
            0,
            timeout,
            0,
            0,
            GSI_QPN.to_be(),
            GSI_QKEY.to_be(),
        ];
        let mut packet = words.map(u32::to_ne_bytes).concat();
        // The LID, the service level and the path bits, then a global route if there is one.
        match self.path {
            Path::Lid(lid) => packet.extend(lid.to_be_bytes()),
            Path::Roce {
                gid_index,
                destination,
            } => {
                packet.extend([0, 0, 0, 0, 1, gid_index, HOP_LIMIT, 0]);
                packet.extend(destination);
            }
        }
        packet.resize(HEADER, 0);
        packet.extend(mad);
        self.file.write_all(&packet).context("sending a MAD")?;

        // The kernel hands the request back with a status when its time is up.
        let [ready] = readable([self.file.as_raw_fd()], patience + Duration::from_secs(10));
        ensure!(ready, "umad returned neither a response nor a timeout");
        let len = self.file.read(&mut packet).context("receiving a MAD")?;
        Ok((packet[4..8] == [0; 4]).then(|| packet[HEADER..len].to_vec()))
    }
}
