// SPDX-License-Identifier: GPL-2.0

//! The LIO target core, for fabric drivers. Knows nothing of SRP.
//!
//! A driver implements [`Fabric`]. The administrator's `mkdir`s make [`Port`]s and [`Group`]s, a
//! login opens a [`Session`] on one of a group's ACLs, and a [`Command`] is handed to the core
//! whole and comes back whole.
//!
//! # Examples
//!
//! This sends INQUIRY to LUN 0 of a session, for any fabric whose part of a command is `Task`.
//!
//! ```
//! use crate::{
//!     lio::*,
//!     sys::{numa::Node, pages::{Pages, SgSlice}},
//! };
//! use kernel::prelude::*;
//!
//! struct Task {
//!     data_in: Pages,
//!     len: u32,
//! }
//!
//! impl Buffers for Task {
//!     fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2] {
//!         [None, self.data_in.sg_slice(0, self.len)]
//!     }
//! }
//!
//! fn inquire<F: Fabric<Task = Task>>(session: &Session<F>) -> Result {
//!     let data_in = Pages::new(96, Node::ANY)?;
//!     let mut command = Command::<F>::new(Task { data_in, len: 0 })?;
//!     let request = Request {
//!         tag: 1,
//!         lun: 0,
//!         cdb: &[0x12, 0, 0, 0, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
//!         attribute: TaskAttribute::Simple,
//!         direction: Direction::In,
//!         len: 96,
//!     };
//!     // The core parses the CDB first, and says how much data there will be.
//!     let Some(transfer) = command.prepare(session, &request)? else {
//!         F::complete(command);
//!         return Ok(());
//!     };
//!     command.len = transfer.len;
//!     command.submit().map_err(|_| EINVAL)
//! }
//!
//! /// Call this from [`Fabric::complete`], where the command comes back.
//! fn finished<F: Fabric<Task = Task>>(command: Command<F>) {
//!     match command.outcome() {
//!         Outcome::Data(_, len) => pr_info!("{len} bytes of inquiry data\n"),
//!         Outcome::Status(status) => pr_info!("status {status}\n"),
//!         Outcome::Aborted => {}
//!     }
//! }
//! ```
//!
//! C headers: `include/target/`

mod attribute;
mod command;
mod fabric;
mod group;
mod management;
mod reservations;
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
        AclRule,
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
        DeviceId,
        LogicalUnit,
        Session,
        SessionId, //
    }, //
};
