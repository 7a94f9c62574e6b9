//! The sending side of the cache: which keys changed, and when each cache hears of it.

mod link;
mod log;
mod pace;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_intent::{CacheSettings, LinkMode, Strategy};

use self::link::Link;
use self::log::Log;
pub(super) use self::log::listed_bytes;
use self::pace::LinkPace;
use crate::clock::Freshness;
use crate::ids::{PartitionId, Party};
use crate::io::Outbox;
use crate::key::Key;
use crate::message::{Answer, Found, Invalidation, Message, Query, ReadRequest, Series, Traffic, Validity};
use crate::reader::Replica;
use crate::sets::{NodeSet, PartitionSet};
use crate::time::Time;

/// Invalidations go out this many times per staleness bound even if nothing changes, so that caches stay usable.
const RENEWALS_PER_BOUND: u32 = 4;
/// All links' lists of fetched keys together take at most this part of a cache's size.
const FETCHED_DIVISOR: u64 = 4;

pub(super) struct Invalidator {
    composer: Composer,
    links: BTreeMap<Party, Link>,
    /// At least what the lists of fetched keys take.
    fetched_bytes: usize,
    /// Before this, a change makes no invalidation due.
    calm_until: Time,
    /// `closed` at the last look for invalidations that are due. None asks for a look.
    looked_at: Option<u64>,
    /// The highest stamp of any change so far.
    changed_to: u64,
}

/// Composes the invalidations of every link, from one log of changed keys.
struct Composer {
    replica: Arc<Replica>,
    settings: CacheSettings,
    log: Log,
    last_series: Series,
    co_holders: NodeSet,
}

impl Invalidator {
    pub fn new(replica: Arc<Replica>, settings: CacheSettings, now: Time) -> Self {
        let (view, me) = (replica.view.clone(), replica.me);
        let co_holders = replica.co_holders();
        let mut composer =
            Composer { replica, settings, log: Log::default(), last_series: Series::NONE, co_holders };
        let link = |node| {
            let partitions: PartitionSet =
                PartitionId::all().filter(|&partition| view.source(node, partition) == Some(me)).collect();
            (node != me && !partitions.is_empty())
                .then(|| (Party::Node(node), composer.link(partitions, now)))
        };
        let links = view.member_set().iter().filter_map(link).collect();
        Self { composer, links, fetched_bytes: 0, calm_until: now, looked_at: None, changed_to: 0 }
    }

    pub fn configure(&mut self, settings: CacheSettings) {
        let was_adaptive = self.composer.is_adaptive();
        self.composer.settings = settings;
        if self.composer.is_adaptive() != was_adaptive {
            self.links.values_mut().for_each(|link| self.composer.restart(link));
        }
    }

    /// Takes a heartbeat or a ping. A subscriber's first one makes its link.
    pub fn on_heard(&mut self, party: Party, clocks: (Time, Time), has_hits: bool) {
        let (now, replica) = (clocks.0, &self.composer.replica);
        if matches!(party, Party::Subscriber(_)) && !self.links.contains_key(&party) {
            let partitions = replica.view.in_sync_on(replica.me);
            self.links.insert(party, self.composer.link(partitions, now));
        }
        if let Some(link) = self.links.get_mut(&party) {
            link.clocks = Some(clocks);
            if has_hits {
                link.pace.note_demand(now);
            }
        }
    }

    pub fn forget(&mut self, party: Party) {
        self.links.remove(&party);
    }

    pub fn record(&mut self, stamp: u64, key: &Key) {
        self.changed_to = self.changed_to.max(stamp);
        let log = &mut self.composer.log;
        if self.composer.settings.strategy == Strategy::None || self.links.is_empty() {
            log.forgotten_to = log.forgotten_to.max(stamp);
        } else if !key.is_receipt() {
            log.record(stamp, key);
        }
    }

    /// Whether an answer that was found a moment ago can still be sent. If one of its keys may have changed since, an
    /// invalidation may have passed over that change, not knowing that the asker was about to have the key.
    pub fn can_cover(&self, answer: &Answer) -> bool {
        let Answer::Keys { found, .. } = answer else { return true };
        found.iter().all(
            |found| !matches!(found.validity, Validity::Newest { valid_to } if valid_to < self.changed_to),
        )
    }

    /// Notes what a reply hands out, and gives the series whose invalidations will cover it.
    pub fn on_answered(&mut self, party: Party, read: &ReadRequest, found: &[Found], now: Time) -> Series {
        let (Some(link), Query::Keys { keys, .. }) = (self.links.get_mut(&party), &read.query) else {
            return Series::NONE;
        };
        self.composer.restart_if_behind(link);
        link.pace.note_demand(now);
        let was_needless = found.iter().enumerate().any(|(place, found)| read.knows(place, &found.version));
        link.pace.needless_misses += u32::from(was_needless && read.freshness == Freshness::Cached);
        if let Some(fetched) = &mut link.fetched {
            let before = fetched.bytes;
            for (key, found) in keys.iter().zip(found).filter(|(key, _)| !key.is_receipt()) {
                if let Validity::Newest { valid_to } = found.validity {
                    fetched.insert(key, valid_to);
                }
            }
            self.fetched_bytes += fetched.bytes - before;
        }
        let series = link.series;
        self.bound_fetched();
        series
    }

    /// The link with the longest list goes without one.
    fn bound_fetched(&mut self) {
        let limit = (self.composer.settings.max_bytes / FETCHED_DIVISOR) as usize;
        while self.fetched_bytes > limit {
            self.fetched_bytes = self.links.values().map(Link::fetched_bytes).sum();
            if self.fetched_bytes > limit / 8 * 7
                && let Some(longest) = self.links.values_mut().max_by_key(|link| link.fetched_bytes())
            {
                longest.fetched = None;
            }
        }
    }

    /// Puts invalidations on the messages that have just been sent, and then sends those that are due by themselves.
    pub fn dispatch(&mut self, out: &mut Outbox) {
        let (now, (closed, _)) = (out.now, self.composer.replica.closed(out.now));
        for (party, envelope) in out.take_recent() {
            if let Some(link) = self.links.get_mut(&party)
                && self.composer.rides_on(&envelope.message, link, now)
            {
                envelope.invalidation = Some(self.composer.take(link, now));
            }
        }
        if self.looked_at.is_none_or(|looked_at| closed > looked_at && now >= self.calm_until) {
            self.looked_at = Some(closed);
            self.send_due(closed, out);
        }
    }

    fn send_due(&mut self, closed: u64, out: &mut Outbox) {
        self.calm_until = Time::NEVER;
        for (&party, link) in &mut self.links {
            let Some(interval) = self.composer.interval(link, out.now) else { continue };
            let waited = out.now - link.told_at;
            if waited >= self.composer.renewal() || closed > link.told_to && waited >= interval {
                link.pace.invalidations += 1;
                out.send(party, Message::Invalidate(self.composer.take(link, out.now)));
            }
            self.calm_until = self.calm_until.min(link.told_at + interval);
        }
    }

    pub fn tick(&mut self, now: Time) {
        self.looked_at = None;
        for link in self.links.values_mut() {
            link.pace.tune(self.composer.renewal(), now);
            if self.composer.is_adaptive() && link.fetched.is_none() && link.pace.is_quiet(now) {
                self.composer.restart(link);
            }
        }
        let told_to = self.links.values().filter(|link| link.needs_log()).map(|link| link.told_to).min();
        self.composer.log.forget_up_to(told_to.unwrap_or(u64::MAX));
    }

    /// What each link does now, and its interval if it has one.
    pub fn choices(&self, now: Time) -> impl Iterator<Item = (Party, LinkMode, Option<Duration>)> {
        self.links.iter().map(move |(&party, link)| {
            match (self.composer.interval(link, now), &link.fetched) {
                (None, _) => (party, LinkMode::Quiet, None),
                (interval, Some(_)) => (party, LinkMode::Targeted, interval),
                (interval, None) => (party, LinkMode::All, interval),
            }
        })
    }
}

impl Composer {
    fn is_adaptive(&self) -> bool {
        self.settings.strategy == Strategy::Adaptive
    }

    fn renewal(&self) -> Duration {
        self.settings.max_staleness / RENEWALS_PER_BOUND
    }

    fn link(&mut self, partitions: PartitionSet, now: Time) -> Link {
        let mut link = Link::new(partitions, LinkPace::new(self.settings.batch_interval, now));
        self.restart(&mut link);
        link
    }

    fn restart(&mut self, link: &mut Link) {
        self.last_series.0 += 1;
        link.restart(self.last_series, self.replica.closed(Time::NEVER).0, self.is_adaptive());
    }

    fn restart_if_behind(&mut self, link: &mut Link) {
        if link.told_to < self.log.forgotten_to.min(self.replica.closed(Time::NEVER).0) {
            self.restart(link);
        }
    }

    /// The least time between invalidations that travel alone, or none if the link sends no such invalidations.
    fn interval(&self, link: &Link, now: Time) -> Option<Duration> {
        match self.settings.strategy {
            Strategy::None | Strategy::Lazy => None,
            Strategy::Eager => Some(Duration::ZERO),
            Strategy::Batch => Some(self.settings.batch_interval),
            Strategy::Adaptive => (!link.pace.is_quiet(now)).then_some(link.pace.interval),
        }
    }

    fn rides_on(&self, message: &Message, link: &Link, now: Time) -> bool {
        match self.settings.strategy {
            Strategy::None | Strategy::Eager | Strategy::Batch => false,
            Strategy::Lazy => matches!(message, Message::ReadReply(_)),
            // Heartbeats have a connection of their own, on which an invalidation would overtake the one before it.
            Strategy::Adaptive => {
                matches!(message.traffic(), Traffic::Read | Traffic::Commit)
                    && !link.pace.is_quiet(now)
                    && (self.replica.closed(now).0 > link.told_to || now - link.told_at >= self.renewal() / 2)
            }
        }
    }

    /// All that a cache has not been told yet.
    fn take(&mut self, link: &mut Link, now: Time) -> Invalidation {
        self.restart_if_behind(link);
        let (to, closed_at) = self.replica.closed(now);
        // Once a lease has lapsed, a newer epoch may have commits that this node knows nothing of.
        let current_at = closed_at.min(self.replica.leased_until(self.co_holders));
        let current_at =
            link.clocks.map_or(Time::LONG_AGO, |(ours, theirs)| current_at.translate(ours, theirs));
        let (from, keys) = (link.told_to, link.take_changes(&self.log, to));
        (link.told_to, link.told_at) = (to, now);
        Invalidation { series: link.series, from, to, keys, current_at }
    }
}
