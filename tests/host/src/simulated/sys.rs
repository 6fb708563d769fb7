// SPDX-License-Identifier: GPL-2.0

//! Memory, locks and workqueues. Each checks that its context may use it, and allocations can fail.

pub(crate) use super::scheduler::in_task;
use super::{report, scheduler, Event};
use std::{
    cell::{Cell, RefCell},
    ffi::CStr,
};

thread_local! {
    pub(crate) static CLOCK: Cell<u64> = const { Cell::new(0) };
    /// How far each reading moves the clock on.
    pub(crate) static CLOCK_STEP: Cell<u64> = const { Cell::new(1) };
    /// The allocation that is this many from now fails. Zero means that none does.
    pub(crate) static FAIL_ALLOCATION: Cell<u32> = const { Cell::new(0) };
    pub(crate) static HAS_FAILED_ALLOCATION: Cell<bool> = const { Cell::new(false) };
    pub(crate) static IO_ITEMS: Cell<usize> = const { Cell::new(2048) };
    /// The number of values that are behind an `Arc`.
    pub(crate) static SHARED_VALUES: Cell<isize> = const { Cell::new(0) };
    /// The address and the name of each lock as it is taken, while this is `Some`.
    pub(crate) static LOCKS_TAKEN: RefCell<Option<Vec<(usize, &'static CStr)>>> = const { RefCell::new(None) };
}

pub(crate) fn now() -> u64 {
    CLOCK.replace(CLOCK.get() + CLOCK_STEP.get())
}

pub(crate) fn warn_once(what: &CStr) {
    report(Event::Warned(what.to_str().unwrap().into()));
}

pub(super) fn allocate() -> prelude::Result {
    scheduler::might_sleep();
    allocate_atomically()
}

fn allocate_atomically() -> prelude::Result {
    match FAIL_ALLOCATION.replace(FAIL_ALLOCATION.get().saturating_sub(1)) {
        1 => {
            HAS_FAILED_ALLOCATION.set(true);
            Err(prelude::ENOMEM)
        }
        _ => Ok(()),
    }
}

pub(crate) mod prelude {
    use super::{allocate, SHARED_VALUES};
    pub(crate) use super::{
        lock::{new_lock, Mutex, SpinLock},
        log::log,
    };
    pub(crate) use std::sync::atomic::{AtomicBool as AtomicFlag, Ordering::Relaxed};
    use std::{
        cell::Cell,
        ops::{Deref, DerefMut},
        rc::Rc,
    };

    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Error(&'static str);
    pub(crate) type Result<T = (), E = Error> = std::result::Result<T, E>;
    pub(crate) type KBox<T> = Box<T>;

    pub(crate) const EINVAL: Error = Error("EINVAL");
    pub(crate) const ENOMEM: Error = Error("ENOMEM");
    pub(crate) const ENOSPC: Error = Error("ENOSPC");
    pub(crate) const GFP_KERNEL: u8 = 1;
    pub(crate) const __GFP_NOWARN: u8 = 2;
    pub(crate) const PAGE_SIZE: usize = 4096;

    pub(crate) struct Arc<T>(Rc<T>);

    impl<T> Arc<T> {
        pub(crate) fn new(value: T, _: u8) -> Result<Self> {
            allocate()?;
            SHARED_VALUES.set(SHARED_VALUES.get() + 1);
            Ok(Self(Rc::new(value)))
        }

        pub(crate) fn ptr_eq(one: &Self, other: &Self) -> bool {
            Rc::ptr_eq(&one.0, &other.0)
        }
    }

    impl<T> Clone for Arc<T> {
        fn clone(&self) -> Self {
            Self(self.0.clone())
        }
    }

    impl<T> Deref for Arc<T> {
        type Target = T;

        fn deref(&self) -> &T {
            &self.0
        }
    }

    impl<T> Drop for Arc<T> {
        fn drop(&mut self) {
            SHARED_VALUES.set(SHARED_VALUES.get() - isize::from(Rc::strong_count(&self.0) == 1));
        }
    }

    pub(crate) struct KVec<T>(Vec<T>);

    impl<T> KVec<T> {
        pub(crate) fn new() -> Self {
            Self(Vec::new())
        }

        pub(crate) fn with_capacity(capacity: usize, _: u8) -> Result<Self> {
            allocate().map(|()| Self(Vec::with_capacity(capacity)))
        }

        pub(crate) fn reserve(&mut self, more: usize, _: u8) -> Result {
            allocate().map(|()| self.0.reserve(more))
        }

        pub(crate) fn push(&mut self, item: T, _: u8) -> Result {
            allocate().map(|()| self.0.push(item))
        }

        pub(crate) fn push_within_capacity(&mut self, item: T) -> Result {
            self.insert_within_capacity(self.len(), item)
        }

        pub(crate) fn insert_within_capacity(&mut self, place: usize, item: T) -> Result {
            let has_room = self.len() < self.capacity();
            has_room.then(|| self.0.insert(place, item)).ok_or(EINVAL)
        }

        pub(crate) fn remove(&mut self, place: usize) -> Result<T> {
            Ok(self.0.remove(place))
        }
    }

    impl<T> Default for KVec<T> {
        fn default() -> Self {
            Self::new()
        }
    }

    impl<T> Deref for KVec<T> {
        type Target = Vec<T>;

        fn deref(&self) -> &Vec<T> {
            &self.0
        }
    }

    impl<T> DerefMut for KVec<T> {
        fn deref_mut(&mut self) -> &mut Vec<T> {
            &mut self.0
        }
    }

    pub(crate) struct Atomic<T>(Cell<T>);

    impl<T: Copy> Atomic<T>
    where
        std::num::Wrapping<T>: std::ops::Add<Output = std::num::Wrapping<T>>,
    {
        pub(crate) fn new(value: T) -> Self {
            Self(Cell::new(value))
        }

        pub(crate) fn load<O>(&self, _: O) -> T {
            self.0.get()
        }

        pub(crate) fn store<O>(&self, value: T, _: O) {
            self.0.set(value);
        }

        pub(crate) fn fetch_add<O>(&self, amount: T, _: O) -> T {
            self.0
                .replace((std::num::Wrapping(self.0.get()) + std::num::Wrapping(amount)).0)
        }

        pub(crate) fn add<O>(&self, amount: T, order: O) {
            self.fetch_add(amount, order);
        }
    }
}

pub(crate) mod lock {
    use super::{allocate, prelude::Result, scheduler, LOCKS_TAKEN};
    use std::{
        cell::{RefCell, RefMut},
        ffi::CStr,
        ops::{Deref, DerefMut},
    };

    pub(crate) type SpinLock<T> = Lock<T, true>;
    pub(crate) type Mutex<T> = Lock<T, false>;

    macro_rules! new_lock {
        ($value:expr, $name:literal) => {
            $crate::sys::lock::Lock::new($value, $name)
        };
    }
    pub(crate) use new_lock;

    pub(crate) struct Lock<T, const SPINS: bool>(Box<RefCell<T>>, &'static CStr);

    impl<T, const SPINS: bool> Lock<T, SPINS> {
        pub(crate) fn new(value: T, name: &'static CStr) -> Result<Self> {
            allocate().map(|()| Self(Box::new(RefCell::new(value)), name))
        }

        /// Those who wait for the lock sleep on this, and those who wait for a change on the next.
        fn address(&self) -> usize {
            std::ptr::from_ref(&*self.0).addr()
        }

        fn approach(&self) {
            LOCKS_TAKEN.with_borrow_mut(|all| {
                all.iter_mut()
                    .for_each(|all| all.push((self.address(), self.1)))
            });
            scheduler::preempt();
        }

        pub(crate) fn notify_all(&self) {
            scheduler::notify(self.address() + 1);
        }
    }

    impl<T> SpinLock<T> {
        pub(crate) fn with<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
            self.approach();
            scheduler::without_interrupts(|| access(&mut self.0.borrow_mut()))
        }

        pub(crate) fn wait_until(
            &self,
            timeout_ms: Option<u32>,
            mut done: impl FnMut(&mut T) -> bool,
        ) {
            while !self.with(&mut done)
                && scheduler::sleep(self.address() + 1, timeout_ms.is_some())
            {}
        }
    }

    pub(crate) struct Guard<'a, T>(Option<RefMut<'a, T>>, usize);

    impl<T> Mutex<T> {
        pub(crate) fn lock(&self) -> Guard<'_, T> {
            scheduler::might_sleep();
            self.approach();
            loop {
                match self.0.try_borrow_mut() {
                    Ok(value) => return Guard(Some(value), self.address()),
                    Err(_) => scheduler::sleep(self.address(), false),
                };
            }
        }

        pub(crate) fn wait<'a>(&'a self, guard: &mut Guard<'a, T>) {
            *guard = Guard(None, self.address());
            scheduler::sleep(self.address() + 1, false);
            *guard = self.lock();
        }

        pub(crate) fn wait_interruptible<'a>(&'a self, guard: &mut Guard<'a, T>, ms: u32) -> u32 {
            *guard = Guard(None, self.address());
            let was_woken = scheduler::sleep(self.address() + 1, true);
            *guard = self.lock();
            if was_woken {
                ms
            } else {
                0
            }
        }
    }

    impl<T> Deref for Guard<'_, T> {
        type Target = T;

        fn deref(&self) -> &T {
            self.0.as_ref().unwrap()
        }
    }

    impl<T> DerefMut for Guard<'_, T> {
        fn deref_mut(&mut self) -> &mut T {
            self.0.as_mut().unwrap()
        }
    }

    impl<T> Drop for Guard<'_, T> {
        fn drop(&mut self) {
            scheduler::notify(self.1);
        }
    }
}

pub(crate) mod workqueue {
    use super::{allocate, numa::Node, prelude::*, scheduler};
    use std::{cell::Cell, ffi::CStr, rc::Rc};

    pub(crate) fn io_items_per_node() -> usize {
        super::IO_ITEMS.get()
    }

    #[derive(PartialEq)]
    pub(crate) enum Kind {
        Io,
        BottomHalf,
        Slow,
    }

    pub(crate) struct OwnedQueue(Kind);

    impl OwnedQueue {
        pub(crate) fn new(_: &CStr, kind: Kind) -> Result<Self> {
            Ok(Self(kind))
        }

        pub(crate) fn spawn(&self, job: impl FnOnce() + 'static) {
            match allocate() {
                Ok(()) => scheduler::spawn(false, job),
                Err(_) => job(),
            }
        }

        pub(crate) fn drain(&self) {
            assert_eq!(scheduler::thread_count(), 0, "a thread is stuck");
        }
    }

    macro_rules! new_work {
        ($owner:expr, $run:expr, $name:literal) => {
            $crate::sys::workqueue::Work::new($owner, $run)
        };
    }
    pub(crate) use new_work;

    pub(crate) struct Work<T> {
        owner: Arc<T>,
        run: fn(&Arc<T>),
        /// Whether it is pending, and whether it has a thread. It never has two.
        state: Rc<(Cell<bool>, Cell<bool>)>,
    }

    impl<T: 'static> Work<T> {
        pub(crate) fn new(owner: &Arc<T>, run: fn(&Arc<T>)) -> Result<Self> {
            allocate().map(|()| Self {
                owner: owner.clone(),
                run,
                state: Rc::default(),
            })
        }

        pub(crate) fn twin(&self) -> Result<Self> {
            super::allocate_atomically().map(|()| Self {
                owner: self.owner.clone(),
                run: self.run,
                state: Rc::default(),
            })
        }

        pub(crate) fn queue_on(&self, queue: &OwnedQueue, _: Node) {
            let (owner, run, state) = (self.owner.clone(), self.run, self.state.clone());
            state.0.set(true);
            if !state.1.replace(true) {
                scheduler::spawn(queue.0 == Kind::BottomHalf, move || {
                    while state.0.take() {
                        run(&owner);
                    }
                    state.1.set(false);
                });
            }
        }
    }
}

pub(crate) mod plug {
    use super::scheduler::set_before_sleep;

    pub(crate) struct Plug<'a>(&'a dyn Fn());

    impl Plug<'_> {
        pub(crate) fn around(before_sleep: &dyn Fn(), batch: impl FnOnce(&Plug<'_>)) {
            let plug = Plug(before_sleep);
            batch(&plug);
            plug.finish();
        }

        pub(crate) fn finish(&self) {
            // SAFETY: There is no callback.
            unsafe { set_before_sleep(None) };
        }

        pub(crate) fn arm(&self) {
            // SAFETY: `around` takes the callback back.
            unsafe { set_before_sleep(Some(self.0)) };
        }
    }
}

pub(crate) mod log {
    macro_rules! log {
        ($level:ident, $($format:tt)*) => {
            _ = format!($($format)*)
        };
    }
    pub(crate) use log;

    pub(crate) struct RateLimit;

    impl RateLimit {
        pub(crate) fn new(_: i32) -> super::prelude::Result<Self> {
            Ok(Self)
        }

        pub(crate) fn allows(&self) -> bool {
            true
        }
    }
}

pub(crate) mod numa {
    #[derive(Clone, Copy)]
    pub(crate) struct Node;

    impl Node {
        pub(crate) const ANY: Self = Self;
    }
}

pub(crate) mod namespace {
    pub(crate) struct NamespaceId;
}

pub(crate) mod pages {
    pub(crate) type SgSlice<'a> = &'a mut [u8];
}
