//! Judges a cluster from the nodes' summary and from its pods. The summary alone will not do, because it
//! stands still when every node is down.

use gmu_intent::Intent;

use crate::desired::Desired;
use crate::names::Names;
use crate::observe::{Observed, Phase};
use crate::plan::{Note, Reason};

/// Why some keys cannot be served.
pub fn outage(names: &Names, observed: &Observed, intent: Option<&Intent>) -> Option<Note> {
    let members = intent.map_or(0, |intent| intent.members.len());
    let with_pods = |reason, message: String| {
        let pods = unready(names, observed, members).map(|pods| format!("; {pods}"));
        Some(Note::new(reason, message + &pods.unwrap_or_default()))
    };
    let Some(summary) = &observed.summary else {
        return with_pods(Reason::Starting, "waiting for the nodes to form the cluster".into());
    };
    let (total, epoch) = (summary.partitions, summary.epoch);
    if summary.lost > 0 {
        let message = format!(
            "{} of {total} partitions have no copy with every write: bring back a volume that had one, \
             or set spec.acceptDataLoss to {epoch} to go on from the newest copies that are left",
            summary.lost
        );
        Some(Note::new(Reason::PartitionsLost, message))
    } else if !observed.pods.values().any(|pod| pod.phase == Phase::Ready) {
        with_pods(Reason::NoReadyPod, "no pod is ready".into())
    } else if summary.unavailable > 0 {
        let message = format!("{} of {total} partitions have no serving copy", summary.unavailable);
        with_pods(Reason::PartitionsUnavailable, message)
    } else {
        None
    }
}

/// Why the cluster would survive less than it should.
pub fn weakness(names: &Names, observed: &Observed, intent: &Intent) -> Option<Note> {
    let staying = intent.members.iter().filter(|member| !member.draining).count();
    if let Some(pods) = unready(names, observed, staying) {
        return Some(Note::new(Reason::MembersNotReady, pods));
    }
    let summary = observed.summary.as_ref().filter(|summary| summary.under_replicated > 0)?;
    let message = format!("{} of {} partitions lack a copy", summary.under_replicated, summary.partitions);
    Some(Note::new(Reason::UnderReplicated, message))
}

/// What the nodes still have to do for the intent.
pub fn movement(observed: &Observed, intent: &Intent) -> Option<Note> {
    match &observed.summary {
        None => Some(Note::new(Reason::Starting, "the nodes have not formed the cluster yet")),
        Some(summary) if summary.revision != intent.revision => {
            Some(Note::new(Reason::Rebalancing, "waiting for the nodes to take up the new membership"))
        }
        Some(summary) if summary.moving > 0 => {
            Some(Note::new(Reason::Rebalancing, format!("{} partition copies left to make", summary.moving)))
        }
        Some(_) => None,
    }
}

/// The message of a cluster with nothing wrong.
pub fn serving(desired: &Desired, intent: &Intent) -> String {
    let (members, copies) = (intent.members.len(), intent.replication_factor);
    let subject = if members == 1 { "1 member serves".into() } else { format!("{members} members serve") };
    let too_few = copies == members && copies < desired.replication_factor;
    let caveat = if too_few { ", the most that so few members allow" } else { "" };
    format!("{subject} with a replication factor of {copies}{caveat}")
}

/// Names the first `members` pods that are not ready, and the first known cause.
fn unready(names: &Names, observed: &Observed, members: usize) -> Option<String> {
    let ordinals: Vec<_> = (0..members).filter(|&ordinal| !observed.is_ready(ordinal)).collect();
    let cause = ordinals.iter().find_map(|&ordinal| {
        let problem = observed.pods.get(&ordinal).map_or(Some("no pod"), |pod| pod.problem.as_deref())?;
        let which = if ordinals.len() > 1 { format!("{}: ", names.pod(ordinal)) } else { String::new() };
        Some(format!(" ({which}{problem})"))
    });
    (!ordinals.is_empty())
        .then(|| format!("not ready: {}{}", names.pods(ordinals), cause.unwrap_or_default()))
}
