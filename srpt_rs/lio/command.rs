// SPDX-License-Identifier: GPL-2.0

//! SCSI commands.
//!
//! A [`Command`] is reused. [`Command::prepare`] has the core parse a CDB, which settles how much
//! data there is; the driver then gathers its buffers and any data-out, and calls
//! [`Command::submit`]. The core holds the only reference, and when it drops that, the command
//! goes to [`Task::complete`]. So the core never waits for the network, and nothing is shared.

use super::{
    internals::{
        Backend,
        Device,
        RawCommand, //
    },
    management::Call,
    reservations::Reservations,
    session::Session,
    types::*, //
};
use crate::{
    bindings,
    sys::pages::SgSlice, //
};
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::{
        Deref,
        DerefMut, //
    },
    ptr::{
        self,
        NonNull, //
    }, //
};
use kernel::{
    error::to_result,
    prelude::*, //
};

const SENSE_LEN: usize = bindings::TRANSPORT_SENSE_BUFFER as usize;
const WITH_SENSE: u32 = bindings::SCF_TRANSPORT_TASK_SENSE | bindings::SCF_EMULATED_TASK_SENSE;

/// Keeps `T` from being coerced to another type, since the core's callbacks cast back to `T`.
pub(super) type Invariant<T> = PhantomData<fn(T) -> T>;

/// The driver's part of a [`Command`].
pub(crate) trait Task: Send + Sized + 'static {
    /// Lends the data-out and the data-in buffer to the core.
    fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2];

    /// The core has finished with a submitted command. Called in any context.
    fn complete(command: Command<Self>);
}

#[repr(C)]
struct Inner<T: Task> {
    /// This comes first, so that the core's pointer is a pointer to the whole.
    raw: RawCommand,
    sense: [u8; SENSE_LEN],
    outcome: Outcome,
    state: State,
    /// This is known while the command is prepared.
    backend: Backend,
    task: T,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The core knows nothing of the command.
    Idle,
    /// The core is parsing it, and releases it on an error.
    Parsing,
    /// The core has parsed it, and waits for its one reference to be passed on or dropped.
    Prepared,
    Submitted,
}

/// A command that the driver owns, with its own part of it. It may be dropped in any context.
///
/// # Invariants
///
/// The pointer is from a `KBox` that `self` owns. The state is `Idle` or `Prepared`, so the core
/// does not use the memory except during calls from here.
pub(crate) struct Command<T: Task>(NonNull<Inner<T>>, Invariant<T>);

// SAFETY: The core ties a command to no thread, and the task is `Send`.
unsafe impl<T: Task> Send for Command<T> {}

impl<T: Task> Deref for Command<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner().task
    }
}

impl<T: Task> DerefMut for Command<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant `self` has the memory to itself.
        unsafe { &mut (*self.0.as_ptr()).task }
    }
}

impl<T: Task> Command<T> {
    pub(crate) fn new(task: T) -> Result<Self> {
        let init = init!(Inner::<T> {
            raw: RawCommand::new(),
            sense: [0; SENSE_LEN],
            outcome: Outcome::Aborted,
            state: State::Idle,
            backend: Backend::Other,
            task,
        });
        let inner = KBox::leak(KBox::init(init, GFP_KERNEL)?);
        Ok(Self(inner.into(), PhantomData))
    }

    fn inner(&self) -> &Inner<T> {
        // SAFETY: By the invariant only `self` changes the memory.
        unsafe { self.0.as_ref() }
    }

    fn as_raw(&self) -> *mut bindings::se_cmd {
        self.0.as_ptr().cast()
    }

    /// The core keeps pointers into its command, so that is never borrowed exclusively.
    fn se_cmd(&self) -> &bindings::se_cmd {
        // SAFETY: It began as zeroes, which are valid, and by the invariant only `self` changes it.
        unsafe { &*self.as_raw() }
    }

    /// The backstore, if the command is prepared. It is live until the command no longer is.
    fn device(&self) -> Option<Device> {
        let is_prepared = self.inner().state == State::Prepared;
        // SAFETY: A prepared command pins its LUN, and so its device. No caller keeps the result.
        is_prepared.then(|| unsafe { Device::from_raw(self.se_cmd().se_dev) })
    }

    /// Has the core find the logical unit and parse the CDB. May sleep.
    ///
    /// `None` means that the core has ended the command already, with an [`Self::outcome`]. Until
    /// a prepared command is submitted or abandoned, its session and its LUN cannot be removed.
    #[inline(always)]
    pub(crate) fn prepare(
        &mut self,
        session: &Session<T>,
        info: &CommandInfo<'_>,
    ) -> Result<Option<Transfer>> {
        let cdb = info.cdb.as_ptr().cast_mut();
        // SAFETY: This reads no further than the eighth byte, and is called only if there are 16.
        let stated_len = || unsafe { bindings::scsi_command_size(cdb) } as usize;
        if info.cdb.len() < 16 || stated_len() > info.cdb.len() {
            return Err(EINVAL);
        }
        self.abandon();
        let (direction, bidi) = match info.direction {
            DataDirection::None => (bindings::DMA_NONE, 0),
            DataDirection::In => (bindings::DMA_FROM_DEVICE, 0),
            DataDirection::Out => (bindings::DMA_TO_DEVICE, 0),
            DataDirection::Both => (bindings::DMA_TO_DEVICE, bindings::TARGET_SCF_BIDI_OP),
        };
        let attribute = match info.attribute {
            TaskAttribute::Simple => bindings::TCM_SIMPLE_TAG,
            TaskAttribute::HeadOfQueue => bindings::TCM_HEAD_TAG,
        };
        let (inner, raw) = (self.0.as_ptr(), self.as_raw());
        // SAFETY: The command is idle, so it can be zeroed, as the core requires. The session
        // waits for its commands, and the CDB is whole and only read. If parsing fails, the core
        // has released the command by the time it returns, since nothing else could find it.
        // Otherwise the command pins its LUN, and so its device and that device's backend.
        unsafe {
            // Few commands get sense data, and its first byte is never zero.
            if (*raw).se_cmd_flags & WITH_SENSE != 0 || (*inner).sense[0] != 0 {
                (*inner).sense = [0; SENSE_LEN];
            }
            raw.write_bytes(0, 1);
            (*raw).tag = info.tag;
            (*inner).outcome = Outcome::Aborted;
            to_result(bindings::target_init_cmd(
                raw,
                session.as_raw(),
                (&raw mut (*inner).sense).cast(),
                info.lun,
                info.len,
                attribute as c_int,
                direction as c_int,
                (bindings::TARGET_SCF_UNKNOWN_SIZE | bidi) as c_int,
            ))?;
            (*inner).state = State::Parsing;
            let (none, flags) = (ptr::null_mut(), bindings::GFP_KERNEL);
            if bindings::target_submit_prep(raw, cdb, none, 0, none, 0, none, 0, flags) != 0 {
                return Ok(None);
            }
            (*inner).state = State::Prepared;
            (*inner).backend = Device::from_raw((*raw).se_dev).backend();
        }
        let mut transfer = self.transfer();
        if let (Some(transfer), Some(device)) = (&mut transfer, self.device()) {
            transfer.device_type = device.device_type();
            // For any other backend, the core's own check of the direction is enough.
            transfer.read_only = transfer.pass_through
                // SAFETY: The command is prepared, and so pins its session.
                && unsafe { bindings::target_lun_is_rdonly(raw) };
            // The core says that a LUN which has been unmapped meanwhile is writable.
            let is_its =
                |unit: &LogicalUnit| unit.lun == info.lun && unit.device == transfer.device;
            transfer.read_only |= transfer.pass_through && session.find_unit(is_its).is_none();
            // A pass-through backend leaves a few commands to the core, which then sets the length.
            transfer.len_is_offered = transfer.pass_through && transfer.len == info.len;
        }
        Ok(transfer)
    }

    /// What is known of a prepared command without asking its device.
    #[inline(always)]
    fn transfer(&self) -> Option<Transfer> {
        let (raw, device) = (self.se_cmd(), self.device()?);
        Some(Transfer {
            len: raw.data_length,
            truncated: raw.se_cmd_flags & bindings::SCF_UNDERFLOW_BIT != 0,
            blocks: raw.se_cmd_flags & bindings::SCF_SCSI_DATA_CDB != 0,
            pass_through: device.is_pass_through(),
            len_is_offered: false,
            bidirectional: self.inner().backend == Backend::User,
            read_only: false,
            reports_aborts: device.reports_aborts(),
            device: device.id(),
            device_type: 0,
        })
    }

    /// The persistent reservations of a prepared command's backstore, if the core would report any.
    pub(crate) fn reservations(&self) -> Result<Option<Reservations>> {
        self.device().map_or(Ok(None), Reservations::of)
    }

    /// Makes a prepared command succeed without effect, once it has passed the core's checks.
    pub(crate) fn skip_execution(&mut self) {
        if self.inner().state == State::Prepared {
            // SAFETY: The command is prepared, and by the invariant `self` has it to itself.
            unsafe { RawCommand::skip_execution(self.as_raw()) };
        }
    }

    /// Hands a prepared command to the core, with its [`Task::sg_slices`]. May sleep.
    ///
    /// The command comes straight back if it is not prepared, or if its buffers do not suit it.
    #[inline(always)]
    pub(crate) fn submit(self) -> Result<(), Self> {
        self.submit_by(false)
    }

    /// Does the same, but runs a command that has data-out in this thread, whatever the backstore's
    /// `submit_type` is.
    pub(crate) fn submit_directly(self) -> Result<(), Self> {
        self.submit_by(true)
    }

    #[inline(always)]
    fn submit_by(self, directly: bool) -> Result<(), Self> {
        let Some(transfer) = self.transfer() else {
            return Err(self);
        };
        let inner = self.0.as_ptr();
        // SAFETY: By the invariant `self` has the memory to itself. The task is on the heap, and
        // is not touched again, so the slices stay valid, until the core has released it.
        let [data_out, data_in] = unsafe { (*inner).task.sg_slices() };

        let raw = self.se_cmd();
        let outward = raw.data_direction == bindings::DMA_TO_DEVICE;
        let bidirectional = raw.se_cmd_flags & bindings::SCF_BIDI != 0;
        let (main, second) = if outward {
            (data_out, data_in)
        } else {
            (data_in, data_out)
        };
        let len = main.as_ref().map_or(0, SgSlice::len);
        // These are the lengths that the core itself lets a transport choose.
        let suits = len == transfer.len
            || transfer.pass_through
            || !transfer.blocks && (len == 0 || !outward);
        if !suits
            || second.is_some() != bidirectional
            || bidirectional && (len == 0 || !transfer.bidirectional)
            || raw.data_direction == bindings::DMA_NONE && len != 0
        {
            return Err(self);
        }

        let raw = ManuallyDrop::new(self).as_raw();
        // SAFETY: The command is prepared, was ours alone, and begins with a `RawCommand`. Its
        // lists have just been checked. The core then owns the memory, and gives it back
        // through `release`. Submitting fails only for an unprepared command.
        unsafe {
            RawCommand::set_buffers(raw, [main, second]);
            RawCommand::add_workarounds(raw, (*inner).backend);
            (*inner).state = State::Submitted;
            if directly && outward {
                RawCommand::submit_directly(raw);
            } else {
                bindings::target_submit(raw);
            }
        }
        Ok(())
    }

    /// Withdraws the command from the core if it is prepared. Does not sleep.
    pub(crate) fn abandon(&mut self) {
        if self.inner().state == State::Prepared {
            // SAFETY: By the invariant this drops the only reference, so `release` runs within
            // the call. Without waiting for tasks, the call does not sleep.
            unsafe { bindings::transport_generic_free_cmd(self.as_raw(), 0) };
        }
    }

    /// How the core ended the command last.
    pub(crate) fn outcome(&self) -> Outcome {
        self.inner().outcome
    }

    /// How many bytes of its data-out a pass-through device has reported as not taken.
    pub(crate) fn data_out_left(&self) -> u32 {
        let raw = self.se_cmd();
        let is_short = raw.se_cmd_flags & bindings::SCF_UNDERFLOW_BIT != 0;
        if is_short && raw.data_direction == bindings::DMA_TO_DEVICE {
            raw.residual_count
        } else {
            0
        }
    }

    /// The sense data that goes with the outcome, which may have padding.
    pub(crate) fn sense_data(&self) -> &[u8] {
        let (raw, sense) = (self.se_cmd(), &self.inner().sense);
        if raw.se_cmd_flags & WITH_SENSE == 0 {
            return &[];
        }
        sense.get(..raw.scsi_sense_length.into()).unwrap_or(sense)
    }

    pub(super) fn install(operations: &mut bindings::target_core_fabric_ops) {
        operations.write_pending = Some(Self::write_pending);
        operations.queue_data_in = Some(Self::queue_data_in);
        operations.queue_status = Some(Self::queue_status);
        operations.queue_tm_rsp = Some(Call::answered);
        operations.aborted_task = Some(Self::aborted);
        operations.check_stop_free = Some(bindings::target_put_sess_cmd);
        operations.release_cmd = Some(Self::release);
    }

    /// # Safety
    ///
    /// Only the core calls this, in process context, with one of the fabric's commands.
    unsafe extern "C" fn write_pending(raw: *mut bindings::se_cmd) -> c_int {
        // SAFETY: By the requirements. The data was in place before the command was submitted.
        unsafe { bindings::target_execute_cmd(raw) };
        0
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's commands.
    unsafe extern "C" fn queue_data_in(raw: *mut bindings::se_cmd) -> c_int {
        // SAFETY: By the requirements. Only the thread that completes a command uses `outcome`.
        unsafe {
            (*raw.cast::<Inner<T>>()).outcome =
                Outcome::Data((*raw).scsi_status, (*raw).data_length)
        };
        0
    }

    /// # Safety
    ///
    /// Only the core calls this, with one of the fabric's commands.
    unsafe extern "C" fn queue_status(raw: *mut bindings::se_cmd) -> c_int {
        // SAFETY: As in `queue_data_in`.
        unsafe { (*raw.cast::<Inner<T>>()).outcome = Outcome::Status((*raw).scsi_status) };
        0
    }

    /// The outcome is `Aborted` until the core says otherwise.
    extern "C" fn aborted(_: *mut bindings::se_cmd) {}

    /// # Safety
    ///
    /// The core has dropped its last reference to `raw`, and does not use it again.
    unsafe extern "C" fn release(raw: *mut bindings::se_cmd) {
        // SAFETY: By the requirements. What is not task management was made by `new`, and if it
        // was submitted, no `Command` owns it.
        unsafe {
            if (*raw).se_cmd_flags & bindings::SCF_SCSI_TMR_CDB != 0 {
                return Call::release(raw);
            }
            let inner = raw.cast::<Inner<T>>();
            if (&raw mut (*inner).state).replace(State::Idle) == State::Submitted {
                T::complete(Self(NonNull::new_unchecked(inner), PhantomData));
            }
        }
    }
}

impl<T: Task> Drop for Command<T> {
    fn drop(&mut self) {
        self.abandon();
        // SAFETY: By the invariant the box is ours, and the core has let go of it.
        drop(unsafe { KBox::from_raw(self.0.as_ptr()) });
    }
}
