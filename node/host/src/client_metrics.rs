//! The metrics of clients' connections and commands.

use prometheus::{CounterVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry};

use crate::registry::add;

/// What the front ends count.
pub struct ClientMetrics {
    /// The open connections of gRPC and HTTP.
    pub http_connections: IntGauge,
    /// The connections of any protocol that were ended so that they move to another node.
    pub moved_connections: IntCounter,
    /// Redis commands, by name.
    pub commands: IntCounterVec,
    /// The time until they were answered.
    pub command_seconds: CounterVec,
    /// The keys that Redis commands which only read have found absent, and present.
    pub lookups: [IntCounter; 2],
    /// The bytes of the Redis protocol that were received, and sent.
    pub redis_bytes: [IntCounter; 2],
}

impl ClientMetrics {
    pub(crate) fn new(registry: &Registry) -> Self {
        let counters = |name, help, label| add(registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let lookups =
            counters("gmu_redis_lookups_total", "Keys that Redis commands have looked up.", "result");
        let bytes = counters("gmu_redis_bytes_total", "Bytes of the Redis protocol.", "direction");
        let seconds = Opts::new("gmu_redis_command_seconds_total", "Time spent on Redis commands, by name.");
        let moved = IntCounter::new("gmu_moved_connections_total", "Connections ended to spread the load.");
        Self {
            http_connections: add(
                registry,
                IntGauge::new("gmu_http_connections", "Open gRPC and HTTP connections."),
            ),
            moved_connections: add(registry, moved),
            commands: counters("gmu_redis_commands_total", "Redis commands, by name.", "command"),
            command_seconds: add(registry, CounterVec::new(seconds, &["command"])),
            lookups: ["absent", "present"].map(|result| lookups.with_label_values(&[result])),
            redis_bytes: ["received", "sent"].map(|direction| bytes.with_label_values(&[direction])),
        }
    }
}
