// SPDX-License-Identifier: GPL-2.0

//! The driver's part of a port group.

use super::{
    settings::Settings,
    Driver, //
};
use crate::{
    base::{
        Escaped,
        Keyed,
        List, //
    },
    lio,
    target::{
        Acl,
        PortGroup, //
    }, //
};
use core::fmt;
use kernel::{
    prelude::*,
    sync::Arc, //
};

pub(super) type Group = lio::Group<Driver>;

/// The name of a directory in configfs.
pub(super) struct Label(KVec<u8>);

impl Label {
    pub(super) fn new(name: &[u8]) -> Result<Self> {
        let mut label = KVec::new();
        label.extend_from_slice(name, GFP_KERNEL)?;
        Ok(Self(label))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.0).fmt(f)
    }
}

pub(crate) struct GroupData {
    pub(super) label: Label,
    pub(super) settings: Settings,
    /// Its ACLs, nexuses and channels.
    pub(super) members: Arc<PortGroup>,
}

impl Keyed for Group {
    type Key = u64;

    fn key(&self) -> &u64 {
        self.members.key()
    }
}

impl Group {
    pub(super) fn removed_acls(&self) -> Result<KVec<Arc<Acl>>> {
        self.members.removed_acls(|visit| {
            self.for_each_acl(|acl| {
                if !acl.generated {
                    visit(&acl.name);
                }
            })
        })
    }

    /// Without memory, they stay until the next call.
    pub(super) fn forget_removed_acls(&self) {
        for acl in self.removed_acls().iter().flatten() {
            self.members.forget_acl(acl);
        }
    }

    /// Does the same unless some group generates ACLs, since a removed one then keeps its hosts out.
    pub(super) fn prune_acls(&self, groups: &List<Self>) {
        if !groups.any(|group| group.settings.generate_acls() != 0) {
            self.forget_removed_acls();
        }
    }
}

/// Shows a group as its path below the fabric's directory.
pub(super) struct Path<'a>(pub(super) &'a Group);

impl fmt::Display for Path<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0.port().label, self.0.label)
    }
}
