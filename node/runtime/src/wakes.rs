//! Puts off waking other threads until a piece of work is done.
//!
//! A woken thread often takes the processor from the one that woke it. If that holds a lock, the woken one can only
//! wait for it. And if more messages were about to follow, each now goes out, or is synced, by itself.

use std::cell::{Cell, RefCell};
use std::task::Waker;

thread_local! {
    static IS_DEFERRING: Cell<bool> = const { Cell::new(false) };
    static DEFERRED: RefCell<Vec<Waker>> = const { RefCell::new(Vec::new()) };
}

/// Runs work whose wakes wait until it ends, or until the outermost such work does.
pub fn deferring<T>(work: impl FnOnce() -> T) -> T {
    scope(true, work)
}

/// Runs work that may wait for other threads, and so must not keep them asleep.
pub fn blocking<T>(work: impl FnOnce() -> T) -> T {
    flush();
    scope(false, work)
}

pub(crate) fn wake(waker: Waker) {
    if IS_DEFERRING.get() { DEFERRED.with_borrow_mut(|deferred| deferred.push(waker)) } else { waker.wake() }
}

fn scope<T>(is_deferring: bool, work: impl FnOnce() -> T) -> T {
    /// A panic that a test or a task catches must not leave the thread deferring.
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            IS_DEFERRING.set(self.0);
            if !self.0 {
                flush();
            }
        }
    }

    let _restore = Restore(IS_DEFERRING.replace(is_deferring));
    work()
}

fn flush() {
    while let Some(waker) = DEFERRED.with_borrow_mut(Vec::pop) {
        waker.wake();
    }
}
