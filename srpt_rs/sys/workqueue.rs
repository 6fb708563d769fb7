// SPDX-License-Identifier: GPL-2.0

//! Workqueues that a module owns, and so can wait for before it is unloaded.

use super::numa::Node;
use crate::{
    bindings,
    compat::{
        kernel_str,
        prelude::*, //
    }, //
};
use core::ptr::NonNull;
use kernel::{
    sync::{
        Arc,
        LockClassKey, //
    },
    workqueue::{
        self,
        impl_has_work,
        Queue,
        RawWorkItem,
        WorkItem, //
    }, //
};

/// Where a queue's work runs.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// It runs near the CPU that queued it, and even when memory is short. sysfs can change its CPUs
    /// and its priority.
    Io,
    /// It runs in the softirq that follows the interrupt that queued it.
    BottomHalf,
    /// It runs on any CPU, and may wait for long.
    Slow,
}

/// How many items a [`Kind::Io`] queue runs at once if all are for one node. Nodes share its limit.
pub(crate) fn io_items_per_node() -> usize {
    // SAFETY: This only reads a mask.
    let nodes = unsafe { bindings::num_nodes_with_cpus() };
    bindings::WQ_MAX_ACTIVE.checked_div(nodes).unwrap_or(0) as usize
}

/// A workqueue. Dropping it waits for its work, so that work must not be what drops it.
///
/// It takes no delayed work, whose timer could outlive it.
///
/// # Invariants
///
/// The pointer is to a workqueue of that kind which `self` owns.
pub(crate) struct OwnedQueue(NonNull<bindings::workqueue_struct>, Kind);

// SAFETY: Any thread may destroy a workqueue.
unsafe impl Send for OwnedQueue {}
// SAFETY: Workqueues do their own locking.
unsafe impl Sync for OwnedQueue {}

impl OwnedQueue {
    pub(crate) fn new(name: &CStr, kind: Kind) -> Result<Self> {
        let (flags, max_active) = match kind {
            Kind::Io => (
                bindings::WQ_UNBOUND | bindings::WQ_SYSFS | bindings::WQ_MEM_RECLAIM,
                bindings::WQ_MAX_ACTIVE as c_int,
            ),
            Kind::BottomHalf => (bindings::WQ_PERCPU | bindings::WQ_BH, 0),
            Kind::Slow => (bindings::WQ_UNBOUND, 0),
        };
        // SAFETY: The name is a C string, which the workqueue copies.
        let queue = unsafe { bindings::alloc_workqueue(name.as_char_ptr(), flags, max_active) };
        NonNull::new(queue)
            .map(|queue| Self(queue, kind))
            .ok_or(ENOMEM)
    }

    /// Queues `item` for a CPU of `node`, or for this CPU if the queue is a bottom half.
    pub(crate) fn enqueue<W: RawWorkItem<0> + Send + 'static>(&self, node: Node, item: W) {
        let (node, queue) = (node.as_raw(), self.0.as_ptr().cast());
        // Queueing fails only if the item is queued already, and then it has yet to run.
        let _ = match self.1 {
            // SAFETY: By the invariant the queue is live, and the reference ends with this call.
            Kind::BottomHalf => unsafe { Queue::from_raw(queue) }.enqueue(item),
            // SAFETY: The closure returns false only if the work is queued already, and the item is
            // `Send` and static. By the invariants the queue is live and unbound, and the node valid.
            _ => unsafe {
                item.__enqueue(move |work| kernel::bindings::queue_work_node(node, queue, work))
            },
        };
    }

    /// Runs `job` on the queue, or here and now if there is no memory for that. May sleep.
    ///
    /// [`Queue::try_spawn`] would drop the job instead.
    pub(crate) fn spawn<F: FnOnce() + Send + 'static>(&self, job: F) {
        let init =
            pin_init!(Spawned { work <- workqueue::new_work!("OwnedQueue::spawn"), job: None });
        match KBox::pin_init(init, GFP_KERNEL) {
            Ok(mut spawned) => {
                *spawned.as_mut().project().job = Some(job);
                self.enqueue(Node::ANY, spawned)
            }
            Err(_) => job(),
        }
    }

    /// Waits until the queue is empty and none of its work is running.
    pub(crate) fn drain(&self) {
        // SAFETY: By the invariant the queue is live.
        unsafe { bindings::drain_workqueue(self.0.as_ptr()) }
    }
}

#[pin_data]
struct Spawned<F> {
    #[pin]
    work: workqueue::Work<Self>,
    job: Option<F>,
}

impl_has_work! {
    impl{F} HasWork<Self> for Spawned<F> { self.work }
}

impl<F: FnOnce()> WorkItem for Spawned<F> {
    type Pointer = Pin<KBox<Self>>;

    fn run(mut this: Pin<KBox<Self>>) {
        if let Some(job) = this.as_mut().project().job.take() {
            job();
        }
    }
}

impl Drop for OwnedQueue {
    fn drop(&mut self) {
        // SAFETY: By the invariant the queue is ours, and no borrow is left to queue more work.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) }
    }
}

/// A function of a `T` that can be queued again and again, in any context. It keeps the `T` alive.
pub(crate) struct Work<T>(Arc<Item<T>>);

/// Allocates a [`Work`] with a lock class of its own.
macro_rules! new_work {
    ($owner:expr, $run:expr, $name:literal) => {
        $crate::sys::workqueue::Work::new($owner, $run, $name, ::kernel::static_lock_class!())
    };
}
pub(crate) use new_work;

#[pin_data]
struct Item<T> {
    #[pin]
    work: workqueue::Work<Self>,
    owner: Arc<T>,
    run: fn(&Arc<T>),
}

impl_has_work! {
    impl{T} HasWork<Self> for Item<T> { self.work }
}

impl<T> WorkItem for Item<T> {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        (this.run)(&this.owner);
    }
}

impl<T: Send + Sync + 'static> Work<T> {
    pub(crate) fn new(
        owner: &Arc<T>,
        run: fn(&Arc<T>),
        name: &'static CStr,
        key: Pin<&'static LockClassKey>,
    ) -> Result<Self> {
        let name = kernel_str(name);
        let init =
            pin_init!(Item { work <- workqueue::Work::new(name, key), owner: owner.clone(), run });
        Arc::pin_init(init, GFP_KERNEL).map(Self)
    }

    /// Makes another item that does the same, and that can run while this one does. Does not sleep.
    pub(crate) fn twin(&self) -> Result<Self> {
        let (owner, run) = (self.0.owner.clone(), self.0.run);
        let init = pin_init!(Item { work <- workqueue::new_work!("Work::twin"), owner, run });
        Arc::pin_init(init, GFP_ATOMIC | __GFP_NOWARN).map(Self)
    }

    pub(crate) fn queue_on(&self, queue: &OwnedQueue, node: Node) {
        queue.enqueue(node, self.0.clone());
    }
}
