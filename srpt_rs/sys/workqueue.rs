// SPDX-License-Identifier: GPL-2.0

//! Workqueues that a module owns, and so can wait for before it is unloaded.

use super::numa::Node;
use crate::bindings;
use core::{
    ops::Deref,
    ptr::NonNull, //
};
use kernel::{
    prelude::*,
    sync::{
        new_mutex,
        Arc,
        Completion,
        Mutex, //
    },
    workqueue::{
        impl_has_work,
        new_work,
        Queue,
        RawWorkItem,
        Work,
        WorkItem, //
    }, //
};

/// Where a queue's work runs.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// It runs near the CPU that queued it, even when memory is short. sysfs sets its affinity.
    Io,
    /// It runs in the softirq that follows the interrupt that queued it.
    BottomHalf,
    /// It runs on any CPU, and may wait for long.
    Slow,
}

/// A workqueue. Dropping it waits for its work, so that work must not be what drops it.
///
/// # Invariants
///
/// The pointer is to a workqueue that `self` owns.
pub(crate) struct OwnedQueue(NonNull<bindings::workqueue_struct>);

// SAFETY: Any thread may destroy a workqueue.
unsafe impl Send for OwnedQueue {}
// SAFETY: Workqueues do their own locking.
unsafe impl Sync for OwnedQueue {}

impl OwnedQueue {
    pub(crate) fn new(name: &CStr, kind: Kind) -> Result<Self> {
        let flags = match kind {
            Kind::Io => bindings::WQ_UNBOUND | bindings::WQ_SYSFS | bindings::WQ_MEM_RECLAIM,
            Kind::BottomHalf => bindings::WQ_PERCPU | bindings::WQ_BH,
            Kind::Slow => bindings::WQ_UNBOUND,
        };
        // SAFETY: The name is a C string, which the workqueue copies.
        let queue = unsafe { bindings::alloc_workqueue(name.as_char_ptr(), flags) };
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }

    /// Does what [`Queue::enqueue`] does, but for a CPU of `node`. The queue must not be a
    /// [`Kind::BottomHalf`].
    pub(crate) fn enqueue_near<W, const ID: u64>(&self, node: Node, item: W) -> W::EnqueueOutput
    where
        W: RawWorkItem<ID> + Send + 'static,
    {
        let (node, queue) = (node.as_raw(), self.0.as_ptr().cast());
        // SAFETY: The closure returns false only if the work is queued already, and the item is
        // `Send` and static. By the invariants the queue is live and the node is valid.
        unsafe { item.__enqueue(move |work| kernel::bindings::queue_work_node(node, queue, work)) }
    }

    /// Runs `job` on the queue, or here and now if there is no memory for that. May sleep.
    ///
    /// [`Queue::try_spawn`] would drop the job instead.
    pub(crate) fn spawn<F: FnOnce() + Send + 'static>(&self, job: F) {
        self.spawn_near(Node::ANY, job)
    }

    fn spawn_near<F: FnOnce() + Send + 'static>(&self, node: Node, job: F) {
        let init = pin_init!(Spawned { work <- new_work!("OwnedQueue::spawn"), job: None });
        match KBox::pin_init(init, GFP_KERNEL) {
            Ok(mut spawned) => {
                *spawned.as_mut().project().job = Some(job);
                self.enqueue_near(node, spawned)
            }
            Err(_) => job(),
        }
    }

    /// Runs `make` near `node` and waits for it. What it allocates is on that node, unless the
    /// scheduler has lent the worker to another.
    pub(crate) fn make_on<T: Send + Unpin + 'static>(
        &self,
        node: Node,
        make: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if !node.has_neighbours() {
            return make();
        }
        let init = pin_init!(Made { done <- Completion::new(), result <- new_mutex!(None) });
        let made: Arc<Made<T>> = Arc::pin_init(init, GFP_KERNEL)?;
        let theirs = made.clone();
        self.spawn_near(node, move || {
            let result = make();
            *theirs.result.lock() = Some(result);
            theirs.done.complete_all();
        });
        made.done.wait_for_completion();
        let result = made.result.lock().take();
        result.ok_or(EINVAL)?
    }

    /// Waits until the queue is empty and none of its work is running.
    pub(crate) fn drain(&self) {
        // SAFETY: By the invariant the queue is live.
        unsafe { bindings::drain_workqueue(self.0.as_ptr()) }
    }
}

#[pin_data]
struct Made<T> {
    #[pin]
    done: Completion,
    #[pin]
    result: Mutex<Option<Result<T>>>,
}

#[pin_data]
struct Spawned<F> {
    #[pin]
    work: Work<Self>,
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

impl Deref for OwnedQueue {
    type Target = Queue;

    fn deref(&self) -> &Queue {
        // SAFETY: By the invariant the queue is live for as long as `self` is borrowed.
        unsafe { Queue::from_raw(self.0.as_ptr().cast()) }
    }
}

impl Drop for OwnedQueue {
    fn drop(&mut self) {
        // SAFETY: By the invariant the queue is ours, and no borrow is left to queue more work.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) }
    }
}
