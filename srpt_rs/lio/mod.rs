// SPDX-License-Identifier: GPL-2.0

//! The LIO target core, for fabric drivers. Knows nothing of SRP.
//!
//! A driver implements [`Fabric`]. The administrator's `mkdir`s make [`Port`]s and [`Group`]s, a
//! login opens a [`Session`] on one of a group's ACLs, and a [`Command`] is handed to the core
//! whole and comes back whole.
//!
//! # Examples
//!
//! This sends INQUIRY to LUN 0 of a session, for any fabric whose [`Task`] is `Inquiry`.
//!
//! ```
//! use crate::{
//!     lio::*,
//!     sys::{numa::Node, pages::{Pages, SgSlice}},
//! };
//! use kernel::prelude::*;
//!
//! struct Inquiry {
//!     data_in: Pages,
//!     len: u32,
//! }
//!
//! impl Task for Inquiry {
//!     fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2] {
//!         [None, self.data_in.sg_slice(0, self.len)]
//!     }
//!
//!     fn complete(command: Command<Self>) {
//!         match command.outcome() {
//!             Outcome::Data(_, len) => pr_info!("{len} bytes of inquiry data\n"),
//!             Outcome::Status(status) => pr_info!("status {status}\n"),
//!             Outcome::Aborted => {}
//!         }
//!     }
//! }
//!
//! fn inquire(session: &Session<Inquiry>) -> Result {
//!     let data_in = Pages::new(96, Node::ANY)?;
//!     let mut command = Command::new(Inquiry { data_in, len: 0 })?;
//!     let info = CommandInfo {
//!         tag: 1,
//!         lun: 0,
//!         cdb: &[0x12, 0, 0, 0, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
//!         attribute: TaskAttribute::Simple,
//!         direction: DataDirection::In,
//!         len: 96,
//!     };
//!     // The core parses the CDB first, and says how much data there will be.
//!     let Some(transfer) = command.prepare(session, &info)? else {
//!         Inquiry::complete(command);
//!         return Ok(());
//!     };
//!     command.len = transfer.len;
//!     command.submit().map_err(|_| EINVAL)
//! }
//! ```
//!
//! C headers: `include/target/`

mod acl;
mod attribute;
mod command;
mod fabric;
mod group;
mod internals;
mod management;
mod reservations;
mod saving;
mod session;
mod types;

pub(crate) use self::{
    acl::{
        Acl,
        AclName,
        AclTag, //
    },
    attribute::{
        AclAttribDir,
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
        Command,
        Task, //
    },
    fabric::{
        AclRule,
        Fabric,
        Protocol,
        Registration, //
    },
    group::{
        Group,
        Port, //
    },
    reservations::Registrant,
    session::Session,
    types::*, //
};
