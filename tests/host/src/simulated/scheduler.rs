// SPDX-License-Identifier: GPL-2.0

//! Threads that run only when a test says so, and stop before each lock that they take.
//!
//! A test can therefore interleave them in any order that the kernel could. Interrupts run on the
//! test's own stack, and to their end.

use corosensei::{stack::DefaultStack, Coroutine, CoroutineResult, Yielder};
use std::{
    cell::{Cell, RefCell},
    mem::{self, ManuallyDrop},
    ptr,
};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Runnable,
    /// It sleeps until this address is notified, or else until its timeout if it has one.
    Asleep(usize, bool),
    TimedOut,
}

struct Thread {
    state: State,
    /// A bottom half is a thread that may not sleep.
    is_atomic: bool,
    body: Coroutine<State, State, ()>,
}

#[derive(Default)]
struct Threads {
    stopped: Vec<Thread>,
    stacks: Vec<DefaultStack>,
}

thread_local! {
    // After a failure the threads are leaked, because unwinding them would fail again.
    static THREADS: RefCell<ManuallyDrop<Threads>> = RefCell::default();
    static CURRENT: Cell<*const Yielder<State, State>> = const { Cell::new(ptr::null()) };
    static BEFORE_SLEEP: Cell<Option<*const dyn Fn()>> = const { Cell::new(None) };
    static SPINLOCKS: Cell<u32> = const { Cell::new(0) };
    static IN_INTERRUPT: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn reset() {
    THREADS.with_borrow_mut(|threads| mem::forget(mem::take(&mut threads.stopped)));
    CURRENT.set(ptr::null());
    BEFORE_SLEEP.set(None);
    SPINLOCKS.set(0);
    IN_INTERRUPT.set(false);
}

pub(crate) fn spawn(is_atomic: bool, run: impl FnOnce() + 'static) {
    THREADS.with_borrow_mut(|threads| {
        let body = Coroutine::with_stack(threads.stacks.pop().unwrap_or_default(), |yielder, _| {
            CURRENT.set(yielder);
            run()
        });
        threads.stopped.push(Thread {
            state: State::Runnable,
            is_atomic,
            body,
        });
    });
}

/// Runs one of the threads that can run, up to its next stop. Returns whether there was any.
pub(crate) fn step(pick: u8) -> bool {
    let chosen = THREADS.with_borrow_mut(|threads| {
        let can_run = |place: &usize| !matches!(threads.stopped[*place].state, State::Asleep(..));
        let places: Vec<_> = (0..threads.stopped.len()).filter(can_run).collect();
        let place = places[usize::from(pick).checked_rem(places.len())?];
        Some((place, threads.stopped.remove(place)))
    });
    let Some((place, mut thread)) = chosen else {
        return false;
    };
    IN_INTERRUPT.set(thread.is_atomic);
    let result = thread.body.resume(thread.state);
    IN_INTERRUPT.set(false);
    CURRENT.set(ptr::null());
    THREADS.with_borrow_mut(|threads| match result {
        CoroutineResult::Yield(state) => threads.stopped.insert(place, Thread { state, ..thread }),
        CoroutineResult::Return(()) => threads.stacks.push(thread.body.into_stack()),
    });
    true
}

/// Ends the sleep of the oldest thread that has a timeout. Returns whether there was any.
pub(crate) fn expire_timeout() -> bool {
    THREADS.with_borrow_mut(|threads| {
        let timed = threads
            .stopped
            .iter_mut()
            .find(|thread| matches!(thread.state, State::Asleep(_, true)));
        timed.map(|thread| thread.state = State::TimedOut).is_some()
    })
}

pub(crate) fn thread_count() -> usize {
    THREADS.with_borrow(|threads| threads.stopped.len())
}

pub(crate) fn interrupt(handler: impl FnOnce()) {
    IN_INTERRUPT.set(true);
    handler();
    IN_INTERRUPT.set(false);
}

pub(crate) fn in_task() -> bool {
    !IN_INTERRUPT.get()
}

pub(super) fn might_sleep() {
    let is_atomic = IN_INTERRUPT.get() || SPINLOCKS.get() != 0;
    assert!(
        !is_atomic || std::thread::panicking(),
        "sleeping in atomic context"
    );
}

fn stop(state: State) -> State {
    let (yielder, before_sleep) = (CURRENT.get(), BEFORE_SLEEP.take());
    // SAFETY: The pointer is null, or else is to the yielder on the stack of the running thread.
    let state = unsafe { yielder.as_ref() }
        .expect("the test itself would sleep")
        .suspend(state);
    CURRENT.set(yielder);
    BEFORE_SLEEP.set(before_sleep);
    state
}

/// Lets other threads and interrupts run, if the context allows that.
pub(super) fn preempt() {
    if !CURRENT.get().is_null() && in_task() && SPINLOCKS.get() == 0 {
        stop(State::Runnable);
    }
}

pub(super) fn without_interrupts<R>(run: impl FnOnce() -> R) -> R {
    SPINLOCKS.set(SPINLOCKS.get() + 1);
    let result = run();
    SPINLOCKS.set(SPINLOCKS.get() - 1);
    result
}

/// Sleeps until `address` is notified, and returns whether that came before the timeout.
pub(super) fn sleep(address: usize, has_timeout: bool) -> bool {
    might_sleep();
    if let Some(callback) = BEFORE_SLEEP.take() {
        // SAFETY: Whoever sets a callback takes it back before it goes.
        without_interrupts(unsafe { &*callback });
    }
    stop(State::Asleep(address, has_timeout)) == State::Runnable
}

pub(super) fn notify(address: usize) {
    THREADS.with_borrow_mut(|threads| {
        for thread in &mut threads.stopped {
            if matches!(thread.state, State::Asleep(other, _) if other == address) {
                thread.state = State::Runnable;
            }
        }
    });
}

/// # Safety
///
/// The callback lasts until this is called again, or until the thread has slept.
pub(super) unsafe fn set_before_sleep(callback: Option<&dyn Fn()>) {
    // SAFETY: Only the lifetime changes, for which the caller vouches.
    BEFORE_SLEEP.set(unsafe {
        mem::transmute::<Option<*const (dyn Fn() + '_)>, Option<*const dyn Fn()>>(
            callback.map(ptr::from_ref),
        )
    });
}
