// SPDX-License-Identifier: GPL-2.0

//! The layers below the target, simulated: threads and locks, an RDMA device and a target core.
//!
//! They have the interfaces of the module's own, and report what they are asked to do as events.

pub(crate) mod lio;
pub(crate) mod rdma;
pub(crate) mod scheduler;
pub(crate) mod sys;

use std::cell::RefCell;

/// A command is known by its tag, which the initiator also puts in the CDB's address.
#[derive(Debug)]
pub(crate) enum Event {
    /// The command has reached the backend, or has left it.
    Started(u64),
    Finished(u64),
    /// The command has removed the registration of this host.
    Preempted(u64, usize),
    /// The target has traced the end of a request, and whether that was aborted.
    Ended(u64, bool),
    Warned(String),
}

thread_local! {
    pub(crate) static EVENTS: RefCell<Vec<Event>> = const { RefCell::new(Vec::new()) };
}

fn report(event: Event) {
    EVENTS.with_borrow_mut(|events| events.push(event));
}

pub(crate) mod trace {
    pub(crate) fn command(_: u64, _: u64, _: u64, _: u8, _: u32, _: u32) {}

    pub(crate) fn completion(_: u64, tag: u64, _: u8, aborted: bool) {
        super::report(super::Event::Ended(tag, aborted));
    }

    pub(crate) fn send_done(_: u64) {}

    pub(crate) fn logout<T>(_: u64, _: T) {}
}
