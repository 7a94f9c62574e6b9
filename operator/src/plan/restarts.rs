//! Brings pods onto the current settings.

use k8s_openapi::jiff::SignedDuration;

use super::{Note, Plan, Reason, Step, restart_loses_data};
use crate::desired::Desired;
use crate::observe::{Observed, Phase, PodState};

/// How long a running pod may be unready before it is given settings that are not working elsewhere.
const GRACE: SignedDuration = SignedDuration::from_secs(60);

pub fn plan(desired: &Desired, observed: &Observed, plan: &mut Plan) {
    let pods = observed.pods.range(..plan.replicas).map(|(&ordinal, pod)| (ordinal, pod));
    let outdated: Vec<_> = pods.filter(|(_, pod)| pod.template != desired.template).collect();
    if outdated.is_empty() || plan.keeps_template {
        return;
    }
    if restart_loses_data(&plan.intent) {
        let running = outdated.iter().filter(|(_, pod)| pod.is_running()).map(|(ordinal, _)| *ordinal);
        plan.holds.extend(hold_for_data(desired, running.collect()));
    }
    let obstacle = obstacle(desired, observed, plan);
    if new_pods_are_current(desired, observed, plan) {
        let broken = outdated.iter().filter(|(_, pod)| should_replace(desired, observed, plan, pod));
        let mut steps: Vec<_> = broken.map(|(ordinal, _)| Step::Replace(*ordinal)).collect();
        if obstacle.is_none() {
            // A draining member is about to go, and a restart would only slow that down.
            let next = outdated.iter().rfind(|(ordinal, _)| *ordinal < plan.staying());
            steps.extend(next.map(|(ordinal, _)| Step::Evict(*ordinal)));
        }
        plan.independent.extend(steps);
    }
    let waiting = obstacle.map(|obstacle| format!("; waiting for {obstacle}")).unwrap_or_default();
    let message = format!("{} of {} pods have old settings{waiting}", outdated.len(), plan.replicas);
    plan.progress.push(Note::new(Reason::Updating, message));
}

fn hold_for_data(desired: &Desired, running: Vec<usize>) -> Option<Note> {
    (!running.is_empty()).then(|| {
        let message = format!(
            "restarting {} would lose keys that exist only in one node's memory: \
             keep two copies, or delete the pods yourself",
            desired.names.pods(running)
        );
        Note::new(Reason::RestartLosesData, message)
    })
}

/// Whether a deleted pod would come back, and with the desired settings.
fn new_pods_are_current(desired: &Desired, observed: &Observed, plan: &Plan) -> bool {
    observed.set.as_ref().is_some_and(|set| {
        set.template == desired.template
            && set.replicas == plan.replicas
            && set.claim == desired.claim
            && set.acknowledged
            && !set.deleting
    })
}

/// A pod that serves nobody need not wait its turn, which is how reverting a bad change heals. But while
/// the new settings have a pod down, a passing fault must not hand them a second one.
fn should_replace(desired: &Desired, observed: &Observed, plan: &Plan, pod: &PodState) -> bool {
    let in_doubt =
        || observed.pods.values().any(|it| it.template == desired.template && it.phase != Phase::Ready);
    match pod.phase {
        Phase::Waiting => true,
        Phase::Unready if restart_loses_data(&plan.intent) => false,
        Phase::Unready => !in_doubt() || observed.now.duration_since(pod.since) >= GRACE,
        Phase::Ready | Phase::Terminating => false,
    }
}

/// What must happen before a ready pod may be taken down.
fn obstacle(desired: &Desired, observed: &Observed, plan: &Plan) -> Option<String> {
    let unready: Vec<_> = (0..plan.replicas).filter(|&ordinal| !observed.is_ready(ordinal)).collect();
    if !unready.is_empty() {
        return Some(format!("{} to be ready", desired.names.pods(unready)));
    }
    match &observed.summary {
        _ if restart_loses_data(&plan.intent) => Some("a second copy of each key".into()),
        Some(summary) if summary.revision == plan.intent.revision => {
            let lacking = summary.under_replicated;
            (lacking > 0).then(|| format!("{lacking} partitions to regain their copies"))
        }
        _ => Some("the nodes to take up the latest intent".into()),
    }
}
