//! What CONFIG SET does with those of Redis's settings that gmu does not have.
//!
//! A *knob* only tunes how Redis works inside, so any well-formed value is accepted and has no effect. A setting that
//! stands for a *guarantee* is accepted only with the value in force, since a client would otherwise rely on something
//! that does not hold.

use gmu_engine::Database;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_intent::Durability;

use super::info::eviction_policy;
use crate::Server;
use crate::fault::{CommandResult, Fault, quoted};
use crate::numbers::parse_integer;

const SWITCHES: &str = "activedefrag activerehashing aof-load-truncated aof-rewrite-incremental-fsync \
    aof-timestamp-enabled aof-use-rdb-preamble crash-log-enabled crash-memcheck-enabled dynamic-hz jemalloc-bg-thread \
    latency-tracking lazyfree-lazy-eviction lazyfree-lazy-expire lazyfree-lazy-server-del lazyfree-lazy-user-del \
    lazyfree-lazy-user-flush no-appendfsync-on-rewrite rdb-del-sync-files rdb-save-incremental-fsync rdbcompression \
    repl-disable-tcp-nodelay repl-diskless-sync replica-lazy-flush slave-lazy-flush stop-writes-on-bgsave-error";
const INTEGERS: &str = "acllog-max-len active-defrag-cycle-max active-defrag-cycle-min active-defrag-max-scan-fields \
    active-defrag-threshold-lower active-defrag-threshold-upper active-expire-effort auto-aof-rewrite-percentage \
    busy-reply-threshold hash-max-listpack-entries hash-max-ziplist-entries hz latency-monitor-threshold \
    lfu-decay-time lfu-log-factor list-compress-depth list-max-listpack-size list-max-ziplist-size lua-time-limit \
    maxmemory-eviction-tenacity maxmemory-samples repl-backlog-ttl repl-diskless-sync-delay \
    repl-diskless-sync-max-replicas repl-ping-replica-period repl-ping-slave-period repl-timeout \
    set-max-intset-entries set-max-listpack-entries set-max-listpack-value shutdown-timeout stream-node-max-entries \
    tcp-keepalive tracking-table-max-keys zset-max-listpack-entries zset-max-ziplist-entries";
const SIZES: &str = "active-defrag-ignore-bytes auto-aof-rewrite-min-size client-query-buffer-limit \
    hash-max-listpack-value hash-max-ziplist-value hll-sparse-max-bytes repl-backlog-size stream-node-max-bytes \
    zset-max-listpack-value zset-max-ziplist-value";
const TEXTS: &str = "client-output-buffer-limit latency-tracking-info-percentiles loglevel maxmemory-clients \
    oom-score-adj oom-score-adj-values proc-title-template repl-diskless-load sanitize-dump-payload";

/// A setting that CONFIG GET shows and CONFIG SET cannot change.
pub struct Guarantee {
    pub name: &'static str,
    pub value: String,
    /// The field of the resource that decides it, or else what to know.
    field: Result<&'static str, &'static str>,
}

pub fn guarantees(server: &Server) -> Vec<Guarantee> {
    const FIXED: Result<&str, &str> = Err("it is fixed in gmu");
    let status = server.handle.status();
    let (appends, syncs) = match status.durability {
        Durability::Sync => ("yes", "always"),
        Durability::Async => ("yes", "everysec"),
        Durability::None => ("no", "no"),
    };
    let replicas = server.handle.with_intent(|intent| intent.min_copies.unwrap_or(1).saturating_sub(1));
    let guarantee = |name, value: &dyn ToString, field| Guarantee { name, value: value.to_string(), field };
    vec![
        guarantee("appendfsync", &syncs, Ok("spec.durability")),
        guarantee("appendonly", &appends, Ok("spec.durability")),
        guarantee("databases", &Database::COUNT, FIXED),
        guarantee("maxclients", &server.slots.limit, Err("the node's flag --max-clients sets it")),
        guarantee("maxmemory", &status.memory.data_limit_bytes, Ok("spec.resources.limits.memory")),
        guarantee("maxmemory-policy", &eviction_policy(server), Ok("spec.eviction")),
        guarantee("min-replicas-to-write", &replicas, Ok("spec.minCopies")),
        guarantee("min-slaves-to-write", &replicas, Ok("spec.minCopies")),
        guarantee("proto-max-bulk-len", &MAX_VALUE_BYTES, FIXED),
        guarantee("save", &"", Ok("spec.durability")),
        guarantee("timeout", &0, Err("gmu closes no idle connection")),
    ]
}

/// The field for a setting whose value gmu does not show.
fn field_of(name: &str) -> Option<&'static str> {
    match name {
        "requirepass" | "aclfile" | "acl-pubsub-default" => Some("spec.users"),
        "min-replicas-max-lag" | "min-slaves-max-lag" | "cluster-node-timeout" => Some("spec.failoverAfter"),
        "replicaof" | "slaveof" => Some("spec.replicationFactor"),
        "dir" | "dbfilename" => Some("spec.storage"),
        _ => (name == "protected-mode" || name.starts_with("tls-")).then_some("spec.security"),
    }
}

pub fn refusal(name: &str, cause: impl std::fmt::Display) -> Fault {
    let name = quoted(name.as_bytes());
    Fault::err(format_args!("CONFIG SET failed (possibly related to argument '{name}') - {cause}"))
}

/// Succeeds if setting it, which does nothing, misleads nobody. The name is in lower case.
pub fn check(server: &Server, name: &str, value: &[u8]) -> CommandResult<()> {
    let is_among = |names: &str| names.split(' ').any(|known| known == name);
    let require = |holds: bool, cause| if holds { Ok(()) } else { Err(refusal(name, cause)) };
    let advice = |field| format!("set {field} of the GmuCluster resource instead");
    if is_among(SWITCHES) {
        require(
            [&b"yes"[..], b"no"].iter().any(|it| value.eq_ignore_ascii_case(it)),
            "argument must be 'yes' or 'no'",
        )
    } else if is_among(INTEGERS) {
        require(parse_integer(value).is_some(), "argument couldn't be parsed into an integer")
    } else if is_among(SIZES) {
        require(size(value).is_some(), "argument must be a memory value")
    } else if is_among(TEXTS)
        || name == "requirepass" && value.is_empty() && server.handle.services().security.is_open()
    {
        Ok(())
    } else if let Some(known) = guarantees(server).into_iter().find(|known| known.name == name) {
        let in_force = known.value.as_bytes();
        if value.eq_ignore_ascii_case(in_force) || size(value).is_some_and(|it| Some(it) == size(in_force)) {
            return Ok(());
        }
        let advice = known.field.map_or_else(str::to_owned, advice);
        Err(refusal(name, format_args!("the value in force is '{}'; {advice}", known.value)))
    } else if let Some(field) = field_of(name) {
        Err(refusal(name, advice(field)))
    } else {
        let name = quoted(name.as_bytes());
        Err(Fault::err(format_args!("Unknown option or number of arguments for CONFIG SET - '{name}'")))
    }
}

/// The bytes in a size such as `64mb`.
fn size(word: &[u8]) -> Option<u64> {
    let (digits, unit) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit = match &super::upper(unit)[..] {
        b"" | b"B" => 1,
        b"K" => 1000,
        b"KB" => 1 << 10,
        b"M" => 1_000_000,
        b"MB" => 1 << 20,
        b"G" => 1_000_000_000,
        b"GB" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(unit)
}
