// SPDX-License-Identifier: GPL-2.0

//! The plain data of this layer's interface. Host tests compile this file, so it uses only `core`.

/// Tells a session from the others that exist at the same time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SessionId(pub(super) usize);

/// Tells a port group, of any fabric, from the others that exist at the same time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct GroupId(pub(super) usize);

/// Tells a backstore from the others, and from those that have been deleted.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DeviceId(pub(crate) u32);

/// A logical unit, as a session sees it.
#[derive(Clone, Copy)]
pub(crate) struct LogicalUnit {
    pub(crate) lun: u64,
    /// This is the same for all LUNs, in any session, that lead to the same backstore.
    pub(crate) device: DeviceId,
    /// Whether its backend passes commands on to a device of its own.
    pub(crate) pass_through: bool,
    pub(crate) read_only: bool,
    /// Whether it takes part in EXTENDED COPY.
    pub(crate) takes_copies: bool,
    /// The TAS bit: whether a command that another nexus aborts is answered with TASK ABORTED.
    pub(crate) reports_aborts: bool,
    /// Whether the session's ACL has registered a reservation key with it.
    pub(crate) registered: bool,
    /// Whether a unit attention is pending that the next command would report and clear.
    pub(crate) attention: bool,
}

/// The way that a command's data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DataDirection {
    None,
    In,
    Out,
    Both,
}

/// A task attribute.
///
/// WORKAROUND(ordered): ORDERED is missing on purpose. `target_handle_abort()` leaves an aborted
/// command counted as running, and the next ORDERED one then blocks the device for ever.
#[derive(Clone, Copy)]
pub(crate) enum TaskAttribute {
    Simple,
    HeadOfQueue,
}

/// A command, as an initiator sent it.
pub(crate) struct CommandInfo<'a> {
    /// The core aborts by this, so no other command of the session should ever have had it.
    pub(crate) tag: u64,
    pub(crate) lun: u64,
    /// This has to have at least 16 bytes, and be at least as long as it says it is.
    pub(crate) cdb: &'a [u8],
    pub(crate) attribute: TaskAttribute,
    pub(crate) direction: DataDirection,
    /// The length of the data-out buffer if there is one, or else of the data-in buffer.
    pub(crate) len: u32,
}

/// What the core made of a CDB.
#[derive(Clone, Copy)]
pub(crate) struct Transfer {
    pub(crate) len: u32,
    /// Whether the CDB asked for more than the fabric's `MAX_TRANSFER`.
    pub(crate) truncated: bool,
    /// Whether the data is logical blocks. The core expects any other data-in to start as zeroes.
    pub(crate) blocks: bool,
    /// Whether the backend passes commands on to a device of its own.
    pub(crate) pass_through: bool,
    /// Whether `len` is only what was offered, because the core left the CDB to such a backend.
    pub(crate) len_is_offered: bool,
    /// Whether the backend takes both buffers.
    pub(crate) bidirectional: bool,
    /// Whether this is a read-only pass-through LUN, on which the core refuses only data-out.
    pub(crate) read_only: bool,
    /// As for [`LogicalUnit::reports_aborts`].
    pub(crate) reports_aborts: bool,
    pub(crate) device: DeviceId,
    /// The PERIPHERAL DEVICE TYPE. TCMU always says that it is a disk.
    pub(crate) device_type: u8,
}

/// How a command ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// It was aborted, and there is no status to send.
    Aborted,
    Status(u8),
    /// It has a status, and this many bytes of data-in.
    Data(u8, u32),
}

/// A task management function.
#[derive(Clone, Copy)]
pub(crate) enum Tmf {
    /// Aborts the command with this [`CommandInfo::tag`].
    AbortTask(u64),
    LogicalUnitReset,
}
