//! The node's Prometheus metrics. `docs/reference/metrics.md` lists them.

use std::time::Duration;

use gmu_engine::message::{Direction, Traffic};
use gmu_engine::{Ending, Event};
use gmu_intent::NodeStatus;
use prometheus::{
    GaugeVec, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder, exponential_buckets,
};

use crate::cache_metrics::CacheMetrics;
use crate::client_metrics::ClientMetrics;
use crate::registry::{VALID, add};

/// Counters are looked up once, here, and start at zero so that rates exist from the first scrape.
pub struct Metrics {
    registry: Registry,
    reads: [IntCounter; 3],
    pub(crate) cache: CacheMetrics,
    /// Those of clients' connections and commands.
    pub clients: ClientMetrics,
    /// The keys that this node has deleted after their deadlines.
    pub expired_keys: IntCounter,
    /// Those that it has deleted to make room.
    pub evicted_keys: IntCounter,
    transactions: [[IntCounter; 3]; 2],
    aborts: IntCounterVec,
    network: [[IntCounter; 5]; 2],
    requests: HistogramVec,
    /// The time to write and sync one group of changes.
    pub syncs: prometheus::Histogram,
    /// The time that threads have waited for the engine's mutex.
    pub engine_waits: prometheus::Counter,
    /// The open connections of the Redis protocol.
    pub redis_connections: IntGauge,
    /// Those that were refused, because there were too many.
    pub refused_connections: IntCounter,
    /// The clients that sleep in a blocking command.
    pub blocked_clients: IntGauge,
    /// The clients that subscribe to channels.
    pub channel_subscribers: IntGauge,
    /// Those that were dropped, because they read too slowly.
    pub dropped_subscribers: IntCounter,
    /// The clients that track keys for a cache of their own.
    pub tracking_clients: IntGauge,
    /// The keys that they track, once for each client.
    pub tracked_keys: IntGauge,
    /// The keys that they were told to drop.
    pub tracking_invalidations: IntCounter,
    /// The times that one was told to drop everything.
    pub tracking_flushes: IntCounter,
    /// The links that carry messages and wake-ups.
    pub bus_links: IntGauge,
    pub(crate) messages_published: IntCounter,
    pub(crate) messages_received: IntCounter,
    /// The pages that the sweeper has deleted.
    pub swept_pages: IntCounter,
    /// The collections whose last page it has deleted.
    pub swept_collections: IntCounter,
    keys: IntGauge,
    ready: IntGauge,
    epoch: IntGauge,
    cluster_version: IntGauge,
    data_limit: IntGauge,
    memory: IntGaugeVec,
    partitions: IntGaugeVec,
    moving: IntGauge,
    differing: IntGauge,
    copying_lacks_room: IntGauge,
    link_modes: IntGaugeVec,
    link_intervals: GaugeVec,
    subscribers: IntGauge,
    pub(crate) staleness: prometheus::Gauge,
}

/// Some of a node's counters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// The keys that were read, by [`gmu_engine::Source`].
    pub reads: [u64; 3],
    /// The bytes that were sent, by [`Traffic`].
    pub sent_bytes: [u64; 5],
}

/// What the metrics give and the status does not.
#[derive(Default)]
pub struct Gauges {
    /// The memory of old versions and tombstones.
    pub old_version_bytes: u64,
    /// The memory of the cache.
    pub cache_bytes: u64,
    /// How far the cache may lag, if the back end's reader cannot tell.
    pub staleness: Option<Duration>,
}

impl Default for Metrics {
    fn default() -> Self {
        let registry = Registry::new();
        let counters =
            |name, help, labels: &[&str]| add(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let gauges = |name, help, label| add(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let counter = |name, help| add(&registry, IntCounter::new(name, help));
        let seconds = |name, help| {
            HistogramOpts::new(name, help).buckets(exponential_buckets(25e-6, 2.0, 19).expect(VALID))
        };

        let reads = counters("gmu_reads_total", "Keys read, by where they came from.", &["source"]);
        let transactions =
            counters("gmu_transactions_total", "Transactions ended here.", &["kind", "outcome"]);
        let aborts = counters("gmu_aborts_total", "Aborted transactions, by reason.", &["reason"]);
        let network =
            counters("gmu_network_bytes_total", "Bytes of messages between nodes.", &["direction", "kind"]);
        let messages =
            counters("gmu_channel_messages_total", "Published messages, by where they began.", &["source"]);
        for reason in ["conflict", "view_changed", "too_old", "memory_full", "disk_full"] {
            aborts.with_label_values(&[reason]);
        }
        let requests = seconds("gmu_request_duration_seconds", "Time to answer a client.");
        let link_mode = Opts::new("gmu_link_mode", "1 for what the invalidations to each other node name.");
        let link_interval =
            Opts::new("gmu_link_interval_seconds", "The least time between invalidations that travel alone.");
        let syncs = seconds("gmu_disk_sync_duration_seconds", "Time to write and sync one group of changes.");
        Self {
            reads: ["local", "cache", "remote"].map(|source| reads.with_label_values(&[source])),
            cache: CacheMetrics::new(&registry),
            clients: ClientMetrics::new(&registry),
            expired_keys: counter("gmu_expired_keys_total", "Keys deleted after their deadlines."),
            evicted_keys: counter("gmu_evicted_keys_total", "Keys deleted to make room."),
            transactions: ["read_only", "update"].map(|kind| {
                ["committed", "aborted", "unknown"]
                    .map(|outcome| transactions.with_label_values(&[kind, outcome]))
            }),
            aborts,
            network: ["sent", "received"].map(|direction| {
                ["read", "commit", "invalidation", "transfer", "control"]
                    .map(|kind| network.with_label_values(&[direction, kind]))
            }),
            requests: add(&registry, HistogramVec::new(requests, &["operation"])),
            syncs: add(&registry, prometheus::Histogram::with_opts(syncs)),
            engine_waits: add(
                &registry,
                prometheus::Counter::new(
                    "gmu_engine_wait_seconds_total",
                    "Time that threads have waited for the engine's mutex.",
                ),
            ),
            redis_connections: gauge("gmu_redis_connections", "Open connections of the Redis protocol."),
            refused_connections: counter(
                "gmu_redis_refused_connections_total",
                "Redis connections refused for lack of room.",
            ),
            blocked_clients: gauge("gmu_blocked_clients", "Clients that wait in a blocking command."),
            channel_subscribers: gauge("gmu_channel_subscribers", "Clients that subscribe to channels."),
            dropped_subscribers: counter(
                "gmu_dropped_channel_subscribers_total",
                "Subscribers to channels dropped for being slow.",
            ),
            tracking_clients: gauge("gmu_tracking_clients", "Clients that track keys for their own caches."),
            tracked_keys: gauge("gmu_tracked_keys", "Keys that clients track, once for each client."),
            tracking_invalidations: counter(
                "gmu_tracking_invalidations_total",
                "Keys that clients had to drop.",
            ),
            tracking_flushes: counter(
                "gmu_tracking_flushes_total",
                "Times that a client had to drop all keys.",
            ),
            bus_links: gauge("gmu_bus_links", "Links that carry messages and wake-ups to other nodes."),
            messages_published: messages.with_label_values(&["local"]),
            messages_received: messages.with_label_values(&["remote"]),
            swept_pages: counter("gmu_swept_pages_total", "Pages of removed collections that were deleted."),
            swept_collections: counter(
                "gmu_swept_collections_total",
                "Removed collections whose last page was deleted.",
            ),
            keys: gauge("gmu_keys", "Keys that this node holds as a replica."),
            ready: gauge("gmu_ready", "1 if this node should get requests."),
            epoch: gauge("gmu_view_epoch", "The number of the newest view that this node knows."),
            cluster_version: gauge("gmu_cluster_version", "The version of the messages and formats in use."),
            data_limit: gauge(
                "gmu_data_limit_bytes",
                "The memory for data past which this node refuses more.",
            ),
            memory: gauges("gmu_memory_bytes", "Memory in use, by purpose.", "kind"),
            partitions: gauges("gmu_partitions", "Partitions of the cluster that need attention.", "state"),
            moving: gauge("gmu_moving_copies", "Copies of partitions that the cluster has yet to make."),
            differing: gauge("gmu_differing_partitions", "Partitions whose copy here differs from another."),
            copying_lacks_room: gauge(
                "gmu_copying_lacks_room",
                "1 if copying has stopped to keep room for writes.",
            ),
            link_modes: add(&registry, IntGaugeVec::new(link_mode, &["peer", "mode"])),
            link_intervals: add(&registry, GaugeVec::new(link_interval, &["peer"])),
            subscribers: gauge("gmu_subscribers", "Cache members and clients that subscribe to this node."),
            staleness: add(
                &registry,
                prometheus::Gauge::new("gmu_cache_staleness_seconds", "The most that a hit could lag."),
            ),
            registry,
        }
    }
}

impl Metrics {
    /// Counts what a transaction has done.
    pub fn record(&self, event: Event) {
        match event {
            Event::Reads(source, keys) => self.reads[source as usize].inc_by(keys),
            Event::Hits(level, keys) => self.cache.count_hits(level, keys),
            Event::Missed(reason) => self.cache.count_miss(reason),
            Event::Expired(keys) => self.expired_keys.inc_by(keys),
            Event::Evicted(keys) => self.evicted_keys.inc_by(keys),
            Event::Ended { update, ending } => {
                let [committed, aborted, unknown] = &self.transactions[usize::from(update)];
                match ending {
                    Ending::Committed => committed.inc(),
                    Ending::Unknown => unknown.inc(),
                    Ending::Aborted(reason) => {
                        aborted.inc();
                        self.aborts.with_label_values(&[reason]).inc();
                    }
                }
            }
        }
    }

    /// Gives a function that counts the bytes of messages.
    pub fn byte_counter(&self, direction: Direction) -> impl Fn(Traffic, usize) {
        move |traffic, bytes| self.network[direction as usize][traffic as usize].inc_by(bytes as u64)
    }

    /// Its counters so far.
    pub fn counts(&self) -> Counts {
        let sent = &self.network[Direction::Sent as usize];
        Counts {
            reads: self.reads.each_ref().map(IntCounter::get),
            sent_bytes: sent.each_ref().map(IntCounter::get),
        }
    }

    /// Notes how long a client waited for an answer.
    pub fn observe(&self, operation: &'static str, elapsed: Duration) {
        self.latencies(operation).observe(elapsed.as_secs_f64());
    }

    /// The histogram of one operation, for a caller that observes it too often to look it up each time.
    pub fn latencies(&self, operation: &str) -> prometheus::Histogram {
        self.requests.with_label_values(&[operation])
    }

    pub(crate) fn show(&self, status: &NodeStatus, other: &Gauges) {
        self.keys.set(status.keys as i64);
        self.cache.show(status.leases);
        self.ready.set(status.ready.into());
        self.data_limit.set(status.memory.data_limit_bytes as i64);
        self.subscribers.set(status.subscribers as i64);
        self.differing.set(status.differing_partitions.len() as i64);
        self.copying_lacks_room.set(status.copying_lacks_room.into());
        let memory = [
            ("data", status.memory.data_bytes),
            ("old_versions", other.old_version_bytes),
            ("cache", other.cache_bytes),
        ];
        for (kind, bytes) in memory {
            self.memory.with_label_values(&[kind]).set(bytes as i64);
        }
        self.link_modes.reset();
        self.link_intervals.reset();
        for link in &status.links {
            self.link_modes.with_label_values(&[&link.peer, link.mode.name()]).set(1);
            link.interval.inspect(|interval| {
                self.link_intervals.with_label_values(&[&link.peer]).set(interval.as_secs_f64())
            });
        }
        let Some(view) = &status.view else { return };
        self.epoch.set(view.epoch as i64);
        self.cluster_version.set(view.cluster_version.0.into());
        self.moving.set(view.moving as i64);
        for (state, count) in [
            ("under_replicated", view.under_replicated),
            ("unavailable", view.unavailable),
            ("lost", view.lost),
        ] {
            self.partitions.with_label_values(&[state]).set(count as i64);
        }
    }

    pub(crate) fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).expect(VALID)
    }
}
