// SPDX-License-Identifier: GPL-2.0

//! Which commands leave the medium of a device as it is.
//!
//! The target core protects a read-only LUN only from commands that have data-out. A pass-through
//! device is handed all others, of which many write or erase. So these lists name what is known to
//! be harmless, and anything else counts as a write.

use super::{
    buffers::plain_transfer,
    opcode, //
};
use crate::lio::DataDirection;

/// The PERIPHERAL DEVICE TYPE of a logical unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DeviceType(pub(crate) u8);

impl DeviceType {
    pub(super) const DISK: Self = Self(0x00);
    const TAPE: Self = Self(0x01);
    const WRITE_ONCE: Self = Self(0x04);
    const CD: Self = Self(0x05);
    const OPTICAL: Self = Self(0x07);
    const CHANGER: Self = Self(0x08);
    const SIMPLE_DISK: Self = Self(0x0e);
    const ZONED_DISK: Self = Self(0x14);
}

/// The commands of SPC, which mean the same for every type of device.
const COMMON: &[u8] = &[
    0x00, // TEST UNIT READY
    0x03, // REQUEST SENSE
    0x12, // INQUIRY
    0x16, // RESERVE (6)
    0x17, // RELEASE (6)
    0x1a, // MODE SENSE (6)
    0x1c, // RECEIVE DIAGNOSTIC RESULTS
    0x1e, // PREVENT ALLOW MEDIUM REMOVAL
    0x3c, // READ BUFFER (10)
    0x4d, // LOG SENSE
    0x56, // RESERVE (10)
    0x57, // RELEASE (10)
    0x5a, // MODE SENSE (10)
    0x5e, // PERSISTENT RESERVE IN
    0x84, // RECEIVE COPY RESULTS
    0x8c, // READ ATTRIBUTE
    0x9b, // READ BUFFER (16)
    0xa0, // REPORT LUNS
    0xa2, // SECURITY PROTOCOL IN
    0xab, // SERVICE ACTION IN (12)
];

/// The commands of SBC and ZBC that have no service action.
const DISK: &[u8] = &[
    0x08, 0x28, 0xa8, 0x88, // READ
    0x2f, 0xaf, 0x8f, // VERIFY
    0x34, 0x90, // PRE-FETCH
    0x35, 0x91, // SYNCHRONIZE CACHE
    0x37, 0xb7, // READ DEFECT DATA
    0x1b, // START STOP UNIT
    0x25, // READ CAPACITY (10)
    0x2b, // SEEK (10)
    0x3e, // READ LONG (10)
];

/// The commands of SSC.
const TAPE: &[u8] = &[
    0x08, 0x88, // READ
    0x0f, 0x81, // READ REVERSE
    0x11, 0x91, // SPACE
    0x13, 0x8f, // VERIFY
    0x2b, 0x92, // LOCATE
    0x01, // REWIND
    0x05, // READ BLOCK LIMITS
    0x1b, // LOAD UNLOAD
    0x34, // READ POSITION
    0x44, // REPORT DENSITY SUPPORT
];

/// The commands of MMC. Its SYNCHRONIZE CACHE is missing, because that can close a track.
const CD: &[u8] = &[
    0x28, 0xa8, // READ
    0xb9, 0xbe, // READ CD
    0x45, 0x47, 0xa5, 0x4b, 0x4e, 0xba, // PLAY AUDIO, PAUSE/RESUME, STOP PLAY/SCAN, SCAN
    0x1b, // START STOP UNIT
    0x23, // READ FORMAT CAPACITIES
    0x25, // READ CAPACITY
    0x2b, // SEEK (10)
    0x2f, // VERIFY (10)
    0x42, // READ SUB-CHANNEL
    0x43, // READ TOC/PMA/ATIP
    0x44, // READ HEADER
    0x46, // GET CONFIGURATION
    0x4a, // GET EVENT STATUS NOTIFICATION
    0x51, // READ DISC INFORMATION
    0x52, // READ TRACK INFORMATION
    0x5c, // READ BUFFER CAPACITY
    0xa4, // REPORT KEY
    0xa7, // SET READ AHEAD
    0xac, // GET PERFORMANCE
    0xad, // READ DISC STRUCTURE
    0xbb, // SET CD SPEED
    0xbd, // MECHANISM STATUS
];

/// The commands of SMC.
const CHANGER: &[u8] = &[
    0x07, 0x37, // INITIALIZE ELEMENT STATUS
    0x44, // REPORT VOLUME TYPES SUPPORTED
    0xb5, // REQUEST VOLUME ELEMENT ADDRESS
    0xb8, // READ ELEMENT STATUS
];

/// This is a service action of MAINTENANCE IN, whose others only report.
const VENDOR_SPECIFIC_ACTION: u8 = 0x1f;

/// The service actions of SERVICE ACTION IN (16). Despite its name, some others destroy data.
const DISK_ACTIONS_IN: &[u8] = &[
    0x10, // READ CAPACITY (16)
    0x11, // READ LONG (16)
    0x12, // GET LBA STATUS
    0x13, // REPORT REFERRALS
    0x16, // GET STREAM STATUS
    0x17, // GET PHYSICAL ELEMENT STATUS
];

impl DeviceType {
    /// Whether `cdb` is known to change nothing on a device of this type but a reservation, or the
    /// position of its medium.
    pub(crate) fn is_unharmed_by(self, cdb: &[u8]) -> bool {
        let Some(code) = cdb.first() else {
            return false;
        };
        let is_report = matches!(*cdb, [opcode::MAINTENANCE_IN, action, ..]
            if action & opcode::SERVICE_ACTION_MASK != VENDOR_SPECIFIC_ACTION);
        COMMON.contains(code)
            || is_report
            || match self {
                Self::DISK
                | Self::WRITE_ONCE
                | Self::OPTICAL
                | Self::SIMPLE_DISK
                | Self::ZONED_DISK => DISK.contains(code) || is_harmless_disk_action(cdb),
                Self::TAPE => TAPE.contains(code),
                Self::CD => CD.contains(code),
                Self::CHANGER => CHANGER.contains(code),
                _ => false,
            }
    }

    /// Whether `cdb` may change the medium. One that changes only the device's state does not.
    pub(crate) fn is_written_by(self, cdb: &[u8]) -> bool {
        if let (Self::DISK, Some(direction)) = (self, plain_transfer(cdb)) {
            return direction == DataDirection::Out;
        }
        let changes_state = matches!(
            cdb.first(),
            Some(
                &(opcode::PERSISTENT_RESERVE_OUT
                    | opcode::MAINTENANCE_OUT
                    | opcode::MODE_SELECT_6
                    | opcode::MODE_SELECT_10)
            )
        );
        !changes_state && !self.is_unharmed_by(cdb)
    }
}

fn is_harmless_disk_action(cdb: &[u8]) -> bool {
    match *cdb {
        [opcode::SERVICE_ACTION_IN_16, action, ..] => {
            DISK_ACTIONS_IN.contains(&(action & opcode::SERVICE_ACTION_MASK))
        }
        [opcode::ZBC_IN, action, ..] => {
            action & opcode::SERVICE_ACTION_MASK == opcode::REPORT_ZONES
        }
        [opcode::VARIABLE_LENGTH, _, _, _, _, _, _, _, 0, action, ..] => {
            matches!(action, opcode::READ_32 | opcode::VERIFY_32)
        }
        _ => false,
    }
}
