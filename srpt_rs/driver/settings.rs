// SPDX-License-Identifier: GPL-2.0

//! The numbers that an administrator can set for a port group.
//!
//! A channel uses the values from the time of its login, except those about generated ACLs.

use super::{
    group::Group,
    Driver, //
};
use crate::{
    compat::prelude::*,
    engine::{
        Cause,
        MIN_SEND_DEPTH, //
    },
    lio::{
        Attribute,
        Attributes,
        GroupAttribDir,
        GroupDir, //
    },
    parameters,
    sys::{
        log::text,
        param::number, //
    }, //
};
use core::fmt::Write;
use kernel::{
    sync::{
        atomic::{
            Atomic,
            Relaxed, //
        },
        Arc, //
    }, //
};

pub(super) const DEFAULT_MAX_RDMA_LEN: u32 = 1 << 16;

/// Makes each entry a field, a method that reads it, and a file in configfs.
///
/// The file exists only if the condition after `if` holds. The function after `then` is called
/// when the group is made, and after each change.
macro_rules! settings {
    ($($field:ident: $name:literal in $directory:ident, $range:expr, $default:expr
        $(, if $offered:expr)? $(, then $changed:path)?;)*) => {
        pub(super) struct Settings {
            $($field: Atomic<u32>,)*
        }

        impl Settings {
            pub(super) fn new() -> Self {
                Self { $($field: Atomic::new($default),)* }
            }

            $(pub(super) fn $field(&self) -> u32 {
                self.$field.load(Relaxed)
            })*
        }

        pub(super) fn apply_all(driver: &Driver, group: &Group) {
            $($($changed(driver, group);)?)*
        }

        pub(super) fn add_files(files: &mut Attributes<Driver>) -> Result {
            $(if true $(&& $offered)? {
                enum File {}

                #[vtable]
                impl Attribute<Driver, $directory> for File {
                    const NAME: &'static CStr = $name;

                    fn show(_: &Arc<Driver>, group: &Group, out: &mut dyn Write) -> Result {
                        Ok(writeln!(out, "{}", group.settings.$field())?)
                    }

                    fn store(_driver: &Arc<Driver>, group: &Group, value: &[u8]) -> Result {
                        let range = $range;
                        group.settings.$field.store(number(text($name), value, &range)?, Relaxed);
                        $($changed(_driver, group);)?
                        Ok(())
                    }
                }

                files.add::<$directory, File>()?;
            })*
            Ok(())
        }
    };
}

settings! {
    max_rdma_len: c"srp_max_rdma_size" in GroupAttribDir, 1 << 16..=1 << 24, DEFAULT_MAX_RDMA_LEN;
    max_response_len: c"srp_max_rsp_size" in GroupAttribDir, 40..=1024, 256;
    send_queue_len: c"srp_sq_size" in GroupAttribDir, MIN_SEND_DEPTH..=65535, 4096,
        then check_send_queue;
    use_srq: c"use_srq" in GroupAttribDir, 0..=1, 0, then check_srq;
    generate_acls: c"generate_node_acls" in GroupAttribDir, 0..=1, 0,
        if has_demo_mode(), then apply_generation;
    keep_generated_acls: c"cache_dynamic_acls" in GroupAttribDir, 0..=1, 0, if has_demo_mode();
    protect_generated_acls: c"demo_mode_write_protect" in GroupAttribDir, 0..=1, 1,
        if has_demo_mode(), then protect_generated;
    protect_mapped_luns: c"prod_mode_write_protect" in GroupAttribDir, 0..=1, 0, if has_demo_mode();
    use_cred_req: c"use_cred_req" in GroupDir, 0..=1, parameters::USE_CRED_REQ.get();
    use_aer: c"use_aer" in GroupDir, 0..=1, parameters::USE_AER.get();
    keepalive: c"keepalive" in GroupDir, 0..=3600, parameters::KEEPALIVE.get();
}

/// targetcli saves all of `attrib`, and ib_srpt could not restore a file that it lacks.
fn has_demo_mode() -> bool {
    parameters::DEMO_MODE.get() != 0
}

fn check_send_queue(driver: &Driver, group: &Group) {
    driver
        .adapters
        .iter()
        .for_each(|adapter| adapter.check_send_queue(group));
}

fn check_srq(driver: &Driver, group: &Group) {
    driver
        .adapters
        .iter()
        .for_each(|adapter| adapter.check_srq(group));
}

fn apply_generation(driver: &Driver, group: &Group) {
    if group.settings.generate_acls() == 0 {
        group
            .members
            .close_channels(Cause::AclNoLongerGenerated, |channel| {
                channel.nexus.acl.is_generated()
            });
    } else {
        // Setting this anew lets the hosts of the port's removed ACLs have generated ones.
        for other in driver
            .groups
            .iter()
            .filter(|other| other.port().name == group.port().name)
        {
            other.forget_removed_acls();
        }
    }
}

fn protect_generated(_: &Driver, group: &Group) {
    group
        .members
        .update_protection(|| group.settings.protect_generated_acls() != 0);
}
