//! INFO. The keyspace is the cluster's, and all else is this node's.

use std::fmt::Display;
use std::fs;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use gmu_engine::{Count, Host, census};
use gmu_host::bus::Sort;
use gmu_intent::{Durability, Eviction, NodeStatus};
use tokio::time::timeout;

use super::server::REDIS_VERSION;
use crate::Server;
use crate::db::Client;
use crate::fault::CommandResult;
use crate::reply::Reply;

const TITLES: [&str; 10] = [
    "Server",
    "Clients",
    "Memory",
    "Persistence",
    "Stats",
    "Replication",
    "CPU",
    "Commandstats",
    "Cluster",
    "Keyspace",
];
/// Libraries send INFO to see whether a server is up, so it does not wait for a failover.
const COUNT_WITHIN: Duration = Duration::from_secs(1);
/// Linux gives times in these, on every architecture that gmu is built for.
const TICKS_PER_SECOND: f64 = 100.0;

pub fn info<'a>(
    server: &'a Server,
    client: &'a mut Client,
    words: &'a [Bytes],
) -> BoxFuture<'a, CommandResult> {
    Box::pin(async move {
        let is_named = |name: &str| words.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        let (is_all, is_default) =
            (is_named("all") || is_named("everything"), words.is_empty() || is_named("default"));
        let (status, mut sections) = (server.handle.status(), Vec::new());
        for title in
            TITLES.into_iter().filter(|&it| is_all || is_named(it) || is_default && it != "Commandstats")
        {
            let body = match title {
                "Keyspace" => keyspace(server, client).await?,
                "Commandstats" => command_stats(server),
                "Stats" => stats(server, client)?,
                _ => of_node(title, server, &status),
            };
            sections.push(format!("# {title}\r\n{body}"));
        }
        Ok(Reply::Text(sections.join("\r\n")))
    })
}

/// Redis's name for it.
pub fn eviction_policy(server: &Server) -> &'static str {
    match server.handle.with_intent(|intent| intent.eviction) {
        Eviction::None => "noeviction",
        Eviction::Volatile => "volatile-lru",
        Eviction::All => "allkeys-lru",
    }
}

fn lines(fields: &[(&str, &dyn Display)]) -> String {
    fields.iter().fold(String::new(), |text, (name, value)| format!("{text}{name}:{value}\r\n"))
}

fn of_node(title: &str, server: &Server, status: &NodeStatus) -> String {
    let (metrics, uptime) = (&server.handle.services().metrics, server.started.elapsed().as_secs());
    let megabytes = |bytes: u64| format!("{:.2}M", bytes as f64 / f64::from(1 << 20));
    match title {
        "Server" => lines(&[
            ("redis_version", &REDIS_VERSION),
            ("redis_mode", &"standalone"),
            ("gmu_version", &status.version),
            ("gmu_node", &status.name),
            ("arch_bits", &usize::BITS),
            ("process_id", &std::process::id()),
            ("tcp_port", &server.port),
            ("server_time_usec", &server.handle.unix_micros()),
            ("uptime_in_seconds", &uptime),
            ("uptime_in_days", &(uptime / 86_400)),
        ]),
        "Clients" => lines(&[
            ("connected_clients", &server.slots.count()),
            ("maxclients", &server.slots.limit),
            ("blocked_clients", &metrics.blocked_clients.get()),
            ("tracking_clients", &metrics.tracking_clients.get()),
            ("pubsub_clients", &metrics.channel_subscribers.get()),
        ]),
        "Memory" => {
            lines(&[
                ("used_memory", &status.memory.data_bytes),
                ("used_memory_human", &megabytes(status.memory.data_bytes)),
                ("maxmemory", &status.memory.data_limit_bytes),
                ("maxmemory_human", &megabytes(status.memory.data_limit_bytes)),
                ("maxmemory_policy", &eviction_policy(server)),
            ]) + &resident_bytes().map(|bytes| lines(&[("used_memory_rss", &bytes)])).unwrap_or_default()
        }
        "Persistence" => lines(&[
            ("loading", &u8::from(server.handle.reader().is_none())),
            ("aof_enabled", &u8::from(status.durability != Durability::None)),
        ]),
        "Replication" => lines(&[("role", &"master"), ("connected_slaves", &0)]),
        "CPU" => processor_seconds()
            .map(|[user, system]| lines(&[("used_cpu_sys", &system), ("used_cpu_user", &user)]))
            .unwrap_or_default(),
        _ => lines(&[("cluster_enabled", &0)]),
    }
}

fn stats(server: &Server, client: &Client) -> CommandResult<String> {
    let (services, scope) = (server.handle.services(), client.scope(server)?);
    let (metrics, count) = (&services.metrics, |sort| scope.own(services.bus.names(sort)).count());
    let commands: u64 = server.activity.totals().iter().map(|&(_, calls, _)| calls).sum();
    Ok(lines(&[
        ("total_connections_received", &server.slots.total()),
        ("total_commands_processed", &commands),
        ("instantaneous_ops_per_sec", &services.flows.requests_per_second()),
        ("total_net_input_bytes", &metrics.clients.redis_bytes[0].get()),
        ("total_net_output_bytes", &metrics.clients.redis_bytes[1].get()),
        ("rejected_connections", &metrics.refused_connections.get()),
        ("expired_keys", &metrics.expired_keys.get()),
        ("evicted_keys", &metrics.evicted_keys.get()),
        ("keyspace_hits", &metrics.clients.lookups[1].get()),
        ("keyspace_misses", &metrics.clients.lookups[0].get()),
        ("pubsub_channels", &count(Sort::Channel)),
        ("pubsub_patterns", &count(Sort::Pattern)),
        ("pubsubshard_channels", &count(Sort::ShardChannel)),
        ("tracking_total_items", &metrics.tracked_keys.get()),
        ("client_output_buffer_limit_disconnections", &metrics.dropped_subscribers.get()),
    ]))
}

fn command_stats(server: &Server) -> String {
    let line = |(name, calls, seconds): (&str, u64, f64)| {
        let (micros, each) = (seconds * 1e6, seconds * 1e6 / calls.max(1) as f64);
        format!("cmdstat_{name}:calls={calls},usec={micros:.0},usec_per_call={each:.2}\r\n")
    };
    server.activity.totals().into_iter().map(line).collect()
}

/// It is empty if the nodes cannot count now. Readers of this line expect `avg_ttl`, where zero means unknown.
async fn keyspace(server: &Server, client: &mut Client) -> CommandResult<String> {
    let databases = client.grant(server)?.databases;
    let counting = async {
        server.handle.reader()?;
        census(&server.handle, &mut client.session).await.ok()?
    };
    let Ok(Some(census)) = timeout(COUNT_WITHIN, counting).await else { return Ok(String::new()) };
    let line = |database: gmu_engine::Database| {
        let Count { keys, expiring } = census[database.index()];
        (keys > 0).then(|| format!("db{database}:keys={keys},expires={expiring},avg_ttl=0\r\n"))
    };
    Ok(databases.iter().filter_map(line).collect())
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim().strip_suffix(" kB"))?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

/// In user mode, and in the kernel.
fn processor_seconds() -> Option<[f64; 2]> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let mut ticks = stat.rsplit_once(") ")?.1.split(' ').skip(11).map(|field| field.parse::<f64>().ok());
    Some([ticks.next()??, ticks.next()??].map(|ticks| ticks / TICKS_PER_SECOND))
}
