// SPDX-License-Identifier: GPL-2.0

//! The work that runs once a second, for as long as there is anything to watch.

use super::Driver;
use crate::sys::numa::Node;
use kernel::{
    sync::Arc,
    time::msecs_to_jiffies,
    workqueue::WorkItem, //
};

const INTERVAL_MS: u32 = 1000;

impl Driver {
    /// If the watchdog is running, it runs once more, and so cannot miss what has just been added.
    pub(super) fn start_watchdog(self: &Arc<Self>) {
        self.target.queues.teardown.enqueue(Node::ANY, self.clone());
    }

    pub(super) fn stop_watchdog(&self) {
        *self.stopping.lock() = true;
        self.stop.notify_all();
    }

    /// Returns `false`, at once, if the module is being unloaded.
    fn sleep_for_interval(&self) -> bool {
        let mut stopping = self.stopping.lock();
        if !*stopping {
            let _ = self
                .stop
                .wait_interruptible_timeout(&mut stopping, msecs_to_jiffies(INTERVAL_MS));
        }
        !*stopping
    }
}

impl WorkItem for Driver {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let mut has_work = true;
        while has_work && this.sleep_for_interval() {
            has_work = this.leave_deleted_namespaces();
            this.target.for_each_channel(|channel| {
                channel.tick();
                has_work = true;
            });
            // This comes last, because a channel that has just gone may have left one.
            has_work |= this.disconnections.lock().tick();
        }
    }
}
