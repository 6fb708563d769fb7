// SPDX-License-Identifier: GPL-2.0

//! The LIO target core, for fabric drivers. Knows nothing of SRP.
//!
//! A driver implements [`Fabric`]. The administrator's `mkdir`s make [`Port`]s and [`Group`]s, a
//! login opens a [`Session`] on one of a group's ACLs, and a [`Command`] is handed to the core
//! whole and comes back whole.
//!
//! C headers: `include/target/`

mod attribute;
mod command;
mod fabric;
mod group;
mod management;
mod session;

pub(crate) use self::{
    attribute::{
        AclAuthDir,
        AclDir,
        Attribute,
        Attributes,
        DiscoveryDir,
        FabricDir,
        GroupAttribDir,
        GroupDir, //
    },
    command::{
        Buffers,
        Command,
        Direction,
        Outcome,
        Request,
        TaskAttribute,
        Transfer, //
    },
    fabric::{
        Fabric,
        Protocol,
        Registration, //
    },
    group::{
        AclName,
        Group,
        Port, //
    },
    management::TaskManagement,
    session::{
        Session,
        SessionId, //
    }, //
};
