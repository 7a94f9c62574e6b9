//! The messages that one subscriber has yet to read.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Topic;

/// What a message counts for, besides its channel and its payload.
const MESSAGE_BYTES: usize = 128;

/// A published message. Its subscribers share one copy.
pub struct Message {
    /// Where it was published.
    pub channel: Topic,
    /// Any bytes.
    pub payload: Bytes,
    /// The node's count of unread messages, which includes this one until the last subscriber has it.
    backlog_bytes: Arc<AtomicUsize>,
}

/// A message, for one subscription.
#[derive(Clone)]
pub struct Delivery {
    /// The subscription's pattern, unless it names the channel itself.
    pub pattern: Option<Bytes>,
    /// The message.
    pub message: Arc<Message>,
}

#[derive(Default)]
pub(super) struct Inbox {
    contents: Mutex<Contents>,
    /// Told when it stops being empty, and when it is dropped.
    pub changed: Notify,
}

#[derive(Default)]
struct Contents {
    deliveries: VecDeque<Delivery>,
    bytes: usize,
    is_dropped: bool,
}

impl Message {
    pub(super) fn new(channel: Topic, payload: Bytes, backlog_bytes: Arc<AtomicUsize>) -> Self {
        let message = Self { channel, payload, backlog_bytes };
        message.backlog_bytes.fetch_add(message.bytes(), Relaxed);
        message
    }

    fn bytes(&self) -> usize {
        MESSAGE_BYTES + self.channel.name.len() + self.payload.len()
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        self.backlog_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}

impl Inbox {
    /// Gives the size of all that it now holds.
    pub fn push(&self, delivery: Delivery) -> usize {
        let mut contents = self.contents.lock();
        if !contents.is_dropped {
            if contents.deliveries.is_empty() {
                self.changed.notify_one();
            }
            contents.bytes += delivery.message.bytes();
            contents.deliveries.push_back(delivery);
        }
        contents.bytes
    }

    pub fn first(&self) -> Option<Delivery> {
        self.contents.lock().deliveries.front().cloned()
    }

    pub fn remove_first(&self) {
        let mut contents = self.contents.lock();
        contents.bytes -= contents.deliveries.pop_front().map_or(0, |delivery| delivery.message.bytes());
        if contents.deliveries.is_empty() {
            contents.deliveries.shrink_to(16);
        }
    }

    pub fn count(&self) -> usize {
        self.contents.lock().deliveries.len()
    }

    pub fn bytes(&self) -> usize {
        self.contents.lock().bytes
    }

    /// Frees its messages, and takes no more.
    pub fn give_up(&self) {
        *self.contents.lock() = Contents { is_dropped: true, ..Contents::default() };
        self.changed.notify_one();
    }

    pub fn is_dropped(&self) -> bool {
        self.contents.lock().is_dropped
    }
}
