// SPDX-License-Identifier: GPL-2.0

//! An ACL as its administrator sees it: the check of its name, and its files in configfs.

use super::{
    group::Group,
    Driver, //
};
use crate::{
    base::Escaped,
    compat::prelude::*,
    lio::{
        self,
        AclAttribDir,
        AclAuthDir,
        AclDir,
        AclName,
        AclTag,
        Attribute,
        Attributes, //
    },
    proto::Name,
    rdma::Peer,
    sys::{
        log::log,
        param::number, //
    }, //
};
use core::{
    fmt::Write,
    str, //
};
use kernel::sync::Arc;

type Acl<'a> = lio::Acl<'a, Driver>;

pub(super) fn add_files(files: &mut Attributes<Driver>) -> Result {
    files.add::<AclDir, Info>()?;
    files.add::<AclDir, Tag>()?;
    files.add::<AclAuthDir, AuthenticateTarget>()?;
    files.add::<AclAttribDir, MaxCommands>()
}

/// Whether `group` may have an ACL named `text`.
///
/// A second spelling of one name would go on admitting a host whose ACL has been deleted. ib_srpt looks
/// for an identifier with and without `0x`, so scripts may make both of those, and get only a warning.
pub(super) fn check_name(group: &Group, text: &[u8]) -> Result {
    let shown = Escaped(text);
    let name = Name::of_acl(text).map_err(|why| {
        log!(pr_err, "\"{shown}\" cannot name an ACL: {why}; use a port identifier as 0x and 32 hex digits, a GUID as xxxx:xxxx:xxxx:xxxx, or an IP address");
        EINVAL
    })?;
    let mut result = Ok(());
    group.for_each_acl(|other| {
        let other = other.name.as_bytes();
        if other == text || Name::of_acl(other) != Ok(name) {
            return;
        }
        let only_prefix_differs =
            text.strip_prefix(b"0x") == Some(other) || other.strip_prefix(b"0x") == Some(text);
        let other = Escaped(other);
        if only_prefix_differs {
            log!(pr_warn, "the ACLs {other} and {shown} admit the same host, which stays admitted until both are deleted");
        } else {
            log!(pr_err, "\"{shown}\" is another spelling of the ACL {other}; use that one, or delete it first");
            result = Err(EEXIST);
        }
    });
    result
}

/// Has the channels of the ACL `name` follow its `max_commands`.
pub(super) fn apply_limit(group: &Group, name: &AclName) {
    group.members.update_limit(name, || {
        let mut limit = 0;
        group.for_each_acl(|acl| {
            if acl.name == *name {
                limit = acl.queue_depth;
            }
        });
        limit
    });
}

enum MaxCommands {}

#[vtable]
impl Attribute<Driver, AclAttribDir> for MaxCommands {
    const NAME: &'static CStr = c"max_commands";

    fn show(_: &Arc<Driver>, acl: Acl<'_>, out: &mut dyn Write) -> Result {
        Ok(writeln!(out, "{}", acl.queue_depth())?)
    }

    fn store(_: &Arc<Driver>, acl: Acl<'_>, value: &[u8]) -> Result {
        acl.set_queue_depth(number("max_commands", value, &(0..=65535))?);
        apply_limit(acl.group, &acl.name());
        Ok(())
    }

    /// ib_srpt lacks this file, and reports an error for a configuration that was saved with it.
    fn is_saved(acl: Acl<'_>) -> bool {
        acl.queue_depth() != 0
    }
}

/// The name of the ACL's host, which `targetcli tag` sets.
enum Tag {}

#[vtable]
impl Attribute<Driver, AclDir> for Tag {
    const NAME: &'static CStr = c"tag";

    fn show(_: &Arc<Driver>, acl: Acl<'_>, out: &mut dyn Write) -> Result {
        let tag = acl.tag();
        let text = str::from_utf8(tag.as_bytes()).map_err(|_| EINVAL)?;
        Ok(writeln!(out, "{text}")?)
    }

    fn store(_: &Arc<Driver>, acl: Acl<'_>, value: &[u8]) -> Result {
        // targetcli removes a tag with this word.
        let text = match value.trim_ascii() {
            b"NULL" => &[],
            text => text,
        };
        // targetcli fails on what is not UTF-8, and would pass a control character to the terminal.
        let is_plain = str::from_utf8(text).is_ok_and(|text| !text.chars().any(char::is_control));
        let Some(tag) = AclTag::new(text).filter(|_| is_plain) else {
            let most = AclTag::MAX_LEN;
            log!(
                pr_err,
                "a tag must be UTF-8 of at most {most} bytes, without control characters"
            );
            return Err(EINVAL);
        };
        acl.set_tag(&tag);
        Ok(())
    }
}

/// An ACL's channels, in the words of the iSCSI target, which are what `targetcli sessions` reads.
enum Info {}

#[vtable]
impl Attribute<Driver, AclDir> for Info {
    const NAME: &'static CStr = c"info";

    fn show(_: &Arc<Driver>, acl: Acl<'_>, out: &mut dyn Write) -> Result {
        // That format has room for one session, so an ACL with several shows its oldest.
        let acl = acl.group.members.acls.get(&Some(acl.name()));
        let Some(nexus) = acl.and_then(|acl| acl.oldest_nexus(|channel| channel.is_open())) else {
            return Ok(writeln!(out, "No active SRP session")?);
        };
        writeln!(
            out,
            "InitiatorName: {0}\nInitiatorAlias: {0}",
            nexus.initiator
        )?;
        writeln!(out, "LIO Session ID: {}   SessionType: SRP", nexus.id)?;
        writeln!(out, "Session State: TARG_SESS_STATE_LOGGED_IN")?;
        // Each connection has to be whole, and the file is a page at most.
        for channel in nexus
            .channels
            .iter()
            .filter(|channel| channel.is_open())
            .take(32)
        {
            writeln!(
                out,
                "CID: {}  Connection State: TARG_CONN_STATE_LOGGED_IN",
                channel.id
            )?;
            let cm = match channel.ends.peer {
                Peer::Gid(_) => "IB_CM",
                Peer::Address(_) => "RDMA_CM",
            };
            writeln!(out, "   Address {} {cm}", channel.ends.peer)?;
        }
        Ok(())
    }
}

/// SRP has no authentication, but `targetcli sessions detail` fails without this file.
enum AuthenticateTarget {}

#[vtable]
impl Attribute<Driver, AclAuthDir> for AuthenticateTarget {
    const NAME: &'static CStr = c"authenticate_target";

    fn show(_: &Arc<Driver>, (): (), out: &mut dyn Write) -> Result {
        Ok(writeln!(out, "0")?)
    }
}
