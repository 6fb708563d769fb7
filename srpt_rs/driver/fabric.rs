// SPDX-License-Identifier: GPL-2.0

//! The driver as the target core sees it.

use super::{
    acl,
    configfs,
    group::{
        Group,
        GroupData,
        Label, //
    },
    port::Port,
    settings::{
        self,
        Settings, //
    },
    Driver, //
};
use crate::{
    base::Escaped,
    compat::prelude::*,
    engine::{
        Cause,
        Task, //
    },
    lio,
    proto::{
        self,
        Name,
        PortId, //
    },
    sys::log::log,
    target::PortGroup, //
};
use kernel::{
    str::CString,
    sync::Arc, //
};

impl lio::Fabric for Driver {
    /// targetcli knows fabrics by a fixed list of names.
    const NAME: &'static CStr = c"srpt";
    const PROTOCOL: lio::Protocol = lio::Protocol::Srp;
    const MAX_TRANSFER: u32 = proto::MAX_TRANSFER;

    type Port = Port;
    type Group = GroupData;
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
        for adapter in self.adapters.iter() {
            for number in port.ports_on(&adapter) {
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
            (None, Name::Guid(guid)) => PortId::default_gid(guid),
            (None, Name::Address(_)) => return Err(EINVAL),
        };
        Ok((port, CString::try_from_fmt(format_args!("{gid}"))?))
    }

    fn make_group(&self, _: &lio::Port<Self>, name: &[u8]) -> Result<GroupData> {
        Ok(GroupData {
            label: Label::new(name)?,
            settings: Settings::new(),
            members: PortGroup::new(&self.target)?,
        })
    }

    /// ib_srpt stores the state of every group under this tag.
    fn group_tag(_: &GroupData) -> u16 {
        1
    }

    fn follows(group: &GroupData, rule: lio::AclRule) -> bool {
        let value = match rule {
            lio::AclRule::Generate => group.settings.generate_acls(),
            lio::AclRule::KeepGenerated => group.settings.keep_generated_acls(),
            lio::AclRule::ProtectGenerated => group.settings.protect_generated_acls(),
            lio::AclRule::ProtectMapped => group.settings.protect_mapped_luns(),
        };
        value != 0
    }

    fn group_added(&self, group: Arc<Group>) -> Result {
        self.target.groups.insert(&group.members)?;
        self.groups
            .insert(&group)
            .inspect_err(|_| self.group_removed(&group))?;
        settings::apply_all(self, &group);
        Ok(())
    }

    fn group_removed(&self, group: &Group) {
        group.members.remove_from(&self.target);
        self.groups.remove(group);
    }

    fn set_enabled(&self, group: &Group, enabled: bool) {
        group.members.set_enabled(enabled);
    }

    fn check_acl(&self, group: &Group, name: &[u8]) -> Result {
        acl::check_name(group, name)
    }

    fn close_session(&self, session: lio::SessionId) {
        self.target.close_channels(Cause::AclRemoved, |channel| {
            channel.nexus.session_id == session
        });
    }
}
