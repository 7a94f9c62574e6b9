//! Describes a cluster to its user.

mod conditions;
mod health;
mod memory;
#[cfg(test)]
mod tests;

use gmu_crds::{GmuClusterStatus, MemberState, MemberStatus, PartitionStatus};
use gmu_intent::{Intent, IntentMember, Summary};

pub use conditions::{is_available, is_settled, notices};

use self::conditions::{AT_RISK, FULL, Verdicts, is_true};
use crate::desired::Desired;
use crate::names::Names;
use crate::observe::{Cluster, Observed, Usage};
use crate::plan::{Note, Plan, Reason};

pub fn report(cluster: &Cluster, desired: &Desired, observed: &Observed, plan: &Plan) -> GmuClusterStatus {
    // A paused cluster's plan is not carried out.
    let intent = if desired.paused { observed.intent.as_ref() } else { Some(&plan.intent) };
    let members = intent.map_or(&[][..], |intent| &intent.members);
    let pods = || observed.pods.range(..members.len());
    let summary = observed.summary.as_ref();
    // RAM-DUR's cores keep their keys on disk.
    let usage = Usage::of(&desired.names, observed).filter(|_| !desired.rules.is_ram_dur());
    let last = &cluster.status;
    let verdicts = Verdicts {
        full: usage.and_then(|usage| memory::full(usage, is_true(last, FULL))),
        risk: intent.and_then(|intent| memory::risk(usage, intent, is_true(last, AT_RISK))),
        is_measured: usage.is_some() || desired.rules.is_ram_dur(),
        ..verdicts(desired, observed, plan, intent)
    };
    let status = GmuClusterStatus {
        observed_generation: cluster.generation,
        conditions: verdicts.into_conditions(cluster, observed.now),
        selector: desired.names.selector_text(),
        replicas: count(members.len()),
        desired_replicas: Some(count(plan.desired_replicas)),
        ready_replicas: count(pods().filter(|(ordinal, _)| observed.is_ready(**ordinal)).count()),
        updated_replicas: count(pods().filter(|(_, pod)| pod.template == desired.template).count()),
        replication_factor: intent.map(|intent| count(intent.replication_factor)),
        image: desired.pod.image.clone(),
        cluster_version: summary.and_then(|summary| summary.cluster_version.0.try_into().ok()),
        keys: last.keys,
        memory_percent: last.memory_percent,
        memory_bytes: last.memory_bytes,
        measured_at: last.measured_at.clone(),
        autoscaling: plan.autoscaling.clone(),
        epoch: summary.and_then(|summary| summary.epoch.try_into().ok()),
        partitions: summary.map(partitions),
        restored: observed.is_restored,
        cache_tier: observed.cache_tier.clone(),
        members: members
            .iter()
            .enumerate()
            .map(|(at, it)| member(&desired.names, observed, at, it))
            .collect(),
    };
    memory::add_figures(status, last, observed, usage)
}

/// The status of a cluster that the operator cannot work on at all.
pub fn stalled(cluster: &Cluster, names: &Names, obstacle: Note) -> GmuClusterStatus {
    GmuClusterStatus {
        observed_generation: cluster.generation,
        conditions: conditions::stalled(cluster, &obstacle, k8s_openapi::jiff::Timestamp::now()),
        selector: names.selector_text(),
        ..cluster.status.clone()
    }
}

fn verdicts(desired: &Desired, observed: &Observed, plan: &Plan, intent: Option<&Intent>) -> Verdicts {
    if desired.hibernate && !desired.paused {
        let outage = Some(Note::new(Reason::Hibernated, "spec.hibernate is set, so no pod serves"));
        return Verdicts {
            outage,
            progress: plan.progress.clone(),
            holds: plan.holds.clone(),
            ..Verdicts::default()
        };
    }
    let mut verdicts = Verdicts {
        outage: health::outage(&desired.names, observed, intent),
        weakness: intent.and_then(|intent| health::weakness(&desired.names, observed, intent)),
        serving: intent.map(|intent| health::serving(desired, intent)).unwrap_or_default(),
        ..Verdicts::default()
    };
    if desired.paused {
        verdicts.holds.push(Note::new(Reason::Paused, "spec.paused is set, so the operator changes nothing"));
        // A cluster that lacks its backup is not ready, paused or not.
        let about_restore = |note: &&Note| matches!(note.reason, Reason::Restoring | Reason::RestoreFailed);
        verdicts.progress.extend(plan.progress.iter().filter(about_restore).cloned());
        verdicts.holds.extend(plan.holds.iter().filter(about_restore).cloned());
    } else {
        verdicts.progress.clone_from(&plan.progress);
        verdicts.holds.clone_from(&plan.holds);
    }
    verdicts.progress.extend(intent.and_then(|intent| health::movement(observed, intent)));
    verdicts
}

fn partitions(summary: &Summary) -> PartitionStatus {
    PartitionStatus {
        total: count(summary.partitions),
        under_replicated: count(summary.under_replicated),
        unavailable: count(summary.unavailable),
        lost: count(summary.lost),
        moving: count(summary.moving),
    }
}

fn member(names: &Names, observed: &Observed, ordinal: usize, member: &IntentMember) -> MemberStatus {
    let state = match observed.pods.get(&ordinal) {
        _ if member.draining => MemberState::Draining,
        _ if observed.is_ready(ordinal) => MemberState::Serving,
        Some(pod) if pod.is_running() => MemberState::Joining,
        _ => MemberState::Down,
    };
    let summary = observed.member(names, ordinal);
    MemberStatus {
        name: member.name.clone(),
        zone: member.zone.clone(),
        state,
        partitions: count(summary.map_or(0, |summary| summary.partitions)),
        target_partitions: count(summary.map_or(0, |summary| summary.target_partitions)),
    }
}

fn count(number: usize) -> i32 {
    number.try_into().unwrap_or(i32::MAX)
}
