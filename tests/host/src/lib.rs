// SPDX-License-Identifier: GPL-2.0

//! The module's upper layers on the host, and what must hold of their parsers for any input.

// The driver is the only user of some items. The kernel's lint settings allow nested `if`s, and its
// allocations have an error type of their own, which `?` converts.
#![allow(dead_code, clippy::collapsible_if, clippy::needless_question_mark)]

#[allow(unused_imports)]
#[path = "../../../srpt_rs/base/mod.rs"]
mod base;
#[allow(unused_imports)]
#[path = "../../../srpt_rs/engine/mod.rs"]
mod engine;
#[allow(unused_imports)]
#[path = "../../../srpt_rs/proto/mod.rs"]
mod proto;
#[path = "../../../srpt_rs/scsi/mod.rs"]
mod scsi;
#[allow(unused_imports)]
#[path = "../../../srpt_rs/target/mod.rs"]
mod target;

pub mod invariants;
mod simulated;
#[cfg(test)]
mod tests;

use simulated::{lio, rdma, sys, trace};
