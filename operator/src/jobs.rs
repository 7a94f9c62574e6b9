//! What became of a Job.

use k8s_openapi::api::batch::v1::JobStatus;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::api::{DynamicObject, ListParams};
use kube::{Api, Client, ResourceExt};
use serde::Deserialize;

use crate::names::annotation;

const LONGEST_MESSAGE: usize = 1000;
const START_WITHIN: SignedDuration = SignedDuration::from_mins(5);

#[derive(Clone, Debug, PartialEq)]
pub struct Run {
    /// The digest of the wish that it was made for.
    pub wish: String,
    pub state: RunState,
    /// Why its last pod failed or does not start.
    pub trouble: Option<String>,
    /// None of its pods has started, and something keeps them from it.
    pub cannot_start: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RunState {
    Running,
    Succeeded(Option<Time>),
    Failed,
}

impl Run {
    pub fn has_succeeded(&self) -> bool {
        matches!(self.state, RunState::Succeeded(_))
    }

    /// `what` and, if it is known, the trouble.
    pub fn message(&self, what: &str) -> String {
        self.trouble.as_ref().map_or(what.to_owned(), |trouble| format!("{what}: {trouble}"))
    }
}

pub fn state(job: &DynamicObject) -> RunState {
    let status = JobStatus::deserialize(&job.data["status"]).unwrap_or_default();
    let holds = |name| status.conditions.iter().flatten().any(|it| it.type_ == name && it.status == "True");
    match (holds("Complete"), holds("Failed")) {
        (true, _) => RunState::Succeeded(status.completion_time),
        (_, true) => RunState::Failed,
        _ => RunState::Running,
    }
}

/// What the pod that finished it has left as its termination message.
pub async fn termination_message(client: &Client, job: &DynamicObject) -> Option<String> {
    let statuses =
        pods_of(client, job).await.into_iter().filter_map(|pod| pod.status?.container_statuses).flatten();
    let mut ends = statuses.filter(|it| it.name == "gmu").filter_map(|container| container.state?.terminated);
    ends.find(|end| end.exit_code == 0)?.message
}

async fn pods_of(client: &Client, job: &DynamicObject) -> Vec<Pod> {
    let own = format!("batch.kubernetes.io/controller-uid={}", job.uid().unwrap_or_default());
    pods_with(client, &job.namespace().unwrap_or_default(), &own).await
}

/// Oldest first. There are none if they cannot be listed.
pub async fn pods_with(client: &Client, namespace: &str, labels: &str) -> Vec<Pod> {
    let pods =
        Api::<Pod>::namespaced(client.clone(), namespace).list(&ListParams::default().labels(labels)).await;
    let mut pods = pods.map(|pods| pods.items).unwrap_or_default();
    pods.sort_by_key(|pod| pod.creation_timestamp());
    pods
}

pub async fn describe(client: &Client, job: &DynamicObject) -> Run {
    let wish = job.annotations().get(annotation::WISH).cloned().unwrap_or_default();
    let mut run = Run { wish, state: state(job), trouble: None, cannot_start: false };
    if !run.has_succeeded() {
        let pods = pods_of(client, job).await;
        let is_late = job
            .creation_timestamp()
            .is_some_and(|created| Timestamp::now().duration_since(created.0) > START_WITHIN);
        let is_waiting = !pods.iter().any(has_started);
        let stuck = (is_late && is_waiting).then(|| "no pod has started; its events say why".to_owned());
        run.trouble = pods.into_iter().rev().find_map(trouble).or(stuck);
        run.cannot_start = is_waiting && run.trouble.is_some();
    }
    run
}

/// A pod whose container ends at once is still Pending for a moment afterwards.
fn has_started(pod: &Pod) -> bool {
    let Some(status) = &pod.status else { return false };
    let mut states =
        status.container_statuses.iter().flatten().filter_map(|container| container.state.as_ref());
    status.phase.as_deref() != Some("Pending") || states.any(|state| state.terminated.is_some())
}

/// Why a pod has failed or does not start.
pub fn trouble(pod: Pod) -> Option<String> {
    let status = pod.status?;
    let unscheduled = status
        .conditions
        .into_iter()
        .flatten()
        .find(|it| it.type_ == "PodScheduled")
        .and_then(|it| it.message);
    let words = status.container_statuses.into_iter().flatten().find_map(|container| {
        let state = container.state.filter(|state| state.running.is_none())?;
        // A container that waits to be restarted says less than its last run did.
        let ended = state.terminated.or(container.last_state.and_then(|last| last.terminated));
        ended.map_or_else(|| state.waiting?.message, |ended| ended.message.filter(|_| ended.exit_code != 0))
    });
    Some(
        words
            .or(unscheduled)?
            .lines()
            .last()?
            .trim_start_matches("gmu: ")
            .chars()
            .take(LONGEST_MESSAGE)
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pending_pod_whose_container_has_ended_has_started() {
        let started = |state| {
            let container = json!({"name": "gmu", "image": "", "imageID": "", "ready": false, "restartCount": 0, "state": state});
            let pod = json!({"status": {"phase": "Pending", "containerStatuses": [container]}});
            has_started(&serde_json::from_value(pod).unwrap())
        };
        assert!(started(json!({"terminated": {"exitCode": 2, "message": "too old"}})));
        assert!(!started(json!({"waiting": {"message": "cannot pull the image"}})));
    }
}
