//! `gmu status`.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::Result;
use gmu_intent::{CacheReads, LeaseCounts, LinkStatus, NodeStatus, Role, Summary};
use humantime::format_duration;
use indicatif::BinaryBytes;

use crate::{exit::Exit, output, remote::Remote};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub remote: Remote,
}

pub async fn run(args: &Args) -> Result<Exit> {
    let status = args.remote.connect_to_cluster().await?.status().await?;
    if args.remote.json {
        output::line(serde_json::to_string(&status)?)?;
    } else {
        write_node(io::stdout().lock(), &status)?;
        status.view.iter().try_for_each(|view| write_view(io::stdout().lock(), view, &status))?;
    }
    Ok(if status.ready { Exit::Done } else { Exit::Unavailable })
}

fn write_node(mut out: impl Write, status: &NodeStatus) -> io::Result<()> {
    let NodeStatus {
        name, cluster, version, state, keys, memory, replication_factor, durability, cache, ..
    } = status;
    let (used, limit) = (BinaryBytes(memory.data_bytes), BinaryBytes(memory.data_limit_bytes));
    let (size, staleness) = (BinaryBytes(cache.max_bytes), format_duration(cache.max_staleness));
    writeln!(out, "node        {name} (gmu {version})")?;
    writeln!(out, "state       {}: {state}", if status.ready { "ready" } else { "not ready" })?;
    let is_ram_dur = status.view.as_ref().is_some_and(|view| view.rules.is_ram_dur());
    match status.role {
        Role::Storage if is_ram_dur => writeln!(out, "keys        {keys} on this core's disk")?,
        Role::Storage => writeln!(
            out,
            "keys        {keys} on this node, in {used} of {limit}\nsubscribers {}",
            status.subscribers
        )?,
        Role::Cache => writeln!(out, "keys        none: this is a cache member")?,
    }
    writeln!(
        out,
        "cluster     {cluster}: replication factor {replication_factor}, durability {durability:?}"
    )?;
    let policy = if is_ram_dur { String::new() } else { format!("{:?}, up to {size}, ", cache.strategy) };
    writeln!(out, "cache       {policy}at most {staleness} stale")?;
    // A node of the first release reports none of this.
    if is_ram_dur || status.cache_reads.hits.is_empty() { Ok(()) } else { write_cache(out, status) }
}

fn write_cache(mut out: impl Write, status: &NodeStatus) -> io::Result<()> {
    let CacheReads { hits, misses } = &status.cache_reads;
    let list = |counts: &BTreeMap<String, u64>| {
        Vec::from_iter(counts.iter().map(|(name, count)| format!("{count} {}", name.replace('_', " "))))
            .join(", ")
    };
    writeln!(out, "hits        {}\nmisses      {}", list(hits), list(misses))?;
    let LeaseCounts { held, granted, revoked, late_leaseholders } = status.leases;
    let view = status.view.as_ref();
    match view.and_then(|view| status.cache.why_no_leases(view.cluster_version, view.rules)) {
        Some(reason) => writeln!(out, "leases      none: {reason}"),
        None if status.role == Role::Cache => writeln!(out, "leases      held from the storage nodes"),
        None => writeln!(
            out,
            "leases      {held} held by others; {granted} granted, {revoked} revoked, {late_leaseholders} late leaseholders"
        ),
    }
}

fn write_view(mut out: impl Write, view: &Summary, status: &NodeStatus) -> io::Result<()> {
    let Summary { epoch, partitions, under_replicated, unavailable, lost, moving, members, .. } = view;
    writeln!(out, "protocol    {}", view.rules)?;
    let (version, newest) = (view.cluster_version, status.newest_cluster_version);
    let ahead = if newest > version { format!(", and this node supports {newest}") } else { String::new() };
    writeln!(out, "version     cluster version {version}{ahead}")?;
    writeln!(out, "view        epoch {epoch}, {moving} copies to make")?;
    writeln!(
        out,
        "partitions  {partitions}: {under_replicated} under-replicated, {unavailable} unavailable, {lost} lost"
    )?;
    if !status.differing_partitions.is_empty() {
        writeln!(out, "warning     the replicas of partitions {:?} differ", status.differing_partitions)?;
    }
    if status.copying_lacks_room {
        writeln!(out, "warning     this node has stopped copying, to keep room for writes")?;
    }
    let width = members.iter().map(|member| member.name.len()).fold("MEMBER".len(), usize::max);
    writeln!(out, "\n{:width$}  SERVING  PARTITIONS  TARGET  INVALIDATIONS TO IT", "MEMBER")?;
    members.iter().try_for_each(|member| {
        let link = match status.links.iter().find(|link| link.peer == member.name) {
            Some(LinkStatus { mode, interval: Some(interval), .. }) => {
                format!("{}, every {} ms", mode.name(), interval.as_millis())
            }
            Some(LinkStatus { mode, .. }) => mode.name().to_owned(),
            None => "-".to_owned(),
        };
        let serving = if member.serving { "yes" } else { "no" };
        writeln!(
            out,
            "{:width$}  {serving:7}  {:10}  {:6}  {link}",
            member.name, member.partitions, member.target_partitions
        )
    })
}
