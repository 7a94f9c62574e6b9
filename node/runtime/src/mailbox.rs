//! A queue whose one receiver takes all that has gathered, and is woken as seldom as possible.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use parking_lot::Mutex;

use crate::wakes;

/// Any thread pushes. The receiver is a task or a thread, and its wake can be [deferred](wakes::deferring).
pub struct Mailbox<T>(Mutex<Contents<T>>);

struct Contents<T> {
    items: VecDeque<T>,
    /// Some item is worth waking the receiver for.
    is_urgent: bool,
    /// There is usually one waker. A task that is being replaced may poll once more after its successor has.
    receivers: Vec<Waker>,
}

struct Parked(Thread);

impl Wake for Parked {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl<T> Default for Mailbox<T> {
    fn default() -> Self {
        Self(Mutex::new(Contents { items: VecDeque::new(), is_urgent: false, receivers: Vec::new() }))
    }
}

impl<T> Mailbox<T> {
    /// Adds an item. One that is not urgent waits for the next that is, or for the receiver to look by itself.
    pub fn push(&self, item: T, is_urgent: bool) {
        let mut contents = self.0.lock();
        contents.items.push_back(item);
        contents.is_urgent |= is_urgent;
        let receivers = if is_urgent { std::mem::take(&mut contents.receivers) } else { Vec::new() };
        drop(contents);
        receivers.into_iter().for_each(wakes::wake);
    }

    /// How many items wait.
    pub fn waiting(&self) -> usize {
        self.0.lock().items.len()
    }

    /// Moves all items to the end of `taken`.
    pub fn take(&self, taken: &mut VecDeque<T>) {
        let mut contents = self.0.lock();
        contents.is_urgent = false;
        taken.append(&mut contents.items);
    }

    /// Waits for an urgent item.
    pub async fn filled(&self) {
        poll_fn(|context| self.poll_filled(context.waker())).await;
    }

    /// Blocks the thread until there is an urgent item, or for `most`. It may also return early.
    pub fn block_until_filled(&self, most: Duration) {
        thread_local! {
            static UNPARK: Waker = Arc::new(Parked(thread::current())).into();
        }
        if UNPARK.with(|waker| self.poll_filled(waker)).is_pending() {
            thread::park_timeout(most);
        }
    }

    fn poll_filled(&self, waker: &Waker) -> Poll<()> {
        let mut contents = self.0.lock();
        if contents.is_urgent {
            return Poll::Ready(());
        }
        if !contents.receivers.iter().any(|receiver| receiver.will_wake(waker)) {
            contents.receivers.push(waker.clone());
        }
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[derive(Default)]
    struct Counted(AtomicUsize);

    impl Wake for Counted {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    #[test]
    fn the_receiver_wakes_once_and_only_when_the_sender_is_done_or_about_to_block() {
        let (mailbox, counted) = (Mailbox::default(), Arc::new(Counted::default()));
        let (waker, woken) = (Waker::from(counted.clone()), || counted.0.load(SeqCst));
        let mut taken = VecDeque::new();
        assert!(mailbox.poll_filled(&waker).is_pending());
        mailbox.push(1, false);
        wakes::deferring(|| {
            wakes::deferring(|| [2, 3].map(|item| mailbox.push(item, true)));
            assert_eq!(woken(), 0);
            wakes::blocking(|| assert_eq!(woken(), 1));
            mailbox.take(&mut taken);
            assert!(mailbox.poll_filled(&waker).is_pending());
            mailbox.push(4, true);
            assert_eq!(woken(), 1);
        });
        assert_eq!((woken(), taken), (2, [1, 2, 3].into()));
    }
}
