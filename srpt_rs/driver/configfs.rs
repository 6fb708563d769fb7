// SPDX-License-Identifier: GPL-2.0

//! The driver's files in configfs, other than a group's settings and those of an ACL.

use super::{
    acl,
    group::Group,
    settings,
    Driver, //
};
use crate::{
    compat::prelude::*,
    engine::Cause,
    lio::{
        Attribute,
        Attributes,
        DiscoveryDir,
        FabricDir,
        GroupDir, //
    },
    parameters,
    proto::Guid,
    rdma::{
        Device,
        Transport, //
    },
    sys::{
        log::log,
        module,
        param::number, //
    }, //
};
use core::{
    fmt::Write,
    net::SocketAddr, //
};
use kernel::sync::Arc;

/// The membership bit of a partition key.
const FULL_MEMBER: u16 = 0x8000;
/// A file is a page at most, which has room for this many lines of `add_target`.
const MAX_PARTITIONS: usize = 30;

pub(super) fn list(files: &mut Attributes<Driver>) -> Result {
    files.add::<FabricDir, Version>()?;
    files.add::<DiscoveryDir, RdmaCmPort>()?;
    files.add::<DiscoveryDir, ListenAddresses>()?;
    settings::add_files(files)?;
    files.add::<GroupDir, AddTarget>()?;
    files.add::<GroupDir, CloseChannel>()?;
    acl::add_files(files)
}

enum Version {}

#[vtable]
impl Attribute<Driver, FabricDir> for Version {
    const NAME: &'static CStr = c"version";

    fn show(_: &Arc<Driver>, (): (), out: &mut dyn Write) -> Result {
        Ok(writeln!(out, "srpt_rs {}", module::version())?)
    }
}

enum RdmaCmPort {}

#[vtable]
impl Attribute<Driver, DiscoveryDir> for RdmaCmPort {
    const NAME: &'static CStr = c"rdma_cm_port";

    fn show(_: &Arc<Driver>, (): (), out: &mut dyn Write) -> Result {
        Ok(writeln!(out, "{}", parameters::RDMA_CM_PORT.get())?)
    }

    fn store(driver: &Arc<Driver>, (): (), value: &[u8]) -> Result {
        driver.listen(number("rdma_cm_port", value, &(0..=u16::MAX.into()))? as u16)
    }
}

enum ListenAddresses {}

#[vtable]
impl Attribute<Driver, DiscoveryDir> for ListenAddresses {
    const NAME: &'static CStr = c"listen_addresses";

    fn show(driver: &Arc<Driver>, (): (), out: &mut dyn Write) -> Result {
        Ok(writeln!(out, "{}", *driver.listen_addresses.lock())?)
    }

    fn store(driver: &Arc<Driver>, (): (), value: &[u8]) -> Result {
        driver.set_listen_addresses(value)
    }
}

/// A line for each way to reach the group's port, in the form that ib_srp's `add_target` takes.
enum AddTarget {}

#[vtable]
impl Attribute<Driver, GroupDir> for AddTarget {
    const NAME: &'static CStr = c"add_target";

    fn show(driver: &Arc<Driver>, group: &Group, out: &mut dyn Write) -> Result {
        let Guid(service) = parameters::service_guid();
        let cm_port = parameters::RDMA_CM_PORT.get() as u16;
        let mut result = Ok(());
        let mut line = |path: core::fmt::Arguments<'_>| {
            result = result.and(writeln!(
                out,
                "id_ext={service:016x},ioc_guid={service:016x},{path}"
            ));
        };
        let listen_addresses = driver.listen_addresses.lock().clone();
        for adapter in driver.adapters.iter() {
            for port in group.port().ports_on(&adapter) {
                if adapter.device.transport(port) == Transport::InfiniBand {
                    let gid = adapter.gid(port).map_or(0, |gid| gid.0);
                    let (prefix, guid) = ((gid >> 64) as u64, gid as u64);
                    for pkey in partitions(&adapter.device, port)? {
                        line(format_args!(
                            "dgid={prefix:016x}{guid:016x},pkey={pkey:04x},service_id={service:016x}"
                        ));
                    }
                } else if cm_port != 0 {
                    adapter.device.addresses(port, |address| {
                        if listen_addresses.includes(address) {
                            line(format_args!("dest={}", SocketAddr::new(address, cm_port)))
                        }
                    });
                }
            }
        }
        Ok(result?)
    }
}

/// The keys with which a full member reaches each partition that a port is in.
fn partitions(device: &Device, port: u32) -> Result<KVec<u16>> {
    let mut keys = KVec::new();
    for key in device.partition_keys(port) {
        let key = key | FULL_MEMBER;
        // A table can have a partition twice, with both kinds of membership.
        if key != FULL_MEMBER && !keys.contains(&key) && keys.len() < MAX_PARTITIONS {
            keys.push(key, GFP_KERNEL)?;
        }
    }
    Ok(keys)
}

enum CloseChannel {}

#[vtable]
impl Attribute<Driver, GroupDir> for CloseChannel {
    const NAME: &'static CStr = c"close_channel";

    fn store(_: &Arc<Driver>, group: &Group, value: &[u8]) -> Result {
        let id = u64::from(number("close_channel", value, &(1..=u32::MAX))?);
        if !group
            .members
            .close_channels(Cause::Administrator, |channel| channel.id == id)
        {
            log!(pr_err, "this port group has no channel {id}");
            return Err(ENOENT);
        }
        Ok(())
    }
}
