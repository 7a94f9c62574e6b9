//! A local cluster's settings: its flags, over what an earlier run stored, over the defaults.

use std::time::Duration;

use anyhow::{Result, ensure};
use gmu_intent::{CacheSettings, DEFAULT_FAILOVER, Intent, MAX_MEMBERS, Rules};
use serde::{Deserialize, Serialize};

use super::ports::PORTS_PER_NODE;
use crate::choices::{Durability, Eviction, RulesFlags, Strategy};
use crate::size::parse_bytes;

pub const DEFAULT_NODES: usize = 3;
pub const DEFAULT_BASE_PORT: u16 = 7400;

#[derive(Default, clap::Args)]
pub struct Flags {
    /// How many nodes to run [default: 3]
    #[arg(long, value_name = "N")]
    pub nodes: Option<usize>,
    /// How many cache members to run beside them [default: 0]
    #[arg(long, value_name = "N")]
    cache_nodes: Option<usize>,
    /// Under ram-dur, how many of the cache members own keys [default: all]
    #[arg(long, value_name = "N")]
    owners: Option<usize>,
    /// How many nodes hold each key [default: 2, or 1 with one node]
    #[arg(long, value_name = "N")]
    replication_factor: Option<usize>,
    /// Refuse a write while fewer nodes than this hold its key in sync [default: 1]
    #[arg(long, value_name = "N")]
    min_copies: Option<usize>,
    /// How long a node may be silent before the others go on without it [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    failover_after: Option<Duration>,
    /// Node i serves gRPC on PORT+4i, then HTTP, Redis and peers; 0 picks free ports [default: 7400]
    #[arg(long, value_name = "PORT")]
    base_port: Option<u16>,
    #[command(flatten)]
    rules: RulesFlags,
    /// When replicas tell caches which keys changed [default: adaptive]
    #[arg(long, ignore_case = true)]
    strategy: Option<Strategy>,
    /// When a commit reaches the disk [default: sync]
    #[arg(long, ignore_case = true)]
    durability: Option<Durability>,
    /// The most that a cached read may lag behind [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    max_staleness: Option<Duration>,
    /// Let fresh reads use the cache, through read leases [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    leases: Option<bool>,
    /// How long a node that died stays down, or never [default: 1s]
    #[arg(long, value_name = "DURATION|never", value_parser = parse_restart_delay)]
    restart_delay: Option<RestartDelay>,
    /// The memory that each node may use, such as 512Mi
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    memory_limit: Option<u64>,
    /// Which keys a full node deletes to make room [default: none]
    #[arg(long, ignore_case = true)]
    eviction: Option<Eviction>,
    /// Behind a load balancer: let busy nodes end connections, so that they move to idle ones [default: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    rebalance_connections: Option<bool>,
    /// Keep the cluster's version as it is, so that an earlier release can still resume the folder [default: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    hold_version: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub cache_nodes: usize,
    pub owners: Option<usize>,
    pub replication_factor: usize,
    pub base_port: u16,
    #[serde(default)]
    pub rules: Rules,
    pub durability: gmu_intent::Durability,
    pub cache: CacheSettings,
    /// `None` means never.
    #[serde(with = "humantime_serde")]
    pub restart_delay: Option<Duration>,
    pub memory_limit_bytes: Option<u64>,
    #[serde(default)]
    pub hold_version: bool,
    #[serde(default)]
    pub min_copies: Option<usize>,
    #[serde(default, with = "humantime_serde")]
    pub failover_after: Option<Duration>,
    #[serde(default)]
    pub eviction: gmu_intent::Eviction,
    #[serde(default)]
    pub rebalance_connections: bool,
}

impl Settings {
    pub fn resolve(flags: &Flags, stored: Option<Self>, nodes: usize) -> Result<Self> {
        let is_resumed = stored.is_some();
        let old = stored.unwrap_or_else(|| Self::defaults(nodes));
        let new = Self {
            cache_nodes: flags.cache_nodes.unwrap_or(old.cache_nodes),
            owners: flags.owners.or(old.owners),
            replication_factor: flags.replication_factor.unwrap_or(old.replication_factor),
            base_port: flags.base_port.unwrap_or(old.base_port),
            rules: flags.rules.over(old.rules)?,
            durability: flags.durability.map_or(old.durability, Into::into),
            cache: CacheSettings {
                strategy: flags.strategy.map_or(old.cache.strategy, Into::into),
                max_staleness: flags.max_staleness.unwrap_or(old.cache.max_staleness),
                leases: flags.leases.unwrap_or(old.cache.leases),
                ..old.cache
            },
            restart_delay: flags.restart_delay.map_or(old.restart_delay, |delay| delay.0),
            memory_limit_bytes: flags.memory_limit.or(old.memory_limit_bytes),
            hold_version: flags.hold_version.unwrap_or(old.hold_version),
            eviction: flags.eviction.map_or(old.eviction, Into::into),
            rebalance_connections: flags.rebalance_connections.unwrap_or(old.rebalance_connections),
            min_copies: flags.min_copies.or(old.min_copies).filter(|&least| least != 1),
            failover_after: flags.failover_after.or(old.failover_after).filter(|&it| it != DEFAULT_FAILOVER),
        };
        ensure!(
            !is_resumed || new.is_durable() == old.is_durable(),
            "durability cannot change to or from none; export the keys, and import them into a new --data-dir"
        );
        let is_ram_dur = new.rules.is_ram_dur();
        ensure!(
            !is_resumed || is_ram_dur == old.rules.is_ram_dur(),
            "the protocol cannot change to or from ram-dur; run gmu backup, and gmu restore into a new --data-dir"
        );
        ensure!(
            !is_ram_dur || new.durability == gmu_intent::Durability::Sync,
            "ram-dur needs --durability sync"
        );
        ensure!(is_ram_dur || new.owners.is_none(), "--owners needs --protocol ram-dur");
        ensure!(!new.cache.max_staleness.is_zero(), "--max-staleness must be above zero");
        ensure!(new.cache_nodes <= MAX_MEMBERS, "--cache-nodes must be at most {MAX_MEMBERS}");
        new.check_nodes(nodes)?;
        ensure!(new.replication_factor > 0, "--replication-factor must be at least 1");
        let Self { replication_factor, rules, min_copies, failover_after, eviction, .. } = new;
        Intent { replication_factor, rules, min_copies, failover_after, eviction, ..Intent::default() }
            .check_safeguards()?;
        Ok(new)
    }

    pub fn check_nodes(&self, nodes: usize) -> Result<()> {
        let Self { replication_factor, base_port, .. } = *self;
        ensure!((1..=MAX_MEMBERS).contains(&nodes), "a cluster has 1 to {MAX_MEMBERS} nodes, not {nodes}");
        ensure!(
            nodes >= self.copies(nodes),
            "a replication factor of {replication_factor} needs at least as many nodes, not {nodes}; start \
             gmu dev with a lower --replication-factor"
        );
        ensure!(
            usize::from(base_port) + nodes * usize::from(PORTS_PER_NODE) <= 1 << 16,
            "the ports of {nodes} nodes do not fit above {base_port}; lower --base-port"
        );
        Ok(())
    }

    /// A core has every key.
    pub fn copies(&self, nodes: usize) -> usize {
        if self.rules.is_ram_dur() { nodes } else { self.replication_factor }
    }

    pub fn is_durable(&self) -> bool {
        self.durability != gmu_intent::Durability::None
    }

    fn defaults(nodes: usize) -> Self {
        Self {
            cache_nodes: 0,
            owners: None,
            replication_factor: nodes.min(2),
            base_port: DEFAULT_BASE_PORT,
            rules: Rules::default(),
            durability: gmu_intent::Durability::default(),
            cache: CacheSettings::default(),
            restart_delay: Some(Duration::from_secs(1)),
            memory_limit_bytes: None,
            hold_version: false,
            min_copies: None,
            failover_after: None,
            eviction: gmu_intent::Eviction::None,
            rebalance_connections: false,
        }
    }
}

#[derive(Clone, Copy)]
struct RestartDelay(Option<Duration>);

fn parse_restart_delay(text: &str) -> Result<RestartDelay, humantime::DurationError> {
    (text != "never").then(|| humantime::parse_duration(text)).transpose().map(RestartDelay)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flag_overrides_only_its_own_stored_setting() {
        let first = Flags { strategy: Some(Strategy::Lazy), base_port: Some(9000), ..Flags::default() };
        let stored = Settings::resolve(&first, None, 1).unwrap();
        assert_eq!(stored.replication_factor, 1);
        let second = Flags { base_port: Some(0), ..Flags::default() };
        let resumed = Settings::resolve(&second, Some(stored.clone()), 3).unwrap();
        assert_eq!(resumed, Settings { base_port: 0, ..stored });
    }
}
