// SPDX-License-Identifier: GPL-2.0

//! The module's own `proto`, and what must hold of it for any input.

// The driver is the only user of some items. The kernel's lint settings allow nested `if`s.
#[allow(dead_code, clippy::collapsible_if)]
#[path = "../../../srpt_rs/proto/mod.rs"]
mod proto;

pub mod invariants;

#[cfg(test)]
mod tests;
