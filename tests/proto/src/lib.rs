// SPDX-License-Identifier: GPL-2.0

//! The module's own kernel-free layers, and what must hold of them for any input.

// The driver is the only user of some items. The kernel's lint settings allow nested `if`s.
#![allow(clippy::collapsible_if)]

#[cfg(test)]
#[allow(dead_code)]
#[path = "../../../srpt_rs/base/mod.rs"]
mod base;
#[cfg(test)]
#[allow(dead_code)]
#[path = "../../../srpt_rs/engine/mod.rs"]
mod engine;
#[allow(dead_code)]
#[path = "../../../srpt_rs/proto/mod.rs"]
mod proto;

pub mod invariants;

#[cfg(test)]
mod tests;
