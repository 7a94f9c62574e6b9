//! Carries published messages and the names of changed keys between nodes, outside the engine.
//!
//! Storage nodes and cores are *hubs*, and each has a [`Link`] to every other. Cache members and vnodes are *leaves*,
//! and each has a link to one hub, which passes notes on in both directions. A link keeps its notes in order, and sends
//! none again.
//!
//! **The rule:** a node tells its links how many listen to each [`Topic`], and sends a link only what somebody behind
//! it listens to. A new listener waits until the links have confirmed its interest.
//!
//! Say a client of leaf L subscribes to `news`. L's hub is A, and B is another hub.
//!
//! 1. L tells A that it has one listener, and sends a *probe* behind that note. A does the same to B.
//! 2. B confirms A's probe, A then confirms L's, and the client gets its answer.
//! 3. A client of B publishes on `news`. B counts one listener, and sends the message to A, which passes it on to L.
//!
//! `docs/internals/channels.md` has the rest. This module knows no socket: `gmu_cluster::bus` carries the links.

mod announcing;
mod gaps;
mod inbox;
mod link;
mod routes;
mod stale;
mod subscribers;
#[cfg(test)]
mod tests;
mod tracked;
mod trackers;
mod waiters;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;
use gmu_engine::Key;
pub use gmu_proto::peer::Sort;
use gmu_proto::peer::note::Content;
use gmu_proto::peer::{Changed, Note, Published, Written};
use gmu_runtime::clock;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;

pub use self::announcing::Announcing;
use self::announcing::Author;
pub use self::inbox::{Delivery, Message};
use self::link::Confirmation;
pub use self::link::{Link, Peer};
use self::routes::Routes;
pub use self::stale::{Stale, StaleQueue};
use self::subscribers::Subscribers;
pub use self::subscribers::{Subscriber, TooManySubscriptions};
pub use self::tracked::Moment;
pub use self::trackers::Tracker;
use self::trackers::Trackers;
pub use self::waiters::Waiter;
use self::waiters::Waiters;
use crate::metrics::Metrics;

/// The longest that a client waits for a peer. Nobody waits for that peer again until it has answered.
pub const PATIENCE: Duration = Duration::from_millis(1500);
/// The interest in keys outlasts its last waiter or tracker by this long, so one that soon comes back needs no message.
const LINGER: Duration = Duration::from_secs(2);

/// A channel, a pattern of channels, a key that clients wait for, or all keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Topic {
    /// Which of those it is.
    pub sort: Sort,
    /// For a key, its stored form. For a channel or a pattern, a byte that says whose it is, and then any bytes.
    pub name: Bytes,
}

impl Topic {
    /// What a node listens to while any of its clients tracks keys.
    const ALL_KEYS: Self = Self { sort: Sort::AllKeys, name: Bytes::new() };
    /// The channel on which every node publishes its clients' commands. No client can name it.
    pub const MONITOR: Self = Self { sort: Sort::Channel, name: Bytes::from_static(b"\xff") };

    /// What those who wait for a key listen to.
    pub fn of_key(sort: Sort, key: &Key) -> Self {
        Self { sort, name: Bytes::copy_from_slice(key.encoded()) }
    }
}

/// What the other nodes know of this one's interest in a topic.
#[derive(Clone, Copy, Default, PartialEq)]
enum Interest {
    #[default]
    Untold,
    Told,
    Confirmed,
}

/// One node's end of the bus.
// The lock on the routes may be taken while one on the clients is held, never the other way round.
pub struct Bus {
    routes: Mutex<Routes>,
    is_monitored: Arc<AtomicBool>,
    subscribers: Mutex<Subscribers>,
    waiters: Mutex<Waiters>,
    trackers: Mutex<Trackers>,
    is_linked: watch::Sender<bool>,
    doubt_until: Mutex<Instant>,
    metrics: Arc<Metrics>,
}

impl Bus {
    /// Subscriptions may take `limit_bytes`, and so may the messages and the stale keys that clients have yet to read.
    pub(crate) fn new(limit_bytes: usize, metrics: Arc<Metrics>) -> Self {
        let routes = Routes::new(clock::random_id());
        Self {
            is_monitored: routes.is_monitored.clone(),
            routes: Mutex::new(routes),
            subscribers: Mutex::new(Subscribers::new(limit_bytes, metrics.clone())),
            waiters: Mutex::default(),
            trackers: Mutex::new(Trackers::new(limit_bytes, metrics.clone())),
            is_linked: watch::Sender::new(false),
            doubt_until: Mutex::new(Instant::now()),
            metrics,
        }
    }

    /// Sends a message to the subscribers of a channel, and counts them.
    pub fn publish(&self, channel: Topic, payload: Bytes) -> u64 {
        let mut message = Published {
            sort: channel.sort.into(),
            channel: channel.name.clone(),
            payload,
            ..Published::default()
        };
        self.metrics.messages_published.inc();
        let reach = {
            let mut routes = self.routes.lock();
            routes.number(&mut message);
            routes.send(None, &channel, &Content::Published(message.clone()))
        };
        if reach.here > 0 {
            self.subscribers.lock().deliver(&channel, message.payload);
        }
        reach.here + reach.elsewhere
    }

    /// How many subscribers in the cluster a message on this channel would reach.
    pub fn reach(&self, channel: &Topic) -> u64 {
        self.routes.lock().reach(channel)
    }

    /// Whether anybody in the cluster listens to [`Topic::MONITOR`]. It takes no lock, since each command asks.
    pub fn is_monitored(&self) -> bool {
        self.is_monitored.load(Relaxed)
    }

    /// How many in the cluster listen to this very topic.
    pub fn listeners(&self, topic: &Topic) -> u64 {
        self.routes.lock().listeners(topic)
    }

    /// The names of one sort that anybody in the cluster listens to.
    pub fn names(&self, sort: Sort) -> Vec<Bytes> {
        self.routes.lock().names(sort).cloned().collect()
    }

    /// Waits, for a limited time, until this node has heard who listens on the others.
    pub async fn linked(&self) {
        if !self.is_linked() {
            let _ = timeout(PATIENCE, self.is_linked.subscribe().wait_for(|&is_linked| is_linked)).await;
        }
    }

    /// Waits until the other nodes know who listens here, except for those that are away or slow.
    pub async fn confirm(&self) {
        self.linked().await;
        self.probe(|_| true).await;
    }

    /// Holds a publisher back while a link has much on its way.
    pub async fn catch_up(&self) {
        self.probe(Link::is_crowded).await;
    }

    async fn probe(&self, is_due: impl Fn(&Link) -> bool) {
        let probes = Vec::from_iter(
            self.routes
                .lock()
                .onward(None)
                .filter(|link| is_due(link))
                .filter_map(|link| link.probe(PATIENCE)),
        );
        join_all(probes).await;
    }

    /// Whether the links that this node starts with are open, or have been waited for long enough.
    pub fn is_linked(&self) -> bool {
        *self.is_linked.borrow()
    }

    /// Takes note of that.
    pub fn set_linked(&self, is_linked: bool) {
        self.is_linked.send_if_modified(|old| std::mem::replace(old, is_linked) != is_linked);
    }

    /// The links that are open.
    pub fn links(&self) -> Vec<Arc<Link>> {
        self.routes.lock().onward(None).cloned().collect()
    }

    /// Opens a link, in place of any other to the same hub.
    pub fn open(&self, peer: Peer) -> Arc<Link> {
        self.routes.lock().open(peer)
    }

    /// Forgets a link, and who listened behind it.
    pub fn close(&self, link: &Link) {
        self.routes.lock().close(link);
        // Its peer may have died between a commit and the note of it.
        self.doubt();
    }

    /// Acts on a note that a link has brought.
    pub fn receive(&self, link: &Arc<Link>, note: Note) {
        // A copy, since a slice would keep the whole frame alive, uncounted.
        let topic = |sort: i32, name: &[u8]| {
            Some(Topic { sort: sort.try_into().ok()?, name: Bytes::copy_from_slice(name) })
        };
        match note.content {
            Some(Content::Interest(interest)) if let Some(topic) = topic(interest.sort, &interest.name) => {
                self.routes.lock().set_interest(Some(link), &topic, interest.count);
            }
            Some(Content::Published(message))
                if let Some(channel) = topic(message.sort, &message.channel) =>
            {
                self.pass_on(link, &channel, message);
            }
            Some(Content::Changed(changed)) if let Some(key) = topic(changed.sort, &changed.key) => {
                self.announce(Some(link), &key);
            }
            Some(Content::Written(written)) => {
                let keys = Vec::from_iter(written.keys.iter().filter_map(|key| Key::decode(key)));
                self.announce_written(Some(link), &keys, None);
            }
            Some(Content::Probe(probe)) if probe.is_ping => link.send(Content::Confirmed(probe.id)),
            Some(Content::Probe(probe)) => {
                // It gives up on its own peers before the sender gives up on it.
                let patience = Duration::from_millis(probe.patience_millis.into()) * 3 / 4;
                let onward = Vec::from_iter(
                    self.routes.lock().onward(Some(link)).filter_map(|next| next.probe(patience)),
                );
                let link = link.clone();
                tokio::spawn(async move {
                    join_all(onward).await;
                    link.send(Content::Confirmed(probe.id));
                });
            }
            Some(Content::Confirmed(id)) => match link.note_confirmed(id) {
                Confirmation::First => self.report_gap(),
                Confirmation::Late => self.doubt(),
                Confirmation::InTime => {}
            },
            Some(Content::Gap(_)) => self.spread_gap(Some(link)),
            _ => {}
        }
    }

    fn pass_on(&self, from: &Link, channel: &Topic, mut message: Published) {
        (message.channel, message.payload) = (channel.name.clone(), Bytes::copy_from_slice(&message.payload));
        self.metrics.messages_received.inc();
        // Held throughout, so that a leaf's old link cannot deliver a message after a later one of its new link.
        let (subscribers, mut routes) = (self.subscribers.lock(), self.routes.lock());
        if routes.is_new(&message)
            && routes.send(Some(from), channel, &Content::Published(message.clone())).here > 0
        {
            drop(routes);
            subscribers.deliver(channel, message.payload);
        }
    }

    /// Wakes those who wait for a key, on any node.
    fn announce(&self, from: Option<&Link>, key: &Topic) {
        let changed = Content::Changed(Changed { sort: key.sort.into(), key: key.name.clone() });
        let reach = self.routes.lock().send(from, key, &changed);
        if reach.here > 0 {
            self.waiters.lock().wake(key);
        }
    }

    /// Tells those who track these keys, on any node.
    fn announce_written(&self, from: Option<&Link>, keys: &[Key], author: Option<&Author>) {
        let names = keys.iter().map(|key| Bytes::copy_from_slice(key.encoded()));
        let written = Content::Written(Written { keys: names.collect() });
        let reach = self.routes.lock().send(from, &Topic::ALL_KEYS, &written);
        if reach.here > 0 {
            self.trackers.lock().note_changes(keys, author);
        }
    }
}
