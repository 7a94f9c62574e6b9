//! The intent file, and what it means for this node.

use std::path::Path;

use anyhow::{Context, ensure};
use gmu_engine::node::{Epoch, Goal, GoalNode, NodeId, Settings};
use gmu_host::Budget;
use gmu_intent::{ClusterVersion, Durability, Intent, MAX_MEMBERS};

/// Reads the file, and refuses an intent that no cluster could follow.
pub fn read(path: &Path) -> anyhow::Result<Intent> {
    let read = || {
        let intent: Intent = serde_json::from_slice(&std::fs::read(path)?)?;
        let staying = intent.members.iter().filter(|member| !member.draining).count();
        ensure!(intent.members.len() <= MAX_MEMBERS, "it lists more than {MAX_MEMBERS} members");
        ensure!(staying > 0, "it lists no member that is not draining");
        ensure!(intent.replication_factor > 0, "its replication factor is 0");
        intent.rules.at(None)?;
        intent.check_safeguards()?;
        ensure!(
            !intent.rules.is_ram_dur() || intent.durability == Durability::Sync,
            "RamDur needs durability Sync"
        );
        Ok(intent)
    };
    read().with_context(|| format!("cannot use the intent in {}", path.display()))
}

/// Refuses what a running node cannot follow.
pub fn check_change(old: &Intent, new: Intent, name: &str) -> anyhow::Result<Intent> {
    let is_volatile = |intent: &Intent| intent.durability == Durability::None;
    let moved = ordinal(old, name).zip(ordinal(&new, name)).is_some_and(|(old, new)| old != new);
    ensure!(new.cluster == old.cluster, "the intent now names another cluster");
    ensure!(is_volatile(&new) == is_volatile(old), "durability cannot change to or from None");
    ensure!(new.rules.is_ram_dur() == old.rules.is_ram_dur(), "the protocol cannot change to or from RamDur");
    ensure!(!moved, "the intent now gives this node another ordinal");
    Ok(new)
}

/// The place of the member with that name.
pub fn ordinal(intent: &Intent, name: &str) -> Option<NodeId> {
    intent.members.iter().position(|member| member.name == name).and_then(NodeId::new)
}

/// The part of the intent that views carry.
pub fn goal(intent: &Intent) -> Goal {
    let node = |member: &gmu_intent::IntentMember| GoalNode {
        name: member.name.clone(),
        zone: member.zone.clone(),
        draining: member.draining,
    };
    let &Intent { revision, replication_factor, rules, min_copies, failover_after, eviction, .. } = intent;
    let nodes = intent.members.iter().map(node).collect();
    Goal { revision, replication_factor, rules, nodes, min_copies, failover_after, eviction }
}

/// The engine's settings on this node.
pub fn settings(intent: &Intent, budget: &Budget, disk_full: bool) -> Settings {
    Settings {
        goal: goal(intent),
        replace_after: intent.replace_after,
        accept_data_loss: intent.accept_data_loss.map(Epoch),
        volatile: intent.durability == Durability::None,
        cache: budget.fit_cache(intent.cache),
        data_limit_bytes: budget.data_bytes,
        garbage_limit_bytes: budget.garbage_bytes,
        disk_full,
        newest_version: ClusterVersion::NEWEST,
        hold_version: intent.hold_version,
    }
}
