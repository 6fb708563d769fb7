// SPDX-License-Identifier: GPL-2.0

//! SCSI commands.
//!
//! A [`Command`] is reused. [`Command::prepare`] has the core parse a CDB, which settles how much
//! data there is; the driver then gathers its buffers and any data-out, and calls
//! [`Command::submit`]. The core holds the only reference, and when it drops that, the command
//! goes to [`Task::complete`]. So the core never waits for the network, and nothing is shared.

use super::{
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

const MODE_SENSE_6: u8 = 0x1a;
const MODE_SENSE_10: u8 = 0x5a;
const SYNCHRONIZE_CACHE_10: u8 = 0x35;
const SYNCHRONIZE_CACHE_16: u8 = 0x91;
const IMMED: u8 = 0x02;

/// Keeps `T` from being coerced to another type, since the core's callbacks cast back to `T` itself.
pub(super) type Invariant<T> = PhantomData<fn(T) -> T>;

/// The driver's part of a [`Command`].
pub(crate) trait Task: Send + Sized + 'static {
    /// Lends the data-out and the data-in buffer to the core.
    fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2];

    /// The core has finished with a submitted command. Called in any context.
    fn complete(command: Command<Self>);
}

#[derive(Clone, Copy, Default)]
struct Stages {
    first: Option<unsafe extern "C" fn(*mut bindings::se_cmd) -> bindings::sense_reason_t>,
    next: Option<
        unsafe extern "C" fn(*mut bindings::se_cmd, bool, *mut c_int) -> bindings::sense_reason_t,
    >,
}

#[repr(C)]
struct Inner<T: Task> {
    /// This comes first, so that the core's pointer is a pointer to the whole.
    raw: bindings::se_cmd,
    sense: [u8; SENSE_LEN],
    outcome: Outcome,
    state: State,
    /// This is known while the command is prepared.
    backend: Backend,
    /// A command of several stages has its two callbacks here until it is executed.
    stages: Stages,
    task: T,
}

/// The backends that need something of their own.
#[derive(Clone, Copy, PartialEq)]
enum Backend {
    File,
    Pscsi,
    User,
    Other,
}

impl Backend {
    fn of(name: &[u8; 16]) -> Self {
        match name {
            [b'f', b'i', b'l', b'e', b'i', b'o', 0, ..] => Self::File,
            [b'p', b's', b'c', b's', b'i', 0, ..] => Self::Pscsi,
            [b'u', b's', b'e', b'r', 0, ..] => Self::User,
            _ => Self::Other,
        }
    }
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
            raw: Default::default(),
            sense: [0; SENSE_LEN],
            outcome: Outcome::Aborted,
            state: State::Idle,
            backend: Backend::Other,
            stages: Stages::default(),
            task,
        });
        let inner = KBox::leak(KBox::init(init, GFP_KERNEL)?);
        Ok(Self(inner.into(), PhantomData))
    }

    fn inner(&self) -> &Inner<T> {
        // SAFETY: By the invariant only `self` changes the memory.
        unsafe { self.0.as_ref() }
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
        let inner = self.0.as_ptr();
        let raw = inner.cast::<bindings::se_cmd>();
        // SAFETY: The command is idle, so it can be zeroed, as the core requires. The session
        // waits for its commands, and the CDB is whole and only read. If parsing fails, the core
        // has released the command by the time it returns, since nothing else could find it.
        // Otherwise the command pins its LUN, and so its device and that device's backend.
        unsafe {
            // All sense data begins with a response code, and few commands get any.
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
            (*inner).backend = Backend::of(&(*(*(*raw).se_dev).transport).name);
        }
        let mut transfer = self.transfer();
        if let Some(transfer) = &mut transfer {
            // SAFETY: The command is prepared, and so pins its session and its device.
            unsafe {
                // For any other backend, the core's own check of the direction is enough.
                transfer.read_only = transfer.pass_through && bindings::target_lun_is_rdonly(raw);
                let device = (*raw).se_dev;
                let device_type = (*(*device).transport).get_device_type;
                transfer.device_type = device_type.map_or(0, |get| get(device) as u8);
            }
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
        let Inner { raw, state, .. } = self.inner();
        if *state != State::Prepared {
            return None;
        }
        // SAFETY: A prepared command pins its LUN, and so its device.
        let flags = unsafe { (*raw.se_dev).transport_flags };
        Some(Transfer {
            len: raw.data_length,
            truncated: raw.se_cmd_flags & bindings::SCF_UNDERFLOW_BIT != 0,
            blocks: raw.se_cmd_flags & bindings::SCF_SCSI_DATA_CDB != 0,
            pass_through: u32::from(flags) & bindings::TRANSPORT_FLAG_PASSTHROUGH != 0,
            len_is_offered: false,
            bidirectional: self.inner().backend == Backend::User,
            read_only: false,
            device: DeviceId(raw.se_dev.addr()),
            device_type: 0,
        })
    }

    /// The persistent reservations of a prepared command's backstore, if the core would report any.
    pub(crate) fn reservations(&self) -> Result<Option<Reservations>> {
        let Inner { raw, state, .. } = self.inner();
        if *state != State::Prepared {
            return Ok(None);
        }
        // SAFETY: A prepared command pins its LUN, and so its device.
        unsafe { Reservations::of(raw.se_dev) }
    }

    /// Makes a prepared command succeed without effect, once it has passed the core's checks.
    pub(crate) fn skip_execution(&mut self) {
        /// # Safety
        ///
        /// The core is executing `raw`.
        unsafe extern "C" fn succeed(raw: *mut bindings::se_cmd) -> bindings::sense_reason_t {
            // SAFETY: By the requirements.
            unsafe { bindings::target_complete_cmd(raw, bindings::SAM_STAT_GOOD as u8) };
            bindings::TCM_NO_SENSE
        }

        // A command of several stages is left alone, because it would go on to its next stage.
        if self.inner().raw.transport_complete_callback.is_none() {
            // SAFETY: By the invariant `self` has the memory to itself.
            unsafe { (*self.0.as_ptr()).raw.execute_cmd = Some(succeed) };
        }
    }

    /// Hands a prepared command to the core, with its [`Task::sg_slices`]. May sleep.
    ///
    /// The command comes straight back if it is not prepared, or if its buffers do not suit it.
    #[inline(always)]
    pub(crate) fn submit(self) -> Result<(), Self> {
        let Some(transfer) = self.transfer() else {
            return Err(self);
        };
        let (inner, is_for_file) = (self.0.as_ptr(), self.inner().backend == Backend::File);
        let is_mode_sense = matches!(
            self.inner().raw.__t_task_cdb,
            [MODE_SENSE_6 | MODE_SENSE_10, ..]
        );
        let hides_lun = is_mode_sense && self.inner().backend == Backend::Pscsi;
        // SAFETY: By the invariant `self` has the memory to itself. The task is on the heap, and
        // is not touched again, so the slices stay valid, until the core has released it.
        let (raw, [data_out, data_in]) = unsafe { (&mut (*inner).raw, (*inner).task.sg_slices()) };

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

        raw.data_length = len;
        if let Some(slice) = &main {
            (raw.t_data_sg, raw.t_data_nents) = slice.as_raw();
            raw.se_cmd_flags |= bindings::SCF_PASSTHROUGH_SG_TO_MEM_NOALLOC;
        }
        if let Some(slice) = &second {
            (raw.t_bidi_data_sg, raw.t_bidi_data_nents) = slice.as_raw();
        }
        // WORKAROUND(compare-and-write): When COMPARE AND WRITE fails before it has begun, as on a
        // unit attention, `compare_and_write_callback()` releases a semaphore that it does not
        // hold. That callback is therefore hidden from the core until the command has begun.
        let stages = Stages {
            first: raw.execute_cmd,
            next: raw.transport_complete_callback.take(),
        };
        if stages.next.is_some() {
            raw.execute_cmd = Some(Self::first_stage);
        } else if hides_lun {
            raw.execute_cmd = Some(Self::execute_without_lun);
        } else if raw.prot_op != bindings::TARGET_PROT_NORMAL && !outward {
            raw.transport_complete_callback = Some(Self::complete_in_workqueue);
        }
        // WORKAROUND(sync-immed): `fd_execute_sync_cache()` reads the command after completing it.
        if let ([SYNCHRONIZE_CACHE_10 | SYNCHRONIZE_CACHE_16, flags, ..], true) =
            (&mut raw.__t_task_cdb, is_for_file)
        {
            *flags &= !IMMED;
        }
        let _given_to_the_core = ManuallyDrop::new(self);
        // SAFETY: The command is prepared, and its lists match its length. The core now owns the
        // memory, and gives it back through `release`. This fails only for an unprepared command.
        unsafe {
            (*inner).stages = stages;
            (*inner).state = State::Submitted;
            bindings::target_submit(inner.cast());
        }
        Ok(())
    }

    /// Withdraws the command from the core if it is prepared. Does not sleep.
    pub(crate) fn abandon(&mut self) {
        if self.inner().state == State::Prepared {
            // SAFETY: By the invariant this drops the only reference, so `release` runs within
            // the call. Without waiting for tasks, the call does not sleep.
            unsafe { bindings::transport_generic_free_cmd(self.0.as_ptr().cast(), 0) };
        }
    }

    /// How the core ended the command last.
    pub(crate) fn outcome(&self) -> Outcome {
        self.inner().outcome
    }

    /// How many bytes of its data-out a pass-through device has reported as not taken.
    pub(crate) fn data_out_left(&self) -> u32 {
        let raw = &self.inner().raw;
        let is_short = raw.se_cmd_flags & bindings::SCF_UNDERFLOW_BIT != 0;
        if is_short && raw.data_direction == bindings::DMA_TO_DEVICE {
            raw.residual_count
        } else {
            0
        }
    }

    /// The sense data that goes with the outcome, which may have padding.
    pub(crate) fn sense_data(&self) -> &[u8] {
        let Inner { raw, sense, .. } = self.inner();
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

    /// # Safety
    ///
    /// The core is executing `raw`, a command that `submit` gave this function to.
    unsafe extern "C" fn first_stage(raw: *mut bindings::se_cmd) -> bindings::sense_reason_t {
        // SAFETY: By the requirements. The core would have called `first` in the same way.
        unsafe {
            let Stages { first, next } = (*raw.cast::<Inner<T>>()).stages;
            ((*raw).execute_cmd, (*raw).transport_complete_callback) = (first, next);
            first.map_or(bindings::TCM_UNSUPPORTED_SCSI_OPCODE, |first| first(raw))
        }
    }

    /// WORKAROUND(pscsi-mode-sense): On a read-only LUN, `pscsi_complete_cmd()` maps the data of a
    /// MODE SENSE in an interrupt, which crashes if that has several pages. It does not if it finds
    /// no LUN, so the fabric driver has to set the WP bit itself.
    ///
    /// # Safety
    ///
    /// As for [`Self::first_stage`].
    unsafe extern "C" fn execute_without_lun(
        raw: *mut bindings::se_cmd,
    ) -> bindings::sense_reason_t {
        // SAFETY: By the requirements. The core has made its checks, and any number can be looked up.
        unsafe {
            (*raw).orig_fe_lun = u64::MAX;
            Self::first_stage(raw)
        }
    }

    /// The core leaves a command that has any such callback to a workqueue. It would otherwise check
    /// the protection information of a read in the backend's interrupt.
    ///
    /// # Safety
    ///
    /// `is_last` is valid for writing.
    unsafe extern "C" fn complete_in_workqueue(
        _: *mut bindings::se_cmd,
        _: bool,
        is_last: *mut c_int,
    ) -> bindings::sense_reason_t {
        // SAFETY: By the requirements.
        unsafe { *is_last = 1 };
        bindings::TCM_NO_SENSE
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
