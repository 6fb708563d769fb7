// SPDX-License-Identifier: GPL-2.0

//! The driver as the target core sees it.

use super::{
    channel::Task,
    configfs,
    group::{
        Group,
        Label,
        Setting,
        Settings, //
    },
    port::Port,
    Cause,
    Driver, //
};
use crate::{
    lio,
    proto::{
        self,
        name::{
            Escaped,
            Name,
            PortId, //
        }, //
    },
    sys::log::log, //
};
use kernel::{
    prelude::*,
    str::CString,
    sync::Arc, //
};

const DEFAULT_SUBNET_PREFIX: u64 = 0xfe80 << 48;

impl lio::Fabric for Driver {
    /// targetcli knows fabrics by a fixed list of names.
    const NAME: &'static CStr = c"srpt";
    const PROTOCOL: lio::Protocol = lio::Protocol::Srp;
    const MAX_TRANSFER: u32 = proto::MAX_TRANSFER;

    type Port = Port;
    type Group = Settings;
    type Task = Task;

    fn attributes(attributes: &mut lio::Attributes<Self>) -> Result {
        configfs::list(attributes)
    }

    fn make_port(&self, text: &[u8]) -> Result<(Port, CString)> {
        let shown = Escaped(text);
        let name = Name::of_port(text).map_err(|why| {
            log!(pr_err, "\"{shown}\" cannot name a port: {why}; use the port's first GID as 0x and 32 hex digits, or its GUID as xxxx:xxxx:xxxx:xxxx");
            EINVAL
        })?;
        let (port, mut present) = (Port::new(name, Label::new(text)?)?, None);
        for adapter in self.registry.lock().adapters() {
            for number in port.ports_on(adapter) {
                present = present.or(adapter.gid(number));
            }
        }
        if present.is_none() {
            log!(
                pr_notice,
                "no RDMA port is named {shown} at present; it will serve when one is"
            );
        }
        // ib_srpt stores reservations and ALUA state under the GID, whichever name the port has.
        let gid = match (present, name) {
            (Some(gid), _) | (None, Name::Id(gid)) => gid,
            (None, Name::Guid(guid)) => PortId::new(DEFAULT_SUBNET_PREFIX, guid),
            (None, Name::Address(_)) => return Err(EINVAL),
        };
        Ok((port, CString::try_from_fmt(format_args!("{gid}"))?))
    }

    fn make_group(&self, _: &lio::Port<Self>, name: &[u8]) -> Result<Settings> {
        Settings::new(name)
    }

    /// ib_srpt stores the state of every group under this tag.
    fn group_tag(_: &Settings) -> u16 {
        1
    }

    fn follows(group: &Settings, rule: lio::AclRule) -> bool {
        let setting = match rule {
            lio::AclRule::Generate => Setting::GenerateAcls,
            lio::AclRule::KeepGenerated => Setting::KeepGeneratedAcls,
            lio::AclRule::ProtectGenerated => Setting::ProtectGeneratedAcls,
            lio::AclRule::ProtectMapped => Setting::ProtectMappedLuns,
        };
        group.get(setting) != 0
    }

    fn group_added(&self, group: Arc<Group>) -> Result {
        self.groups.lock().push(group.clone(), GFP_KERNEL)?;
        self.explain_cut(&group, Setting::SendQueueLen);
        Ok(())
    }

    fn group_removed(&self, group: &Group) {
        self.set_enabled(group, false);
        self.registry.lock().forget_totals_of(group);
        self.groups
            .lock()
            .retain(|other| !core::ptr::eq(&**other, group));
    }

    fn set_enabled(&self, group: &Group, enabled: bool) {
        let registry = self.registry.lock();
        group.set_enabled(enabled);
        drop(registry);
        if !enabled {
            self.close_channels(Cause::GroupDisabled, |member| {
                member.channel.nexus.acl.is_in(group)
            });
        }
    }

    fn check_acl(&self, text: &[u8]) -> Result {
        Name::of_acl(text).map(|_| ()).map_err(|why| {
            log!(pr_err, "\"{}\" cannot name an ACL: {why}; use a port identifier as 0x and 32 hex digits, a GUID as xxxx:xxxx:xxxx:xxxx, or an IP address", Escaped(text));
            EINVAL
        })
    }

    fn close_session(&self, session: lio::SessionId) {
        self.close_channels(Cause::AclRemoved, |member| member.session.id() == session);
    }
}
