//! This node's subscribers to channels. A delivery never waits for one: one that falls too far behind is dropped.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use super::inbox::{Delivery, Inbox, Message};
use super::routes::patterns_for;
use super::{Bus, Sort, Topic};
use crate::metrics::Metrics;

/// The most that one subscriber may have unread.
const INBOX_BYTES: usize = 32 << 20;
/// What a subscription counts for, besides its name.
const SUBSCRIPTION_BYTES: usize = 256;
const SORTS: usize = Sort::ShardChannel as usize + 1;

pub(super) struct Subscribers {
    /// By sort, name and subscriber.
    subscriptions: [HashMap<Bytes, HashMap<u64, Arc<Inbox>>>; SORTS],
    inboxes: HashMap<u64, Arc<Inbox>>,
    last_id: u64,
    subscription_bytes: usize,
    backlog_bytes: Arc<AtomicUsize>,
    /// For each of those two.
    limit_bytes: usize,
    metrics: Arc<Metrics>,
}

/// One connection's subscriptions, which end when it is dropped. Their sorts are channels, patterns and shard channels.
pub struct Subscriber {
    bus: Arc<Bus>,
    id: u64,
    inbox: Arc<Inbox>,
    names: [BTreeSet<Bytes>; SORTS],
}

/// The node has no room for more subscriptions.
#[derive(Debug, thiserror::Error)]
#[error("the subscriptions on this node fill their share of its memory; use another node, or fewer channels")]
pub struct TooManySubscriptions;

impl Subscribers {
    pub fn new(limit_bytes: usize, metrics: Arc<Metrics>) -> Self {
        let (subscriptions, inboxes, backlog_bytes) = Default::default();
        Self {
            subscriptions,
            inboxes,
            last_id: 0,
            subscription_bytes: 0,
            backlog_bytes,
            limit_bytes,
            metrics,
        }
    }

    pub fn deliver(&self, channel: &Topic, payload: Bytes) {
        // Only one for each message, since its connection lets go of the one that it is writing a little later.
        if self.backlog_bytes.load(Relaxed) > self.limit_bytes
            && let Some(slowest) =
                self.inboxes.values().filter(|it| it.bytes() > 0).max_by_key(|it| it.bytes())
        {
            self.give_up(slowest);
        }
        let message = Arc::new(Message::new(channel.clone(), payload, self.backlog_bytes.clone()));
        let exact = self.subscriptions.get(channel.sort as usize).and_then(|names| names.get(&channel.name));
        let by_pattern = patterns_for(channel, &self.subscriptions[Sort::Pattern as usize]);
        let all = exact.map(|inboxes| (None, inboxes)).into_iter();
        for (pattern, inboxes) in all.chain(by_pattern.map(|(pattern, inboxes)| (Some(pattern), inboxes))) {
            for inbox in inboxes.values() {
                if inbox.push(Delivery { pattern: pattern.cloned(), message: message.clone() }) > INBOX_BYTES
                {
                    self.give_up(inbox);
                }
            }
        }
    }

    fn give_up(&self, inbox: &Inbox) {
        self.metrics.dropped_subscribers.inc();
        inbox.give_up();
    }
}

impl Bus {
    /// Sends a message to this node's subscribers only.
    pub fn deliver_here(&self, channel: &Topic, payload: Bytes) {
        self.subscribers.lock().deliver(channel, payload);
    }

    /// Whether any client of this node has a channel or a pattern that passes a test.
    pub fn has_subscription(&self, is_wanted: impl Fn(&[u8]) -> bool) -> bool {
        let (all, sorts) = (self.subscribers.lock(), [Sort::Channel, Sort::Pattern]);
        sorts.iter().flat_map(|&sort| all.subscriptions[sort as usize].keys()).any(|name| is_wanted(name))
    }

    /// Checks that this node has room for subscriptions to these further names.
    pub fn check_room(&self, names: &[Bytes]) -> Result<(), TooManySubscriptions> {
        let (more, all) = (names.iter().map(weight).sum::<usize>(), self.subscribers.lock());
        if all.subscription_bytes + more <= all.limit_bytes { Ok(()) } else { Err(TooManySubscriptions) }
    }
}

impl Subscriber {
    /// With no subscription yet.
    pub fn new(bus: Arc<Bus>) -> Self {
        let (inbox, mut all) = (Arc::<Inbox>::default(), bus.subscribers.lock());
        all.last_id += 1;
        let id = all.last_id;
        all.inboxes.insert(id, inbox.clone());
        drop(all);
        bus.metrics.channel_subscribers.inc();
        Self { bus, id, inbox, names: Default::default() }
    }

    /// Other nodes are sure to know of it only after [`Bus::confirm`].
    pub fn subscribe(&mut self, topic: &Topic) {
        if self.names[topic.sort as usize].insert(topic.name.clone()) {
            let all = &mut *self.bus.subscribers.lock();
            let inboxes = all.subscriptions[topic.sort as usize].entry(topic.name.clone()).or_default();
            inboxes.insert(self.id, self.inbox.clone());
            all.subscription_bytes += weight(&topic.name);
            self.bus.routes.lock().set_interest(None, topic, inboxes.len() as u64);
        }
    }

    /// Messages of that subscription which it has not taken yet are passed over.
    pub fn unsubscribe(&mut self, topic: &Topic) {
        if self.names[topic.sort as usize].remove(&topic.name) {
            let all = &mut *self.bus.subscribers.lock();
            let names = &mut all.subscriptions[topic.sort as usize];
            let inboxes = names.entry(topic.name.clone()).or_default();
            inboxes.remove(&self.id);
            all.subscription_bytes -= weight(&topic.name);
            self.bus.routes.lock().set_interest(None, topic, inboxes.len() as u64);
            if inboxes.is_empty() {
                names.remove(&topic.name);
            }
        }
    }

    /// Its subscriptions of one sort.
    pub fn names(&self, sort: Sort) -> &BTreeSet<Bytes> {
        &self.names[sort as usize]
    }

    /// Whether it has no subscription.
    pub fn is_empty(&self) -> bool {
        self.names.iter().all(BTreeSet::is_empty)
    }

    /// How many messages wait.
    pub fn unread(&self) -> usize {
        self.inbox.count()
    }

    /// The oldest of them. None if there is none, or if its subscription has ended.
    pub fn first(&self) -> Option<Delivery> {
        self.inbox.first().filter(|Delivery { pattern, message }| match pattern {
            Some(pattern) => self.names(Sort::Pattern).contains(pattern),
            None => self.names(message.channel.sort).contains(&message.channel.name),
        })
    }

    /// Moves on to the next, once all of that one has been written.
    pub fn advance(&self) {
        self.inbox.remove_first();
    }

    /// Whether it was too slow, and gets no more messages.
    pub fn is_dropped(&self) -> bool {
        self.inbox.is_dropped()
    }

    /// Returns when it has been dropped, or when a message has come while none waited. It may also return early.
    pub async fn changed(&self) {
        self.inbox.changed.notified().await;
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        for sort in [Sort::Channel, Sort::Pattern, Sort::ShardChannel] {
            for name in self.names(sort).clone() {
                self.unsubscribe(&Topic { sort, name });
            }
        }
        self.bus.subscribers.lock().inboxes.remove(&self.id);
        self.bus.metrics.channel_subscribers.dec();
    }
}

fn weight(name: &Bytes) -> usize {
    SUBSCRIPTION_BYTES + name.len()
}
