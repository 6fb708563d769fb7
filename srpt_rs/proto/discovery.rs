// SPDX-License-Identifier: GPL-2.0

//! The device management agent's answers (B.6.2, B.7).
//!
//! Each port is an I/O unit with one I/O controller, which offers one service. Its slot is empty
//! while the port takes no logins, so that initiators do not keep trying.

use super::Guid;
use crate::base::put;

/// The length of a management datagram.
pub(crate) const MAD_LEN: usize = 256;
pub(crate) const CLASS: u8 = 0x06;
pub(crate) const CLASS_VERSION: u8 = 1;
/// Get and Set, the methods that have a response.
pub(crate) const METHODS: [u8; 2] = [GET, SET];

const BASE_VERSION: u8 = 1;
const HEADER_LEN: usize = 24;
const DATA_OFFSET: usize = 64;
const GET: u8 = 0x01;
const SET: u8 = 0x02;
const GET_RESPONSE: u8 = 0x81;
const SLOT: u32 = 1;

const CLASS_PORT_INFO: u16 = 0x01;
const IO_UNIT_INFO: u16 = 0x10;
const IO_CONTROLLER_PROFILE: u16 = 0x11;
const SERVICE_ENTRIES: u16 = 0x12;

const BAD_VERSION: u16 = 0x0004;
const BAD_ATTRIBUTE: u16 = 0x000c;
const BAD_FIELD: u16 = 0x001c;

/// What an I/O controller says of itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IoController {
    pub(crate) is_present: bool,
    pub(crate) guid: Guid,
    pub(crate) vendor: u32,
    pub(crate) device: u32,
    pub(crate) version: u16,
    pub(crate) channels: u16,
    pub(crate) credits: u16,
    pub(crate) read_depth: u8,
    pub(crate) request_len: u32,
    pub(crate) rdma_len: u32,
}

impl IoController {
    /// The response to a datagram, unless it calls for none.
    pub(crate) fn answer(&self, request: &[u8]) -> Option<[u8; MAD_LEN]> {
        let header: &[u8; HEADER_LEN] = request.first_chunk()?;
        let [base_version, class, class_version, method, .., high, low, _, _, a, b, c, d] = *header;
        if class != CLASS || !METHODS.contains(&method) {
            return None;
        }
        let mut mad = [0; MAD_LEN];
        let data = mad.get_mut(DATA_OFFSET..)?;
        let status = if (base_version, class_version) != (BASE_VERSION, CLASS_VERSION) {
            Err(BAD_VERSION)
        } else if method == GET {
            let modifier = u32::from_be_bytes([a, b, c, d]);
            self.get(u16::from_be_bytes([high, low]), modifier, data)
        } else {
            Err(BAD_ATTRIBUTE)
        };
        put(&mut mad, 0, header);
        put(&mut mad, 3, &[GET_RESPONSE]);
        put(&mut mad, 4, &status.err().unwrap_or(0).to_be_bytes());
        Some(mad)
    }

    fn get(&self, attribute: u16, modifier: u32, data: &mut [u8]) -> Result<(), u16> {
        match attribute {
            // This gives the versions, and promises a response within 4.096 us * 2^20.
            CLASS_PORT_INFO => put(data, 0, &[BASE_VERSION, CLASS_VERSION, 0, 0, 0, 0, 0, 20]),
            // There is one slot, and the others do not exist. The change ID follows its state.
            IO_UNIT_INFO => {
                put(data, 4, &[0xff; 128]);
                let (change, slots) = if self.is_present {
                    (1, 0x1f)
                } else {
                    (0, 0x0f)
                };
                put(data, 0, &[0, change, 1, 0, slots]);
            }
            IO_CONTROLLER_PROFILE if modifier == SLOT => self.profile(data),
            // The modifier holds the slot, then the last and the first entry wanted.
            SERVICE_ENTRIES if modifier >> 16 == SLOT && modifier & 0xff == 0 => self.service(data),
            IO_CONTROLLER_PROFILE | SERVICE_ENTRIES => return Err(BAD_FIELD),
            _ => return Err(BAD_ATTRIBUTE),
        }
        Ok(())
    }

    /// Writes the IOControllerProfile (table B.7).
    fn profile(&self, data: &mut [u8]) {
        /// Sends both ways, and RDMA reads and writes from the controller.
        const OPERATIONS: u8 = 0x2b;
        const IO_CLASS: u16 = 0x0100;
        const IO_SUBCLASS: u16 = 0x609e;
        const PROTOCOL: u16 = 0x0108;
        const PROTOCOL_VERSION: u16 = 0x0001;

        put(data, 0, &self.guid.0.to_be_bytes());
        put(data, 8, &(self.vendor << 8).to_be_bytes());
        put(data, 12, &self.device.to_be_bytes());
        put(data, 16, &self.version.to_be_bytes());
        put(data, 20, &(self.vendor << 8).to_be_bytes());
        put(data, 28, &IO_CLASS.to_be_bytes());
        put(data, 30, &IO_SUBCLASS.to_be_bytes());
        put(data, 32, &PROTOCOL.to_be_bytes());
        put(data, 34, &PROTOCOL_VERSION.to_be_bytes());
        put(data, 36, &self.channels.to_be_bytes());
        put(data, 38, &self.channels.to_be_bytes());
        put(data, 40, &self.credits.to_be_bytes());
        put(data, 43, &[self.read_depth]);
        put(data, 44, &self.request_len.to_be_bytes());
        put(data, 48, &self.rdma_len.to_be_bytes());
        put(data, 52, &[OPERATIONS, 0, 1]);
        // srp_daemon rules and udev rules match on this.
        put(data, 64, b"Linux SRP target");
    }

    /// Writes the one service entry (table B.8).
    fn service(&self, data: &mut [u8]) {
        put(data, 0, b"SRP.T10:");
        let mut rest = self.guid.0;
        for digit in data.iter_mut().skip(8).take(16) {
            rest = rest.rotate_left(4);
            *digit = *b"0123456789ABCDEF".get(rest as usize & 0xf).unwrap_or(&0);
        }
        put(data, 40, &self.guid.0.to_be_bytes());
    }
}
