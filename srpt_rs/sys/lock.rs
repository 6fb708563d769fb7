// SPDX-License-Identifier: GPL-2.0

//! Locks that each come with a wait queue. They are on the heap, so their owners need no pinning.

use crate::{
    bindings,
    compat::{
        kernel_str,
        prelude::*, //
    }, //
};
use kernel::{
    sync::{
        lock::{
            self,
            mutex::MutexBackend,
            spinlock::SpinLockBackend,
            Backend, //
        },
        new_condvar,
        CondVar,
        CondVarTimeoutResult,
        LockClassKey,
        MutexGuard, //
    },
    task::MAX_SCHEDULE_TIMEOUT,
    time::{
        msecs_to_jiffies,
        Instant,
        Jiffies,
        Monotonic, //
    }, //
};

/// A spinlock that any context may take, and that is held with interrupts off.
///
/// It has no guard, because two guards that were dropped out of order would turn interrupts on
/// while one of the locks is still held.
pub(crate) type SpinLock<T> = Lock<T, IrqSave>;
pub(crate) type Mutex<T> = Lock<T, MutexBackend>;

/// Allocates a [`SpinLock`] or a [`Mutex`] with a lock class of its own.
macro_rules! new_lock {
    ($value:expr, $name:literal) => {
        $crate::sys::lock::Lock::new($value, $name, ::kernel::static_lock_class!())
    };
}
pub(crate) use new_lock;

pub(crate) struct Lock<T, B: Backend>(Pin<KBox<Inner<T, B>>>);

#[pin_data]
struct Inner<T, B: Backend> {
    #[pin]
    lock: lock::Lock<T, B>,
    #[pin]
    changed: CondVar,
}

impl<T, B: Backend> Lock<T, B> {
    pub(crate) fn new(
        value: T,
        name: &'static CStr,
        key: Pin<&'static LockClassKey>,
    ) -> Result<Self> {
        let init = pin_init!(Inner {
            lock <- lock::Lock::new(value, kernel_str(name), key),
            changed <- new_condvar!("Lock::changed"),
        });
        KBox::pin_init(init, GFP_KERNEL).map(Self)
    }

    pub(crate) fn notify_all(&self) {
        self.0.changed.notify_all();
    }
}

impl<T: Unpin> SpinLock<T> {
    #[inline(always)]
    pub(crate) fn with<R>(&self, access: impl FnOnce(&mut T) -> R) -> R {
        access(&mut self.0.lock.lock())
    }

    /// Sleeps until `done` holds, or until the timeout. Only workers may, since they get no signals.
    pub(crate) fn wait_until(&self, timeout_ms: Option<u32>, mut done: impl FnMut(&mut T) -> bool) {
        let mut left = timeout_ms.map_or(MAX_SCHEDULE_TIMEOUT as Jiffies, msecs_to_jiffies);
        let mut guard = self.0.lock.lock();
        while !done(&mut guard) {
            // An interruptible sleep keeps a slow backend from being reported as a hung task.
            match self.0.changed.wait_interruptible_timeout(&mut guard, left) {
                CondVarTimeoutResult::Woken { jiffies } => left = jiffies,
                _ if timeout_ms.is_some() => break,
                _ => {}
            }
        }
    }
}

impl<T> Mutex<T> {
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock.lock()
    }

    /// Sleeps until the next [`Self::notify_all`].
    pub(crate) fn wait(&self, guard: &mut MutexGuard<'_, T>) {
        self.0.changed.wait(guard);
    }

    /// Does the same for `ms` at most, and returns the time that is left. A signal leaves none.
    pub(crate) fn wait_interruptible(&self, guard: &mut MutexGuard<'_, T>, ms: u32) -> u32 {
        let start = Instant::<Monotonic>::now();
        match self
            .0
            .changed
            .wait_interruptible_timeout(guard, msecs_to_jiffies(ms))
        {
            CondVarTimeoutResult::Woken { .. } => {
                ms.saturating_sub(start.elapsed().as_millis() as u32)
            }
            _ => 0,
        }
    }
}

/// The [`Backend`] for `spin_lock_irqsave()`.
pub(crate) struct IrqSave;

// SAFETY: A `spinlock_t` gives mutual exclusion, and the default `relock` saves the flags anew.
unsafe impl Backend for IrqSave {
    type State = <SpinLockBackend as Backend>::State;
    type GuardState = c_ulong;

    unsafe fn init(
        ptr: *mut Self::State,
        name: *const c_char,
        key: *mut kernel::bindings::lock_class_key,
    ) {
        // SAFETY: The state and the requirements are those of `SpinLockBackend`.
        unsafe { SpinLockBackend::init(ptr, name, key) }
    }

    #[inline]
    unsafe fn lock(ptr: *mut Self::State) -> c_ulong {
        // SAFETY: The caller guarantees an initialised lock.
        unsafe { bindings::spin_lock_irqsave(ptr.cast()) }
    }

    unsafe fn try_lock(ptr: *mut Self::State) -> Option<c_ulong> {
        let mut flags = 0;
        // SAFETY: The caller guarantees an initialised lock.
        unsafe { bindings::spin_trylock_irqsave(ptr.cast(), &mut flags) }.then_some(flags)
    }

    #[inline]
    unsafe fn unlock(ptr: *mut Self::State, flags: &c_ulong) {
        // SAFETY: The caller holds the lock, and `flags` is from taking it.
        unsafe { bindings::spin_unlock_irqrestore(ptr.cast(), *flags) }
    }

    #[inline]
    unsafe fn assert_is_held(ptr: *mut Self::State) {
        // Without lockdep the call does nothing, but is still made each time the lock is taken.
        if cfg!(CONFIG_LOCKDEP) {
            // SAFETY: The state and the requirements are those of `SpinLockBackend`.
            unsafe { SpinLockBackend::assert_is_held(ptr) }
        }
    }
}
