// SPDX-License-Identifier: GPL-2.0

//! Drives the module's own target against simulated hosts, an RDMA device and backstores.

mod any_order;
mod budgets;
mod channel;
mod initiator;
mod nexuses;
mod sleepers;
mod throttle;
mod world;
