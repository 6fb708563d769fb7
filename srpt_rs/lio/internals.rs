// SPDX-License-Identifier: GPL-2.0

//! All use of the target core's private state, which no other fabric touches.
//!
//! A change in the meaning of these fields would still compile. Each item says what it assumes of
//! the core, and a port to another kernel has to check that.

use super::{
    acl::{
        limit_of,
        AclName,
        ListedAcl, //
    },
    reservations::Registrant,
    types::*, //
};
use crate::{
    bindings::{
        self,
        se_cmd,
        se_device,
        sense_reason_t, //
    },
    compat::prelude::*,
    sys::pages::SgSlice, //
};
use core::iter;
use kernel::{
    container_of,
    sync::rcu,
    types::Opaque, //
};

const MODE_SENSE_6: u8 = 0x1a;
const MODE_SENSE_10: u8 = 0x5a;
const PERSISTENT_RESERVE_OUT: u8 = 0x5f;
const SERVICE_ACTION_MASK: u8 = 0x1f;
const REGISTER: u8 = 0x00;
const SYNCHRONIZE_CACHE_10: u8 = 0x35;
const SYNCHRONIZE_CACHE_16: u8 = 0x91;
const IMMED: u8 = 0x02;

/// The links of a list's entries.
///
/// # Safety
///
/// `head` is that of a list which does not change while the result is used.
unsafe fn links(head: *mut bindings::list_head) -> impl Iterator<Item = *mut bindings::list_head> {
    // SAFETY: By the requirements the head and each link that it leads to are live.
    let next = move |link: &*mut bindings::list_head| Some(unsafe { (**link).next });
    iter::successors(next(&head), next).take_while(move |&link| link != head)
}

/// The backends that need something of their own.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Backend {
    File,
    Pscsi,
    User,
    Other,
}

/// A backstore.
///
/// # Invariants
///
/// The device is live for as long as `self` is used.
#[derive(Clone, Copy)]
pub(super) struct Device(*mut se_device);

impl Device {
    /// # Safety
    ///
    /// `raw` is live for as long as the result is used.
    pub(super) unsafe fn from_raw(raw: *mut se_device) -> Self {
        Self(raw)
    }

    /// Assumes that the core numbers devices in a cycle, before any LUN can lead to them.
    pub(super) fn id(self) -> DeviceId {
        // SAFETY: The device is live, and its number does not change.
        DeviceId(unsafe { (*self.0).dev_index })
    }

    /// Assumes that the backends keep their names.
    #[inline(always)]
    pub(super) fn backend(self) -> Backend {
        // SAFETY: The device is live, and pins its backend's constant table.
        match unsafe { &(*(*self.0).transport).name } {
            [b'f', b'i', b'l', b'e', b'i', b'o', 0, ..] => Backend::File,
            [b'p', b's', b'c', b's', b'i', 0, ..] => Backend::Pscsi,
            [b'u', b's', b'e', b'r', 0, ..] => Backend::User,
            _ => Backend::Other,
        }
    }

    /// The PERIPHERAL DEVICE TYPE. Assumes that a backend can be asked without a lock.
    #[inline(always)]
    pub(super) fn device_type(self) -> u8 {
        // SAFETY: The device is live, and is this backend's.
        unsafe {
            let get = (*(*self.0).transport).get_device_type;
            get.map_or(0, |get| get(self.0) as u8)
        }
    }

    fn has_flag(self, flag: u32) -> bool {
        // SAFETY: The device is live. The read is volatile, since configfs can change some flags.
        u32::from(unsafe { (&raw const (*self.0).transport_flags).read_volatile() }) & flag != 0
    }

    /// Assumes that such a backend takes buffers of any length.
    pub(super) fn is_pass_through(self) -> bool {
        self.has_flag(bindings::TRANSPORT_FLAG_PASSTHROUGH)
    }

    pub(super) fn reports_aborts(self) -> bool {
        // SAFETY: The device is live. The read is volatile, since configfs can change the value.
        unsafe { (&raw const (*self.0).dev_attrib.emulate_tas).read_volatile() }
    }

    /// The NAA name by which EXTENDED COPY finds the device, if it takes part in copies.
    ///
    /// Assumes that this is the digit 6, the company ID and 25 hex digits of the serial number.
    pub(super) fn copy_name(self) -> Option<u128> {
        // SAFETY: The device is live. The reads are volatile, since configfs can change the values.
        let (takes_part, company, serial) = unsafe {
            (
                (&raw const (*self.0).dev_attrib.emulate_3pc).read_volatile(),
                (&raw const (*self.0).t10_wwn.company_id).read_volatile(),
                (&raw const (*self.0).t10_wwn.unit_serial).read_volatile(),
            )
        };
        let text = serial.iter().take_while(|&&byte| byte != 0);
        let mut digits = text.filter_map(|&byte| char::from(byte).to_digit(16));
        let start = u128::from(0x600_0000 | (company & 0xff_ffff));
        let padded = (0..25).map(|_| digits.next().unwrap_or(0));
        takes_part.then(|| padded.fold(start, |high, digit| (high << 4) | u128::from(digit)))
    }

    /// Copies as many registrations as `copies` has room for, and returns the generation and how
    /// many there are. Returns `None` if the device keeps its own, or is reserved with RESERVE.
    ///
    /// Assumes that the core takes the two locks in this order and never in an interrupt, and that
    /// it takes an ACL's registrations off the list before it frees the ACL or its group.
    pub(super) fn copy_registrations(self, copies: &mut KVVec<Registrant>) -> Option<(u32, usize)> {
        // SAFETY: The device is live. The locks guard the list, its entries and the flags, and so
        // keep each entry's ACL and group.
        unsafe {
            let state = &raw mut (*self.0).t10_pr;
            bindings::spin_lock(&raw mut (*self.0).dev_reservation_lock);
            bindings::spin_lock(&raw mut (*state).registration_lock);
            let count = links(&raw mut (*state).registration_list).count();
            for link in links(&raw mut (*state).registration_list) {
                let entry = container_of!(link, bindings::t10_pr_registration, pr_reg_list);
                let acl = (*entry).pr_reg_nacl;
                let scope = (*entry).pr_res_scope as u8 & !Registrant::TYPE_MASK;
                let kind = (*entry).pr_res_type as u8 & Registrant::TYPE_MASK;
                let _ = copies.push_within_capacity(Registrant {
                    key: (*entry).pr_res_key,
                    reservation: ((*entry).pr_res_holder != 0).then_some(scope | kind),
                    target_port: ((*entry).pr_reg_all_tg_pt == 0)
                        .then_some((*entry).tg_pt_sep_rtpi),
                    protocol: (*(*acl).se_tpg).proto_id as u8,
                    acl: AclName::of(acl),
                    group: GroupId((*acl).se_tpg.addr()),
                    isid: (*entry).isid_present_at_reg.then_some((*entry).pr_reg_isid),
                });
            }
            let generation = (&raw const (*state).pr_generation).read_volatile();
            let is_elsewhere = self.has_flag(bindings::TRANSPORT_FLAG_PASSTHROUGH_PGR)
                || (*self.0).dev_reservation_flags & bindings::DRF_SPC2_RESERVATIONS != 0;
            bindings::spin_unlock(&raw mut (*state).registration_lock);
            bindings::spin_unlock(&raw mut (*self.0).dev_reservation_lock);
            (!is_elsewhere).then_some((generation, count))
        }
    }

    /// Ends the reservation that `session` has made with RESERVE (6) or (10), if it has.
    ///
    /// WORKAROUND(nexus-loss): The core does this only when it removes a session, which has to wait
    /// for the backend. Assumes that without an ISID, these two fields are the whole reservation.
    pub(super) fn release_reservation(self, session: SessionId) {
        // SAFETY: The device is live, and the lock guards both fields.
        unsafe {
            let lock = &raw mut (*self.0).dev_reservation_lock;
            let flags = bindings::spin_lock_irqsave(lock);
            if (*self.0).reservation_holder.addr() == session.0 {
                (*self.0).reservation_holder = core::ptr::null_mut();
                (*self.0).dev_reservation_flags &= !bindings::DRF_SPC2_RESERVATIONS;
            }
            bindings::spin_unlock_irqrestore(lock, flags);
        }
    }
}

/// The core's command, with room for the two callbacks that [`Self::add_workarounds`] displaces.
///
/// The methods assume that parsing sets `execute_cmd` and `transport_complete_callback`, and that
/// the core calls the first after its checks, and the second when the command completes or fails.
#[repr(C)]
pub(super) struct RawCommand {
    /// This comes first, so that the core's pointer is a pointer to the whole.
    raw: Opaque<se_cmd>,
    execute: Option<unsafe extern "C" fn(*mut se_cmd) -> sense_reason_t>,
    complete: Option<unsafe extern "C" fn(*mut se_cmd, bool, *mut c_int) -> sense_reason_t>,
}

impl RawCommand {
    pub(super) fn new() -> Self {
        Self {
            raw: Opaque::zeroed(),
            execute: None,
            complete: None,
        }
    }

    /// Makes the command succeed without effect, once it has passed the core's checks.
    ///
    /// # Safety
    ///
    /// `raw` is prepared, and the caller has it to itself.
    pub(super) unsafe fn skip_execution(raw: *mut se_cmd) {
        /// # Safety
        ///
        /// The core is executing `raw`.
        unsafe extern "C" fn succeed(raw: *mut se_cmd) -> sense_reason_t {
            // SAFETY: By the requirements the command is ours to complete, as a backend would.
            unsafe { bindings::target_complete_cmd(raw, bindings::SAM_STAT_GOOD as u8) };
            bindings::TCM_NO_SENSE
        }

        // SAFETY: By the requirements nothing else uses the fields.
        unsafe {
            // A command of several stages is left alone, because it would go on to its next stage.
            if (*raw).transport_complete_callback.is_none() {
                (*raw).execute_cmd = Some(succeed);
            }
        }
    }

    /// Gives the command its buffers, which other fabrics do while it is parsed.
    ///
    /// Assumes that parsing does not look at the data, and that the flag keeps the core from
    /// allocating or freeing these lists.
    ///
    /// # Safety
    ///
    /// As for [`Self::skip_execution`]. The lists suit the command, and stay until its release.
    #[inline(always)]
    pub(super) unsafe fn set_buffers(raw: *mut se_cmd, [main, second]: [Option<SgSlice<'_>>; 2]) {
        // SAFETY: By the requirements nothing else uses the fields.
        unsafe {
            (*raw).data_length = main.as_ref().map_or(0, SgSlice::len);
            if let Some(slice) = main {
                ((*raw).t_data_sg, (*raw).t_data_nents) = slice.as_raw();
                (*raw).se_cmd_flags |= bindings::SCF_PASSTHROUGH_SG_TO_MEM_NOALLOC;
            }
            if let Some(slice) = second {
                ((*raw).t_bidi_data_sg, (*raw).t_bidi_data_nents) = slice.as_raw();
            }
        }
    }

    /// Steers the command around the bugs of the core and of its `backend`.
    ///
    /// Assumes that a backend reads a short CDB from `__t_task_cdb`, and only when it executes it.
    ///
    /// # Safety
    ///
    /// As for [`Self::skip_execution`]. `raw` is in a `RawCommand`, and is submitted next.
    #[inline(always)]
    pub(super) unsafe fn add_workarounds(raw: *mut se_cmd, backend: Backend) {
        let this = raw.cast::<Self>();
        // SAFETY: By the requirements `this` is valid, and nothing else uses the fields.
        unsafe {
            let (opcode, outward) = (
                (*raw).__t_task_cdb[0],
                (*raw).data_direction == bindings::DMA_TO_DEVICE,
            );
            // WORKAROUND(compare-and-write): When COMPARE AND WRITE fails before it has begun, as
            // on a unit attention, `compare_and_write_callback()` releases a semaphore that it does
            // not hold. That callback is therefore hidden until the command has begun.
            (*this).execute = (*raw).execute_cmd;
            (*this).complete = (*raw).transport_complete_callback.take();
            if (*this).complete.is_some() {
                (*raw).execute_cmd = Some(Self::execute);
            } else if backend == Backend::Pscsi && matches!(opcode, MODE_SENSE_6 | MODE_SENSE_10) {
                (*raw).execute_cmd = Some(Self::execute_without_lun);
            } else if opcode == PERSISTENT_RESERVE_OUT
                && (*raw).__t_task_cdb[1] & SERVICE_ACTION_MASK == REGISTER
            {
                (*raw).execute_cmd = Some(Self::execute_register);
            } else if (*raw).prot_op != bindings::TARGET_PROT_NORMAL && !outward {
                (*raw).transport_complete_callback = Some(Self::complete_in_workqueue);
            }
            // WORKAROUND(sync-immed): `fd_execute_sync_cache()` reads the command after
            // completing it.
            if backend == Backend::File
                && matches!(opcode, SYNCHRONIZE_CACHE_10 | SYNCHRONIZE_CACHE_16)
            {
                (*raw).__t_task_cdb[1] &= !IMMED;
            }
        }
    }

    /// Does in this thread what `target_submit()` may leave to the backstore's submission work.
    ///
    /// WORKAROUND(preempt-flush): PREEMPT AND ABORT flushes that work, and so cannot run in it.
    /// Assumes that a command with data-out needs only this state to be started.
    ///
    /// # Safety
    ///
    /// `raw` has data-out, and is ready for `target_submit()`. The caller may sleep.
    pub(super) unsafe fn submit_directly(raw: *mut se_cmd) {
        // SAFETY: By the requirements nothing else uses the command before it is started, and it is
        // still ours to fail if that returns an error.
        unsafe {
            (*raw).t_state = bindings::TRANSPORT_NEW_CMD;
            (*raw).transport_state |= bindings::CMD_T_ACTIVE;
            let reason = bindings::transport_generic_new_cmd(raw);
            if reason != bindings::TCM_NO_SENSE {
                bindings::transport_generic_request_failure(raw, reason);
            }
        }
    }

    /// Puts the displaced callbacks back, and executes the command.
    ///
    /// # Safety
    ///
    /// The core is executing `raw`, which has been through [`Self::add_workarounds`].
    unsafe extern "C" fn execute(raw: *mut se_cmd) -> sense_reason_t {
        // SAFETY: By the requirements. The core would have called `execute` in the same way.
        unsafe {
            let Self {
                execute, complete, ..
            } = *raw.cast::<Self>();
            (*raw).execute_cmd = execute;
            (*raw).transport_complete_callback = complete.and(Some(Self::complete_read));
            execute.map_or(bindings::TCM_UNSUPPORTED_SCSI_OPCODE, |execute| {
                execute(raw)
            })
        }
    }

    /// WORKAROUND(compare-and-write): Told of a failure, `compare_and_write_callback()` warns if the
    /// backend has failed the read, and keeps the semaphore if the command has no blocks. Assumes
    /// that told of success, it only releases the semaphore in both cases.
    ///
    /// # Safety
    ///
    /// The core calls this as the callback of a command that has been through [`Self::execute`].
    unsafe extern "C" fn complete_read(
        raw: *mut se_cmd,
        success: bool,
        is_last: *mut c_int,
    ) -> sense_reason_t {
        // SAFETY: By the requirements the core would have called `complete` in the same way.
        unsafe {
            let has_ended = (*raw).scsi_status != 0 || (*raw).t_task_nolb == 0;
            let complete = (*raw.cast::<Self>()).complete;
            complete.map_or(bindings::TCM_NO_SENSE, |complete| {
                complete(raw, success || has_ended, is_last)
            })
        }
    }

    /// WORKAROUND(pscsi-mode-sense): On a read-only LUN, `pscsi_complete_cmd()` maps the data of a
    /// MODE SENSE in an interrupt, which crashes if that has several pages. It does not if it finds
    /// no LUN, so the fabric driver has to set the WP bit itself. Assumes that once the core has
    /// made its checks, `orig_fe_lun` serves only for lookups that may fail.
    ///
    /// # Safety
    ///
    /// As for [`Self::execute`].
    unsafe extern "C" fn execute_without_lun(raw: *mut se_cmd) -> sense_reason_t {
        // SAFETY: By the requirements the command is ours, and any number can be looked up.
        unsafe {
            (*raw).orig_fe_lun = u64::MAX;
            Self::execute(raw)
        }
    }

    /// WORKAROUND(spec-i-pt): When REGISTER with SPEC_I_PT fails, `core_scsi3_decode_spec_i_port()`
    /// keeps its hold on the sender's mapped LUN, whose removal then never ends. Assumes that the
    /// hold is a reference and a dependency in configfs, and that only PERSISTENT RESERVE OUT
    /// takes such references. The driver runs one of those at a time on a backstore.
    ///
    /// # Safety
    ///
    /// As for [`Self::execute`].
    unsafe extern "C" fn execute_register(raw: *mut se_cmd) -> sense_reason_t {
        // SAFETY: By the requirements the command pins its session and so the ACL, and it is still
        // ours after a failure. A reference that it has gained keeps the entry and its mapped LUN.
        // Counting makes this do nothing in a kernel that drops the reference itself.
        unsafe {
            let (acl, lun) = ((*(*raw).se_sess).se_node_acl, (*raw).orig_fe_lun);
            let references = || {
                let mut found = None;
                for_each_entry(acl, |entry| {
                    if (*entry).mapped_lun == lun {
                        found = Some((entry, bindings::kref_read(&raw const (*entry).pr_kref)));
                    }
                });
                found
            };
            let (before, reason) = (references(), Self::execute(raw));
            // That function is not the source of these failures.
            let took_no_hold = matches!(
                reason,
                bindings::TCM_NO_SENSE
                    | bindings::TCM_RESERVATION_CONFLICT
                    | bindings::TCM_PARAMETER_LIST_LENGTH_ERROR
            );
            let Some((entry, count)) = before.filter(|_| !took_no_hold) else {
                return reason;
            };
            if references() == Some((entry, count.wrapping_add(1))) {
                let mapping = (*entry).se_lun_acl;
                if !mapping.is_null() {
                    bindings::target_undepend_item(&raw mut (*mapping).se_lun_group.cg_item);
                }
                if bindings::refcount_dec_and_test(&raw mut (*entry).pr_kref.refcount) {
                    bindings::complete(&raw mut (*entry).pr_comp);
                }
            }
            reason
        }
    }

    /// Keeps the core from checking a read's protection information in the backend's interrupt.
    /// Assumes that it completes a command in a workqueue if that has any such callback.
    ///
    /// # Safety
    ///
    /// `is_last` is valid for writing.
    unsafe extern "C" fn complete_in_workqueue(
        _: *mut se_cmd,
        _: bool,
        is_last: *mut c_int,
    ) -> sense_reason_t {
        // SAFETY: By the requirements.
        unsafe { *is_last = 1 };
        bindings::TCM_NO_SENSE
    }
}

/// # Safety
///
/// `pointer` is protected by RCU, and the caller is a reader.
unsafe fn follow<T>(pointer: *mut *mut T) -> *mut T {
    // SAFETY: By the requirements.
    unsafe { bindings::rcu_dereference(pointer.cast()) }.cast()
}

/// Calls `visit`, as an RCU reader, with the entry of each LUN that is mapped into an ACL.
///
/// Assumes that the entries, their LUNs and their devices are all freed only after a grace period.
///
/// # Safety
///
/// `acl` is live.
unsafe fn for_each_entry(
    acl: *mut bindings::se_node_acl,
    mut visit: impl FnMut(*mut bindings::se_dev_entry),
) {
    let _reader = rcu::read_lock();
    // SAFETY: The ACL is live, and RCU keeps its entries.
    unsafe {
        let mut link = follow(&raw mut (*acl).lun_entry_hlist.first);
        while !link.is_null() {
            visit(container_of!(link, bindings::se_dev_entry, link));
            link = follow(&raw mut (*link).next);
        }
    }
}

/// Calls `visit`, as an RCU reader, with each unit that is mapped into an ACL, and with its device.
///
/// # Safety
///
/// `acl` is live, and `visit` does not keep the device.
pub(super) unsafe fn for_each_unit(
    acl: *mut bindings::se_node_acl,
    mut visit: impl FnMut(LogicalUnit, Device),
) {
    const REGISTERED: c_ulong = 1 << bindings::DEF_PR_REG_ACTIVE;

    // SAFETY: The ACL is live, and RCU keeps all that it leads to. The values that can change are
    // mere hints, and are read as volatile.
    unsafe {
        for_each_entry(acl, |entry| {
            let device = Device(follow(&raw mut (*(*entry).se_lun).lun_se_dev));
            if device.0.is_null() {
                return;
            }
            let attributes = &raw const (*device.0).dev_attrib;
            let interlock = (&raw const (*attributes).emulate_ua_intlck_ctrl).read_volatile();
            let unit = LogicalUnit {
                lun: (*entry).mapped_lun,
                device: device.id(),
                pass_through: device.is_pass_through(),
                read_only: (&raw const (*entry).lun_access_ro).read_volatile(),
                takes_copies: (&raw const (*attributes).emulate_3pc).read_volatile(),
                reports_aborts: device.reports_aborts(),
                registered: (&raw const (*entry).deve_flags).read_volatile() & REGISTERED != 0,
                attention: !bindings::list_empty_careful(&raw const (*entry).ua_list)
                    && interlock == bindings::TARGET_UA_INTLCK_CTRL_CLEAR,
            };
            visit(unit, device);
        });
    }
}

/// Calls `visit` with each of a group's ACLs.
///
/// Assumes that `acl_node_mutex` guards the list, and that an ACL leaves it before it is freed.
///
/// # Safety
///
/// `group` is registered.
pub(super) unsafe fn for_each_acl(
    group: *mut bindings::se_portal_group,
    mut visit: impl FnMut(&ListedAcl),
) {
    // SAFETY: Registering initialized the mutex and the list, and the mutex keeps the ACLs on it.
    unsafe {
        bindings::mutex_lock(&raw mut (*group).acl_node_mutex);
        for link in links(&raw mut (*group).acl_node_list) {
            let acl = container_of!(link, bindings::se_node_acl, acl_list);
            visit(&ListedAcl {
                name: AclName::of(acl),
                generated: (*acl).dynamic_node_acl,
                queue_depth: limit_of((*acl).queue_depth),
            });
        }
        bindings::mutex_unlock(&raw mut (*group).acl_node_mutex);
    }
}

/// Calls `access` with an ACL's tag and queue depth, under the mutex that [`for_each_acl`] holds.
///
/// Assumes that once it has made the ACL, the core reads these only for its debug messages.
///
/// # Safety
///
/// `acl` is live, and its group is registered.
pub(super) unsafe fn with_acl_settings<R>(
    acl: *mut bindings::se_node_acl,
    access: impl FnOnce(&mut [u8; bindings::MAX_ACL_TAG_SIZE as usize], &mut u32) -> R,
) -> R {
    // SAFETY: Registering initialized the mutex, and this module uses the fields only under it.
    unsafe {
        let mutex = &raw mut (*(*acl).se_tpg).acl_node_mutex;
        bindings::mutex_lock(mutex);
        let result = access(&mut (*acl).acl_tag, &mut (*acl).queue_depth);
        bindings::mutex_unlock(mutex);
        result
    }
}

/// WORKAROUND(acl-name): `target_fabric_make_nodeacl()` frees a refused ACL, but not the allocation
/// that holds a long name. Assumes that giving the ACL a short name frees that.
///
/// # Safety
///
/// The caller is the `fabric_init_nodeacl` of `acl`, and refuses it.
pub(super) unsafe fn free_acl_name(acl: *mut bindings::se_node_acl) {
    // SAFETY: The core has initialized the item, which is not yet in configfs, so nothing else
    // reads its name. The format takes no arguments.
    unsafe {
        let item = &raw mut (*acl).acl_group.cg_item;
        bindings::config_item_set_name(item, c"refused".as_char_ptr());
    }
}

/// Marks a LUN as being removed, a little before the core does.
///
/// Assumes that the early mark does no harm, and that the core clears it at the end.
///
/// # Safety
///
/// The caller is the `fabric_pre_unlink` of `lun`.
pub(super) unsafe fn mark_lun_as_going(lun: *mut bindings::se_lun) {
    // SAFETY: By the requirements the LUN is live, and this task is the flag's only writer.
    unsafe { (&raw mut (*lun).lun_shutdown).write_volatile(true) };
}

/// Whether one of a group's LUNs has that mark.
///
/// Assumes that `tpg_lun_mutex` guards the list, and that a LUN leaves it before it is freed.
///
/// # Safety
///
/// `group` is registered.
pub(super) unsafe fn has_going_lun(group: *mut bindings::se_portal_group) -> bool {
    let mut found = false;
    // SAFETY: Registering initialized the mutex and the list, and the mutex keeps the LUNs on it.
    // The flag can be set without the mutex, so it is read as volatile.
    unsafe {
        bindings::mutex_lock(&raw mut (*group).tpg_lun_mutex);
        let mut link = (*group).tpg_lun_hlist.first;
        while !link.is_null() {
            let lun = container_of!(link, bindings::se_lun, link);
            found |= (&raw const (*lun).lun_shutdown).read_volatile();
            link = (*link).next;
        }
        bindings::mutex_unlock(&raw mut (*group).tpg_lun_mutex);
    }
    found
}
